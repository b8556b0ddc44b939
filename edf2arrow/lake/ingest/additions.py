"""What becomes of the things that were attached to a recording, when it is copied or replaced."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.errors import LakeError
from edf2arrow.lake.format.document import Document
from edf2arrow.lake.write.origin import companion_chunks, sha256_of
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.feed import Derived, Feed, WithAttributes
from edf2arrow.model.provenance import SourceRelation
from edf2arrow.model.stages import stage_marks
from edf2arrow.model.values import to_float64
from edf2arrow.sources.scoring.own_rows import Companion
from edf2arrow.transforms.annotation_edits import WithAnnotations

# In a history, this step parts what was attached in another lake from what was attached since.
_COPY_STEP = "copy"


def attach_steps(history: Sequence[str], *, since_copy: bool = False) -> list[str]:
    """Return the steps that `attach` has added to a history, or only those made in this lake."""
    steps: list[str] = []
    for step in history:
        if step.startswith("attach"):
            steps.append(step)
        elif step == _COPY_STEP and since_copy:
            steps.clear()
    return steps


def as_copy(feed: Feed) -> Feed:
    """Record in the history that all that was attached so far came from another lake."""
    if attach_steps(feed.provenance.history):
        return Derived(feed, _COPY_STEP, SourceRelation.SAME)
    return feed


def _lacking(annotations: Sequence[Annotation], others: Sequence[Annotation]) -> list[Annotation]:
    """Return the annotations whose onset and text are not among `others`."""
    known = {(float(each.onset), each.full_text) for each in others}
    return [each for each in annotations if (float(each.onset), each.full_text) not in known]


def added_annotations(stored: Feed, new: Feed) -> list[Annotation]:
    """Return the stored annotations that came from no data record, and that `new` lacks."""
    return _lacking([each for each in stored.annotations if each.record is None], new.annotations)


def _has_changed(companion: Companion, old: Document) -> bool:
    """Tell whether the recording keeps a companion of this name, but none with these bytes."""
    name = os.path.basename(companion.name)
    hashes = {kept.sha256 for kept in old.origin.companions if os.path.basename(kept.path) == name}
    return bool(hashes) and sha256_of(companion_chunks(companion)) not in hashes


def _first_samples(feed: Feed) -> list[Samples]:
    """Return the physical values of each signal's first data record."""
    signals = feed.sampled_signals
    block = next(feed.blocks(signals, 1), None) if signals else None
    if block is None:
        return []
    return [to_float64(feed.header, *each) for each in zip(signals, block.samples, strict=True)]


def _begins_alike(new: Feed, stored: Feed) -> bool:
    """Tell whether two feeds begin with the same samples, as a recording and its longer self do."""
    ours = _first_samples(new)
    theirs = _first_samples(stored)
    if list(map(len, ours)) != list(map(len, theirs)):
        return not theirs
    pairs = zip(ours, theirs, strict=True)
    return all(np.allclose(a, b, rtol=1e-3, atol=1e-6, equal_nan=True) for a, b in pairs)


def with_stored_scoring(
    new: Feed, stored: Feed, old: Document, companions: Sequence[Companion], steps: Sequence[str]
) -> Feed:
    """Add the scoring of `stored`, unless that could misplace events or mix two scorings.

    `steps` are those of `attach` that stay in the history.
    """
    added = added_annotations(stored, new)
    end = stored.timeline.bounds[1]
    unseen = [each for each in _lacking(new.annotations, stored.annotations) if each.onset < end]
    reason = None
    if new.start_time != stored.start_time:
        reason = "its start has changed"
    elif not _begins_alike(new, stored):
        reason = "it begins with other samples, and so may be another recording"
    elif stage_marks(added) and stage_marks(unseen):
        reason = "the source has other sleep stages"
    elif any(each.record is None for each in unseen) or any(
        _has_changed(file, old) for file in companions
    ):
        reason = "its other scoring has changed"
    if reason:
        raise LakeError(
            f"{stored.name} has scoring that an update cannot keep, since {reason}. If only the "
            "scoring is new, update without it, and then `attach` it. Otherwise choose another "
            "--id, or save the old files with `restore` before you replace the recording."
        )
    feed = WithAnnotations(new, added, replace=False)
    if steps:
        feed.provenance = replace(feed.provenance, history=(*new.provenance.history, *steps))
    return feed


def with_stored_attributes(new: Feed, stored: Attributes) -> Feed:
    """Add the stored attributes that the new recording lacks."""
    own = new.attributes
    names = {name.casefold() for name in own.values}
    values = {name: text for name, text in stored.values.items() if name.casefold() not in names}
    channels = {
        signal.label: {**stored.of_signal(signal), **own.of_signal(signal)}
        for signal in new.header.channels
        if stored.of_signal(signal)
    }
    return WithAttributes(new, Attributes(values, channels))
