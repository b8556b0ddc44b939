"""Making the sources of epochs: for one recording, or for many in one shape."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from edf2arrow.analysis.chosen_attributes import choose_attributes
from edf2arrow.analysis.classes import warn_of_classes
from edf2arrow.analysis.epochs.epoch_sources import EpochShape, EpochSources
from edf2arrow.analysis.epochs.feed_epochs import EpochOptions, FeedEpochs
from edf2arrow.analysis.tally import Tally, describe_dropped
from edf2arrow.batch.found_source import CurrentRecording, FoundSource, open_transformed
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.batch.recording_set import RecordingSet, warn_of_mixed_units
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.errors import OptionError, collecting_warnings, warn, warn_of_each
from edf2arrow.model.feed import Feed
from edf2arrow.model.ids import id_of_source
from edf2arrow.text import abbreviate
from edf2arrow.transforms.montage.absent import is_absent
from edf2arrow.transforms.options import TransformOptions

_RECORDINGS_PER_TASK = 25
# Items, `Epochs.table` and saved files have these names, so no attribute can be added under them.
OWN_NAMES = (
    *("item", "recording_id", "onset", "data", "mask", "label"),
    *("annotations", "target", "channel_mask", "run"),
)


def _same(feed: Feed) -> Feed:
    """Return the feed. Unlike a lambda, this can be pickled."""
    return feed


def sources_of_recording(feed: Feed, options: EpochOptions) -> EpochSources:
    """Place the windows of one open recording, which stays open for its owner to close."""
    id = id_of_source([feed.provenance.file_name or ""])
    signals = feed.group(options.group).signals
    source = FeedEpochs(
        id, feed, signals, options, partial(_same, feed), owns_feed=False, source_version=None
    )
    source.adopt(source.shape)
    warn_of_classes(feed.name, options.classes, source.tally)
    cut_options = {
        "epochs": options.as_json,
        "transforms": {"history": list(feed.provenance.history)},
    }
    return EpochSources(source.shape, [source], cut_options, is_in_process=True, tally=source.tally)


def _open_again(entry: FoundSource, transforms: TransformOptions) -> Feed:
    """Open a recording to read its windows. Its warnings were given when they were placed."""
    with collecting_warnings():
        return open_transformed(entry, transforms)


def _version(
    source_version: Callable[[], str], history: Sequence[str], transforms: TransformOptions
) -> str:
    """Describe a recording's source, and what the transforms did to its samples."""
    return repr([source_version(), history, transforms.label_map.entries])


class _Planned(NamedTuple):
    """This holds the windows that were planned for a recording, and each channel's unit.

    If the recording has no window, `problem` says why. Its dropped windows are still counted.
    """

    source: FeedEpochs
    units: dict[str, str]
    problem: str | None = None


def _signals_of_one_rate(feed: Feed, group: str | float | None) -> list[Signal]:
    """Return the signals of the named rate group, or of the only one, but for channels of codes."""
    by_group = {
        name: [signal for signal in rate_group.signals if not holds_codes(signal)]
        for name, rate_group in feed.groups.items()
    }
    if group is None:
        names = [name for name, signals in by_group.items() if signals]
    else:
        names = [feed.group(group).name]
    if len(names) > 1:
        raise OptionError(
            f"{feed.name} has signals at {', '.join(names)}, and an epoch has one rate. Give "
            "--resample, choose --channels or a --montage, or name a --group."
        )
    if not names or all(map(is_absent, by_group[names[0]])):
        raise OptionError(f"{feed.name} has none of the signals.")
    return by_group[names[0]]


def _place_windows(
    options: EpochOptions,
    source_version: Callable[[], str],
    recording: CurrentRecording,
) -> _Planned:
    """Place the windows of one recording among many."""
    feed = recording.transformed()
    transforms = recording.options
    signals = _signals_of_one_rate(feed, options.group)
    assert recording.entry.id
    with collecting_warnings() as notes:
        source = FeedEpochs(
            recording.entry.id,
            feed,
            signals,
            options,
            partial(_open_again, recording.entry, transforms),
            owns_feed=True,
            source_version=partial(_version, source_version, feed.provenance.history, transforms),
        )
        if not source.count:
            warn_of_classes(feed.name, options.classes, source.tally)
    if not source.count:
        causes = [note.removeprefix(f"{feed.name}: ") for note in notes]
        causes += describe_dropped(source.tally.dropped)
        scored = "scored " if options.classes else ""
        message = f"{feed.name} has no whole {scored}epoch of {float(options.seconds):g} s"
        return _Planned(source, {}, f"{message}: {' '.join(causes)}" if causes else f"{message}.")
    for note in notes:
        warn(note)
    present = [signal for signal in signals if not is_absent(signal)]
    return _Planned(source, {feed.columns[signal.index]: signal.unit for signal in present})


def _channels_and_rate(shape: EpochShape) -> tuple[frozenset[str], float]:
    """Return what recordings must agree in for their epochs to be used together."""
    return frozenset(shape.channels), shape.sample_rate


def _common_shape(shapes: Sequence[EpochShape], transforms: TransformOptions) -> EpochShape:
    """Choose the shape of most recordings. If channels were asked for, the most channels win."""
    counts = Counter(map(_channels_and_rate, shapes))
    if transforms.channels is not None or transforms.montage:
        most_channels = max(len(channels) for channels, _ in counts)
        candidates = [(names, rate) for names, rate in counts if len(names) == most_channels]
    else:
        candidates = list(counts)
    chosen = max(candidates, key=counts.__getitem__)
    alike = [shape for shape in shapes if _channels_and_rate(shape) == chosen]
    keys = [key for key in alike[0].keys if key != "channel_mask"]
    keys.append("recording_id")
    if transforms.missing == "null" or any("channel_mask" in shape.keys for shape in alike):
        keys.append("channel_mask")
    dtype = np.result_type(*{shape.dtype for shape in alike}).name
    return replace(alike[0], dtype=dtype, keys=tuple(keys))


def _describe_misfit(own: EpochShape, common: EpochShape) -> str:
    """Say how a recording's shape differs from the common one, and what to do about it."""
    if own.sample_rate != common.sample_rate:
        return (
            f"it has {own.sample_rate:g} Hz, and the others {common.sample_rate:g}. "
            "Give --resample."
        )
    differences = []
    if missing := [name for name in common.channels if name not in own.channels]:
        differences.append(f"lacks {abbreviate(missing)}")
    if extra := [name for name in own.channels if name not in common.channels]:
        differences.append(f"also has {abbreviate(extra)}")
    return (
        f"unlike the others it {' and '.join(differences)}. Choose --channels or a --montage, or "
        "give --missing null."
    )


def sources_of_many(
    recordings: RecordingSet,
    loop: RecordingLoop,
    options: EpochOptions,
    columns: Sequence[str],
    target: str | None,
) -> EpochSources:
    """Place the windows of the loop's recordings, with the attributes `columns` and `target`.

    A recording that fails, or whose windows have another shape, is warned of and left out.
    """
    chosen = choose_attributes(recordings, loop, columns, target)
    # These have been warned of already.
    reported = set(loop.failed)
    versions = [recordings.version(entry.id) for entry in loop.entries if entry.id]
    jobs = [partial(_place_windows, options, version) for version in versions]
    per_task = 1 if options.drop.reads_samples else _RECORDINGS_PER_TASK
    planned = {}
    failed = loop.failed
    tally = Tally(Counter(dict.fromkeys(range(len(chosen.class_names or ())), 0)))
    for id, each in loop.successes(jobs, per_task=per_task):
        if each.problem:
            failed[id] = each.problem
            tally.dropped.update(each.source.tally.dropped)
        else:
            planned[id] = each
    if not planned:
        # A recording that could be opened tells more about the options than one that could not.
        reason = next((failed[id] for id in failed if id not in reported), None)
        reason = reason or next(iter(failed.values()), "There is none.")
        raise OptionError(f"No recording of {recordings.name} gives an epoch. {reason}")
    shape = _common_shape([each.source.shape for each in planned.values()], loop.options)
    keys = [*shape.keys, *columns] if target is None else [*shape.keys, "target", *columns]
    shape = replace(
        shape, keys=tuple(keys), columns=chosen.columns, target_dtype=chosen.target_dtype
    )
    kept = []
    for id, each in planned.items():
        if _channels_and_rate(each.source.shape) == _channels_and_rate(shape):
            each.source.adopt(shape, chosen.values.get(id), chosen.targets.get(id))
            kept.append(each)
            tally.add(each.source.tally)
        else:
            failed[id] = f"{id}: {_describe_misfit(each.source.shape, shape)}"
    warn_of_each(f"Left out: {reason}" for id, reason in failed.items() if id not in reported)
    loop.warn()
    warn_of_classes(recordings.name, options.classes, tally)
    if not options.scale or options.drop.reads_samples:
        units = {item for each in kept for item in each.units.items()}
        warn_of_mixed_units("The set of epochs", units)
    cut_options = {"epochs": options.as_json, "transforms": loop.options.as_json()}
    if target is not None:
        cut_options["epochs"]["target"] = target
    sources = [each.source for each in kept]
    return EpochSources(
        shape,
        sources,
        cut_options,
        failed,
        is_in_process=loop.is_in_process,
        tally=tally,
        class_names=chosen.class_names,
    )
