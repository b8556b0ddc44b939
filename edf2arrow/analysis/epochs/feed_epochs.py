"""One recording's windows, placed from its header and annotations, and read from its feed."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from edf2arrow.analysis import classes, cleaning
from edf2arrow.analysis.classes import ClassRule
from edf2arrow.analysis.cleaning import Baseline, DropRule
from edf2arrow.analysis.epochs.epoch_sources import (
    Batch,
    EpochReader,
    EpochShape,
    EpochSource,
    Indexes,
)
from edf2arrow.analysis.epochs.events import Events, events_of
from edf2arrow.analysis.epochs.normalising import SCALES, Scale, centres_and_spreads
from edf2arrow.analysis.labels import Overlaps, Texts, label_finder
from edf2arrow.analysis.tally import Tally
from edf2arrow.analysis.windows import (
    Grid,
    Window,
    WindowReader,
    around_events,
    check_even_windows,
    recorded_timeline,
    window_lengths,
)
from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.errors import OptionError, SourceError, check_choice
from edf2arrow.model import clock
from edf2arrow.model.feed import Feed
from edf2arrow.model.metadata import Json, to_json
from edf2arrow.model.option_limits import MAX_PADDED_WINDOW_SAMPLES, check_at_most
from edf2arrow.model.stages import stage_of
from edf2arrow.model.timeline import Timeline, sample_at
from edf2arrow.model.values import Values, value_dtype
from edf2arrow.transforms.montage.absent import is_absent

Short = Literal["drop", "pad"]


@dataclass(frozen=True, kw_only=True)
class EpochOptions:
    """The options that `Recording.epochs` explains, with lengths of time as exact seconds."""

    seconds: Fraction
    step: Fraction | None = None
    group: str | float | None = None
    around: Events | None = field(default=None, repr=False)
    offset: Fraction = Fraction(0)
    labels: Texts | None = None
    classes: ClassRule | None = None
    scale: Scale | None = None
    annotations: bool = False
    short: Short = "drop"
    values: Values = "float32"
    drop: DropRule = field(default_factory=DropRule)
    baseline: tuple[Fraction, Fraction] | None = None
    clip: float | None = None

    def __post_init__(self) -> None:
        check_choice("short", self.short, ("drop", "pad"))
        check_choice("values", self.values, ("float32", "float64"))
        if self.scale is not None:
            check_choice("scale", self.scale, SCALES)
        has_step_for_events = self.around is not None and self.step is not None
        has_offset_without_events = self.around is None and bool(self.offset)
        if has_step_for_events or has_offset_without_events:
            raise OptionError("Give step for even windows, or around and offset for events.")
        if self.is_on_scoring and (self.around is not None or self.short == "pad"):
            raise OptionError(
                'With classes="aasm" the scoring places whole windows: leave around and short out.'
            )

    @property
    def is_on_scoring(self) -> bool:
        """Tell whether the windows lie on the grid of the scored sleep stages."""
        return self.classes is not None and self.classes.patterns is None

    @property
    def as_json(self) -> Json:
        """Return the options as saved epochs record them. Given events become the word "events"."""
        around = self.around if isinstance(self.around, str | None) else "events"
        group = self.group if isinstance(self.group, str | None) else float(self.group)
        given = vars(self) | {"around": around, "group": group}
        cleaning_options = vars(given.pop("drop")) | {
            name: given.pop(name) for name in ("baseline", "clip")
        }
        given |= {name: value for name, value in cleaning_options.items() if value is not None}
        return dict(to_json(given))


def epoch_options(
    seconds: clock.Seconds,
    *,
    step: clock.Seconds | None,
    offset: clock.Seconds,
    labels: Texts | None,
    baseline: Baseline | None,
    clip: float | None,
    **as_given: Any,
) -> EpochOptions:
    """Check the arguments of `epochs`, be it of one recording or of many."""
    length, stride = window_lengths(seconds, step)
    start = clock.exact(offset, "The offset")
    return EpochOptions(
        seconds=length,
        step=stride,
        offset=start,
        labels=labels if isinstance(labels, str | None) else list(labels),
        baseline=None if baseline is None else cleaning.baseline_span(baseline, start, length),
        clip=cleaning.amplitude(clip, "clip"),
        **as_given,
    )


def _check_window_size(feed: Feed, signals: Sequence[Signal], options: EpochOptions) -> None:
    """Refuse windows that hold no sample, and padded ones that would fill the memory."""
    per_record = signals[0].samples_per_record
    duration = feed.header.record_duration
    if not duration or options.seconds * per_record < duration:
        groups = feed.groups
        name = next(name for name in groups if groups[name].samples_per_record == per_record)
        raise OptionError(
            f"{feed.name}: {float(options.seconds):g} s at {name} hold no whole sample."
        )
    if options.short == "pad":
        check_at_most(
            len(signals) * options.seconds * per_record / duration,
            MAX_PADDED_WINDOW_SAMPLES,
            f"{feed.name}: the samples of one padded epoch would number",
            "Choose a shorter epoch, or fewer channels.",
        )


def _place_windows(
    feed: Feed, timeline: Timeline, samples_per_record: int, options: EpochOptions
) -> classes.Classified:
    """Return the windows that the options ask for. Without classes, they have no targets."""
    seconds = options.seconds
    step = options.step or seconds
    duration = feed.header.record_duration
    pad = options.short == "pad"
    if options.around is None:
        check_even_windows(feed, seconds, step, samples_per_record)
    if options.is_on_scoring:
        return classes.on_scoring_grid(feed, timeline, seconds, step, samples_per_record)
    windows: Grid | list[Window]
    near_an_edge = 0
    if options.around is None:
        windows = Grid(timeline, seconds / duration, step / duration, pad)
    else:
        events = events_of(feed, options.around)
        length = int(seconds * samples_per_record / duration)
        windows = around_events(timeline, events, options.offset, samples_per_record, length, pad)
        near_an_edge = len(events) - len(windows)
    if options.classes:
        placed = classes.by_patterns(feed, windows, seconds, options.classes)
    else:
        placed = classes.Classified(list(windows), [], Tally())
    if near_an_edge:
        placed.tally.dropped["edge"] = near_an_edge
    return placed


def _annotation_as_dict(annotation: Annotation) -> Json:
    duration = None if annotation.duration is None else float(annotation.duration)
    return {"onset": float(annotation.onset), "duration": duration, "text": annotation.text}


def _text_columns(
    feed: Feed, options: EpochOptions, windows: list[Window], onsets: list[Fraction]
) -> Batch:
    """Return the windows' `label` and `annotations`, as far as the options ask for them."""
    columns: Batch = {}
    spans = []
    if options.labels is not None or options.annotations:
        spans = [(float(onset), float(onset + options.seconds)) for onset in onsets]
    if options.labels is not None:
        finder = label_finder(feed, options.labels)
        columns["label"] = [finder.label(*span) or "" for span in spans]
    elif options.around is not None:
        columns["label"] = [window.event for window in windows]
    if options.annotations:
        overlaps = Overlaps(feed.annotations)
        columns["annotations"] = [
            list(map(_annotation_as_dict, overlaps.within(*span))) for span in spans
        ]
    return columns


def _extent(feed: Feed) -> object:
    """Return a value that differs if the recording has grown, shrunk or got other gaps."""
    return feed.timeline.bounds, len(feed.timeline.segments)


class FeedEpochs(EpochSource):
    """The windows of one recording, whose samples are read from its feed on demand.

    `opener` gives the feed again for each reader, which closes it if `owns_feed` is set. `shape` is
    this recording's own until `adopt` is called. `tally` counts its classes and dropped windows.
    """

    def __init__(
        self,
        id: str,
        feed: Feed,
        signals: Sequence[Signal],
        options: EpochOptions,
        opener: Callable[[], Feed],
        *,
        owns_feed: bool,
        source_version: Callable[[], str] | None,
    ) -> None:
        _check_window_size(feed, signals, options)
        self.id = id
        self._opener = opener
        self._owns_feed = owns_feed
        self._source_version = source_version
        self._seconds = options.seconds
        self._scale = options.scale
        self._clip = options.clip
        self._centres_and_spreads: Samples | None = None
        self._is_present = {feed.columns[signal.index]: not is_absent(signal) for signal in signals}

        per_record = signals[0].samples_per_record
        rate = per_record / feed.header.record_duration
        self._timeline = recorded_timeline(feed)
        samples = int(options.seconds * rate)
        self._baseline = None
        if options.baseline:
            self._baseline = cleaning.baseline_samples(
                options.baseline, options.offset, rate, samples
            )
        placed = _place_windows(feed, self._timeline, per_record, options)
        windows, targets, self.tally = cleaning.drop_windows(
            feed, [signals], placed, options.seconds, options.drop
        )
        first_samples = [sample_at(window.start, per_record) for window in windows]
        onsets = [window.onset(feed.header.record_duration) for window in windows]
        index_of = {segment: index for index, segment in enumerate(self._timeline.segments)}
        self.count = len(windows)
        self._first_samples = np.array(first_samples, np.int64)
        self._segment_indexes = np.array([index_of[each.segment] for each in windows], np.int32)
        self._extent = _extent(feed)

        self._columns: Batch = {"onset": np.array(onsets, np.float64)}
        if options.classes:
            self._columns["target"] = np.array(targets, np.int64)
        self._columns |= _text_columns(feed, options, windows, onsets)
        self._columns["run"] = self._run_numbers(float((options.step or options.seconds) * rate))
        self._warn_of_straddling(feed, options)

        dtypes = (value_dtype(feed.header, s, options.values) for s in signals if not s.is_status)
        self.shape = EpochShape(
            channels=tuple(self._is_present),
            sample_rate=float(rate),
            samples=samples,
            dtype=np.result_type(options.values, *dtypes).name,
            keys=self._item_keys(options),
        )

    def _run_numbers(self, step_samples: float) -> Indexes:
        """Number the runs of windows that lie in one segment, one step after each other."""
        is_out_of_step = np.abs(np.diff(self._first_samples) - step_samples) >= 1
        breaks = is_out_of_step | (np.diff(self._segment_indexes) != 0)
        return np.cumsum(np.append(0, breaks)[: self.count])

    def _item_keys(self, options: EpochOptions) -> tuple[str, ...]:
        keys = ["data", "onset"]
        if options.short == "pad":
            keys.append("mask")
        keys += [key for key in ("label", "annotations", "target") if key in self._columns]
        if not all(self._is_present.values()):
            keys.append("channel_mask")
        return tuple(keys)

    def _warn_of_straddling(self, feed: Feed, options: EpochOptions) -> None:
        """Warn if even windows straddle changes of stage, unless their labels are no stages."""
        if options.around is not None or options.classes:
            return
        if options.labels is not None:
            labels = set(self._columns["label"])
            if not any(stage_of(label) for label in labels if label):
                return
        classes.warn_of_straddling(feed, self._columns["onset"].tolist(), options.seconds)

    def adopt(
        self,
        shape: EpochShape,
        attributes: Mapping[str, object] | None = None,
        target: Any = None,
    ) -> None:
        """Take on the shape, and so the order of channels, that all recordings share.

        All epochs get the `attributes`, and the `target` if there is one.
        """
        self.attributes = attributes or {}
        if target is not None:
            self._columns["target"] = np.full(self.count, target, shape.target_dtype)
            self.tally.targets[target] += self.count
        present = np.array([self._is_present[name] for name in shape.channels])
        self._columns["channel_mask"] = np.broadcast_to(present, (self.count, len(present)))
        self.shape = shape

    @property
    def columns(self) -> Batch:
        return self._columns

    @property
    def version(self) -> str | None:
        """Return a digest of the source's version and of the windows, or None if it has none.

        Scoring files count by what they gave: the onsets, labels and targets of the windows.
        """
        if self._source_version is None:
            return None
        try:
            digest = hashlib.sha256(self._source_version().encode())
        except Exception:
            # An fsspec filesystem raises whatever its client does. Reading the samples reports it.
            return None
        digest.update(self._first_samples.tobytes())
        digest.update(repr(self._timeline.runs).encode())
        for key in ("onset", "target"):
            if key in self._columns:
                digest.update(self._columns[key].tobytes())
        for key in ("label", "annotations"):
            digest.update(repr(self._columns.get(key)).encode())
        digest.update(repr(self.attributes).encode())
        return digest.hexdigest()

    def _signals_to_read(self, feed: Feed, shape: EpochShape) -> list[Signal]:
        """Return the signals in the shape's order. Refuse a feed that the windows no longer fit."""
        by_name = {feed.columns[signal.index]: signal for signal in feed.sampled_signals}
        lacks_channels = any(name not in by_name for name in shape.channels)
        if _extent(feed) != self._extent or lacks_channels:
            raise SourceError(
                f"{feed.name} has changed since its epochs were placed. Make them again."
            )
        return [by_name[name] for name in shape.channels]

    def _corrected(self, data: Samples, mask: Samples, is_measured: Samples) -> Samples:
        """Scale `data`, subtract its baseline and clip it, in place, as far as the options ask.

        Padding stays 0, and channels of codes stay as they are. `is_measured` is false for those.
        """
        if self._centres_and_spreads is not None:
            data -= self._centres_and_spreads[0]
            data /= self._centres_and_spreads[1]
        if self._baseline:
            data -= np.where(is_measured, cleaning.baseline_means(data, mask, self._baseline), 0)
        if self._clip:
            limits = np.where(is_measured, self._clip, np.inf)
            np.clip(data, -limits, limits, out=data)
        return data if mask.all() else np.where(mask[:, None], data, 0)

    def open(self, shape: EpochShape) -> EpochReader:
        with ExitStack() as stack:
            feed = self._opener()
            if self._owns_feed:
                stack.callback(feed.close)
            signals = self._signals_to_read(feed, shape)
            if self._scale and self._centres_and_spreads is None:
                self._centres_and_spreads = centres_and_spreads(
                    feed, signals, self._scale, self._timeline
                )
            # Centring works in float64, since beside a large offset float32 rounds the signal away.
            is_centred = self._scale or self._baseline
            dtype = np.dtype(np.float64 if is_centred else shape.dtype)
            read = WindowReader(feed, signals, self._seconds / feed.header.record_duration, dtype)
            segments = self._timeline.segments
            per_record = signals[0].samples_per_record
            is_measured = np.array([not holds_codes(signal) for signal in signals])[:, None]

            def read_rows(rows: Indexes) -> Batch:
                segment_indexes = self._segment_indexes[rows].tolist()
                first_samples = self._first_samples[rows].tolist()
                windows = [
                    Window(segments[index], Fraction(sample, per_record))
                    for index, sample in zip(segment_indexes, first_samples, strict=True)
                ]
                data, mask = read(windows)
                if is_centred or self._clip:
                    data = self._corrected(data, mask, is_measured)
                return {"data": data.astype(shape.dtype, copy=False), "mask": mask}

            return _FeedReader(read_rows, stack.pop_all())


class _FeedReader(EpochReader):
    def __init__(self, read_rows: Callable[[Indexes], Batch], resources: ExitStack) -> None:
        self._read_rows = read_rows
        self._resources = resources

    def read(self, rows: Indexes | int) -> Batch:
        batch = self._read_rows(np.atleast_1d(rows))
        if isinstance(rows, int):
            return {key: values[0] for key, values in batch.items()}
        return batch

    def close(self) -> None:
        self._resources.close()
