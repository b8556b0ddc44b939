"""A feed as an `mne.io.Raw`, in memory."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.edf.units import conversion_factor
from edf2arrow.errors import OptionError, require, warn
from edf2arrow.model.feed import Feed
from edf2arrow.model.kind_words import kind_by_word
from edf2arrow.model.naming import RateGroup
from edf2arrow.model.stages import stage_marks
from edf2arrow.model.values import precise
from edf2arrow.transforms.gaps import check_fits_memory, fill_gaps
from edf2arrow.transforms.slices import overlaps

if TYPE_CHECKING:
    import mne

# MNE's own texts. Its filters restart at the first, and its epochs avoid both.
_GAP, _NULL = "BAD_ACQ_SKIP", "BAD_NAN"
# The bits of BioSemi's Status that MNE's reader keeps: the code, and the mark of a new epoch.
_STATUS_BITS = (1 << 17) - 1
# Every voltage needs one of MNE's types, so looser words count here than in a plot.
_MORE_WORDS = {
    "emg": "lat|rat",
    "resp": "resp[a-z]*|(air)?flow|thor[a-z]*|chest|abd[a-z]*|nasal|therm[a-z]*|effort",
    "eeg": "eeg",
    "bio": "bio|s[ap]o|pleth|ppg|pulse",
    "misc": "misc|temp[a-z]*|snor[a-z]*|sound|mic|light|pos|position|photic|dc|aux|exg|gsr|erg",
}


class _Mark(NamedTuple):
    """An annotation as MNE takes it, in seconds from the first sample."""

    onset: float
    duration: float
    description: str
    channels: tuple[str, ...] = ()


def _channel_type(signal: Signal) -> str:
    """MNE takes the values of most types for volts, so a signal in another unit is `misc`."""
    if holds_codes(signal):
        return "stim"
    if conversion_factor(signal.unit, "V") is None:
        return "misc"
    if kind := kind_by_word(signal.label, _MORE_WORDS):
        return kind.lower()
    # The eye electrodes of sleep studies. A bare E1 is a scalp electrode of a dense net.
    return "eog" if re.fullmatch(r"(?i)E[12] ?[-:] ?([AM][12]|Fpz)", signal.label) else "eeg"


def _read(feed: Feed, group: RateGroup) -> Samples:
    """A row for each signal, with voltages in volts and NaN for null."""
    check_fits_memory(feed, group, 8 * len(group.signals))
    data = np.empty((len(group.signals), feed.timeline.sample_count(group.samples_per_record)))
    factors = [1 if holds_codes(s) else conversion_factor(s.unit, "V") or 1 for s in group.signals]
    done = 0
    for block in feed.blocks(group.signals):
        part = data[:, done : (done := done + len(block.samples[0]))]
        for row, signal, samples, factor in zip(
            part, group.signals, block.samples, factors, strict=True
        ):
            if signal.is_status:
                row[:] = samples % (_STATUS_BITS + 1)
            else:
                np.multiply(precise(feed.header, signal, samples), float(factor), out=row)
    return data


def _blank_nulls(data: Samples, names: list[str], rate: float) -> Iterator[_Mark]:
    """Set nulls to 0, since MNE would spread NaN, and mark where they were."""
    holes: dict[tuple[int, int], list[str]] = {}
    for name, row in zip(names, data, strict=True):
        nulls = np.isnan(row)
        row[nulls] = 0
        edges = np.flatnonzero(np.diff(nulls, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            holes.setdefault((start, stop), []).append(name)
    for (start, stop), channels in holes.items():
        onset, duration = start / rate, (stop - start) / rate
        if channels == names:
            yield _Mark(onset, duration, _GAP)
        else:
            yield _Mark(onset, duration, _NULL, tuple(channels))


def _mark(annotation: Annotation, first: Fraction, names: dict[str, str]) -> _Mark:
    """`names` maps labels to MNE's names. A channel that it lacks stays in the text."""
    start = max(Fraction(annotation.onset), first)
    stop = max(Fraction(annotation.onset) + Fraction(annotation.duration or 0), start)
    onset, duration = float(start - first), float(stop - start)
    if not (channel := annotation.channel):
        return _Mark(onset, duration, annotation.text)
    text = annotation.text if annotation.stated_channel else annotation.text.rpartition("@@")[0]
    labels = [channel] if channel in names else [label.strip() for label in channel.split(",")]
    if all(label in names for label in labels):
        return _Mark(onset, duration, text, tuple(dict.fromkeys(map(names.__getitem__, labels))))
    return _Mark(onset, duration, f"{text}@@{channel}")


def _marks(feed: Feed, group: RateGroup, first: Fraction, end: Fraction) -> list[_Mark]:
    names = {s.label: feed.columns[s.index] for s in reversed(group.signals)}
    names |= {feed.columns[s.index]: feed.columns[s.index] for s in group.signals}
    # A sleep stage without a duration lasts until the next.
    stages = [mark for mark, _ in stage_marks(feed.annotations) if mark.onset <= first]
    in_force = stages[-1] if stages and not stages[-1].duration else None
    kept = [
        a
        for a in feed.annotations
        if a is in_force or (overlaps(a, first, None) and a.onset <= end)
    ]
    if outside := len(feed.annotations) - len(kept):
        warn(f"{feed.name}: MNE holds no annotations outside the samples; left out {outside}.")
    return [_mark(annotation, first, names) for annotation in kept]


def to_mne(feed: Feed, group: str | float | None = None) -> mne.io.Raw:
    """One rate group. Like a Raw that MNE has cropped, a slice keeps the recording's clock."""
    require("mne", "mne")
    if group is None and len(feed.groups) > 1:
        raise OptionError(
            f"{feed.name} has several rates, and MNE holds one. Choose a group from "
            f"{', '.join(feed.groups)}, or resample() first; Status keeps its own rate."
        )
    chosen = feed.group(group)
    if not chosen.rate:
        raise OptionError(f"{feed.name} has no sample rate, which MNE needs. Use read().")
    filled, rate = fill_gaps(feed), chosen.rate
    if not filled.timeline.sample_count(chosen.samples_per_record):
        raise OptionError(f"{feed.name} has no samples in {chosen.name}. Take a longer slice.")
    import mne

    (segment,) = filled.timeline.segments
    first = segment.shift + segment.samples(chosen.samples_per_record).start / rate
    data, first_sample = _read(filled, chosen), max(round(first * rate), 0)
    names = [feed.columns[signal.index] for signal in chosen.signals]
    marks = _marks(feed, chosen, first, first + data.shape[1] / rate)
    marks += _blank_nulls(data, names, float(rate))

    types = list(map(_channel_type, chosen.signals))
    info = mne.create_info(names, float(rate), types, verbose="error")
    raw = mne.io.RawArray(data, info, first_samp=first_sample, verbose="error")
    if feed.start_time:
        # MNE's samples lie on a grid from its start, which moves for a slice that is off the grid.
        start = feed.start_time + dt.timedelta(seconds=float(first - first_sample / rate))
        raw.set_meas_date(start.replace(tzinfo=dt.UTC))
    annotations = mne.Annotations(
        [mark.onset for mark in marks],
        [mark.duration for mark in marks],
        [mark.description for mark in marks],
        ch_names=[mark.channels for mark in marks],
    )
    return raw.set_annotations(annotations, emit_warning=False, verbose="error")
