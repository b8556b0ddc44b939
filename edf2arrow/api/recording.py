"""`Recording`: the public wrapper of a feed. Each method delegates to one module."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edf2arrow.api import display
from edf2arrow.errors import check_choice, require
from edf2arrow.jobs.threads import default_threads
from edf2arrow.model import arrays, clock, metadata, option_limits, statistics, triggers
from edf2arrow.model.argument_types import checked
from edf2arrow.model.feed import FeedHolder, paths_of, with_inputs
from edf2arrow.sinks.arrow import batches, catalogue
from edf2arrow.sinks.arrow.batches import ColumnOptions, GroupTable
from edf2arrow.storage.locations import Readable
from edf2arrow.transforms import (
    annotation_edits,
    channels,
    filters,
    gaps,
    sample_width,
    slices,
    unit_conversion,
)
from edf2arrow.transforms.added_signals import WithSignals
from edf2arrow.transforms.record_length import Remainder, WithRecordDuration

if TYPE_CHECKING:
    import datetime as dt

    import pandas as pd
    import polars as pl
    from matplotlib.figure import Figure

    from edf2arrow.analysis.classes import Classes
    from edf2arrow.analysis.cleaning import Baseline
    from edf2arrow.analysis.epochs.epochs import Epochs
    from edf2arrow.analysis.epochs.events import Events
    from edf2arrow.analysis.epochs.feed_epochs import Short
    from edf2arrow.analysis.epochs.normalising import Scale
    from edf2arrow.analysis.features.feature_table import Function
    from edf2arrow.analysis.features.measures import Bands
    from edf2arrow.analysis.labels import Texts
    from edf2arrow.edf.findings import Finding
    from edf2arrow.edf.header import Header
    from edf2arrow.model.feed import Feed
    from edf2arrow.model.naming import ChannelKey
    from edf2arrow.model.values import Values
    from edf2arrow.transforms.channels import Channels

Group = str | float | None


@checked
class Recording(FeedHolder):
    """A header, annotations and a lazy stream of samples, from a file, a lake or tables.

    `open`, `from_tables` and `lake[id]` make one. Transforms return a new Recording and read no
    samples. Times are seconds from the start of the first record. A length of time may also be
    "hh:mm:ss" or a timedelta.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def close(self) -> None:
        """Release the source, which recordings derived from this one share."""
        self._feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return display.recording_text(self._feed)

    def _repr_html_(self) -> str:
        return display.recording_html(self._feed)

    # What it is

    @property
    def header(self) -> Header:
        """The fields of the file's header and of each signal's."""
        return self._feed.header

    @property
    def groups(self) -> list[str]:
        """The names of the rate groups, fastest first."""
        return list(self._feed.groups)

    @property
    def start_time(self) -> dt.datetime | None:
        """The moment of time 0, on the recorder's clock; None if the file does not say."""
        return self._feed.start_time

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the end of the last, gaps included."""
        first, last = self._feed.timeline.bounds
        return float(last - first)

    @cached_property
    def _out_of_range_counts(self) -> dict[int, int]:
        return statistics.count_all_outside(self._feed)

    @property
    def findings(self) -> list[Finding]:
        """The file's oddities. This reads the annotations, and signals that can exceed limits."""
        return statistics.all_findings(self._feed, self._out_of_range_counts)

    @property
    def metadata(self) -> dict[str, Any]:
        """The header, channels, rate groups and findings, ready for `json.dumps`."""
        return metadata.describe(self._feed, self._out_of_range_counts)

    def channels(self, *, stats: bool = False) -> pa.Table:
        """Return a table with a row for each signal.

        stats: Also read the samples, for `min`, `mean`, `max` and counts. Off by default.
        """
        return catalogue.channel_table(self._feed, stats)

    def segments(self) -> pa.Table:
        """Return a table with a row for each stretch without a gap."""
        return arrays.table_of_rows(metadata.segment_rows(self._feed), catalogue.SEGMENTS)

    def annotations(self) -> pa.Table:
        """Return a table with a row for each annotation, sorted by onset."""
        return catalogue.annotation_table(self._feed.annotations)

    def stages(self) -> pa.Table:
        """Return a row for each scored sleep stage: `onset` and `duration` in seconds, and `stage`.

        `stage` is W, N1, N2, N3, NREM, R or ?, however the annotation spells it. A mark without a
        duration lasts until the next stage. Stages are clipped to the first and the last sample.
        """
        return catalogue.stage_table(self._feed)

    def record_times(self) -> NDArray[np.float64]:
        """Return the time in seconds at which each data record starts."""
        return self._feed.timeline.record_onsets()

    def triggers(self, channel: ChannelKey | None = None, *, mask: int | str = "code") -> pa.Table:
        """Return each stretch of a nonzero code: onset and duration in seconds, sample and code.

        channel: A label, column name or index. By default `Status`.
        mask: The bits that count, as 0xFF; or "code" (the low 16, the default), "new_epoch",
            "cms_in_range" or "battery_low".
        """
        found = triggers.find_triggers(self._feed, channel, mask)
        return arrays.table_of_rows([trigger._asdict() for trigger in found], catalogue.TRIGGERS)

    # Its samples

    def _table(
        self, group: Group, values: Values, timestamps: bool, timezone: str | None
    ) -> GroupTable:
        columns = ColumnOptions(values, timestamps, timezone)
        return GroupTable(self._feed, self._feed.group(group), columns)

    def batches(
        self,
        group: Group = None,
        *,
        records_per_batch: int | None = None,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> pa.RecordBatchReader:
        """Read one rate group as a stream of Arrow batches.

        records_per_batch: Data records in a batch. By default as many as make about 8 MB.
        group, values, timestamps, timezone: As for `read`.
        """
        table = self._table(group, values, timestamps, timezone)
        stream = batches.stream([table], records_per_batch)
        return pa.RecordBatchReader.from_batches(table.schema, (batch for _, batch in stream))

    def stream(
        self,
        *,
        records_per_batch: int | None = None,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Yield every group's batches in one pass, each with its group's name.

        records_per_batch: As for `batches`.
        values, timestamps, timezone: As for `read`.
        """
        tables = [self._table(group, values, timestamps, timezone) for group in self.groups]
        return batches.stream(tables, records_per_batch)

    def read(
        self,
        group: Group = None,
        *,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> pa.Table:
        """Read one rate group into memory: `time` in seconds, and a column for each signal.

        group: A name from `groups`, or a rate in Hz. May be left out when there is only one.
        values: "float32" (the default) or "float64" in each signal's unit, or "digital" for the
            stored integers. A signal that float32 would round too far is float64.
        timestamps: Add a `timestamp` column on the recorder's clock. Off by default.
        timezone: That clock's zone, as "Europe/Berlin" or "+01:00"; none by default. Implies
            `timestamps`.
        """
        return self._table(group, values, timestamps, timezone).read()

    def to_pandas(
        self,
        group: Group = None,
        *,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> pd.DataFrame:
        """Read one rate group as a pandas DataFrame.

        group, values, timestamps, timezone: As for `read`.
        """
        table = self._table(group, values, timestamps, timezone).read()
        frame: pd.DataFrame = table.to_pandas(self_destruct=True)
        return frame

    def to_polars(
        self,
        group: Group = None,
        *,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> pl.DataFrame:
        """Read one rate group as a Polars DataFrame.

        group, values, timestamps, timezone: As for `read`.
        """
        import polars as pl

        return pl.DataFrame(self._table(group, values, timestamps, timezone).read())

    def to_mne(self, group: Group = None) -> Any:
        """Return an `mne.io.Raw` in volts, with channel types, start, annotations and BAD gaps.

        group: A name from `groups`, or a rate in Hz. May be left out when there is only one.
        """
        from edf2arrow.sinks.mne_raw import to_mne

        return to_mne(self._feed, group)

    def scan_polars(
        self,
        group: Group = None,
        *,
        values: Values = "float32",
        timestamps: bool = False,
        timezone: str | None = None,
    ) -> pl.LazyFrame:
        """Return a LazyFrame that reads only the columns and the times that a query needs.

        group, values, timestamps, timezone: As for `read`.
        """
        from edf2arrow.sinks.arrow.polars_scan import scan

        return scan(
            self._feed, self._feed.group(group), ColumnOptions(values, timestamps, timezone)
        )

    def samples(
        self,
        channel: ChannelKey,
        start: int = 0,
        stop: int | None = None,
        *,
        values: Values = "float32",
    ) -> NDArray[Any]:
        """Read one signal as a numpy array, by sample number, which runs on across gaps.

        channel: A label, column name or index.
        start, stop: Sample numbers, as in a slice. By default the whole signal.
        values: "float32" (the default), "float64" or "digital", as for `read`.
        """
        return batches.samples(self._feed, self._feed.signal(channel), start, stop, values)

    # Channels

    def select(self, keys: Channels, /) -> Recording:
        """Keep only the signals in `keys`, in that order: labels, column names or indexes."""
        return Recording(channels.select(self._feed, keys))

    def drop(self, keys: Channels, /) -> Recording:
        """Leave out the signals in `keys`: labels, column names or indexes."""
        return Recording(channels.drop(self._feed, keys))

    def rename(self, names: Mapping[Any, str]) -> Recording:
        """Change labels. `names` maps a label (in any case), column name or index to each."""
        return Recording(channels.rename(self._feed, names))

    def to_units(self, units: str | Mapping[Any, str]) -> Recording:
        """Convert signals to other SI prefixes. No sample is requantised.

        units: One unit, as "uV", for every signal that can be converted to it; or the new unit by
            label, column name or index, as `{"EEG Fpz-Cz": "mV"}`.
        """
        return Recording(unit_conversion.to_units(self._feed, units))

    def montage(
        self, entries: str | Iterable[str], *, missing: Literal["error", "skip", "null"] = "error"
    ) -> Recording:
        """Compute derivations in uV, each from whatever electrodes the recording has.

        entries: As `["Fp1-F7", "C4-M1|C3-M2", "Cz-avg", "C3-linked", "ECG"]`, or "banana", "tcp",
            "aasm" or "bipolar". Of an entry's alternatives, the first names its column.
        missing: For an entry that cannot be made: "error" (the default), "skip", or "null" for a
            signal of nulls.
        """
        from edf2arrow.transforms.montage.derivation import montage

        return Recording(montage(self._feed, entries, missing))

    def with_signals(self, other: Recording) -> Recording:
        """Add the signals of `other`, a recording that covers the same times."""
        return Recording(WithSignals(self._feed, other._feed))

    # Time

    def slice(
        self, start: slices.Moment | None = None, stop: slices.Moment | None = None
    ) -> Recording:
        """Keep the samples in `[start, stop)`, and the annotations that overlap it. Times stay.

        start, stop: Seconds, "hh:mm:ss" elapsed, or a date and time on the recorder's clock. By
            default the recording's own ends.
        """
        return Recording(slices.window(self._feed, start, stop))

    def slice_between(self, first: str, last: str) -> Recording:
        """Slice from the first annotation with the text `first` to the next with `last`."""
        return Recording(slices.between(self._feed, first, last))

    def split_at_gaps(self) -> list[Recording]:
        """Return a recording for each stretch without a gap."""
        return list(map(Recording, slices.segments(self._feed)))

    def fill_gaps(self) -> Recording:
        """Fill the gaps with nulls, so that the recording is continuous."""
        return Recording(gaps.fill_gaps(self._feed))

    # Annotations and header

    def with_annotations(
        self,
        annotations: Any,
        *,
        replace: bool = False,
        annotation_columns: str | Mapping[str, str | int] | None = None,
        stage_codes: str | Mapping[Any, str] | None = None,
        scoring_epoch: clock.Seconds | None = None,
    ) -> Recording:
        """Add annotations.

        annotations: `(onset, duration, text)` rows in seconds, a table, a Recording, or the path of
            a scoring file, such as EDF+, CSV, BIDS events.tsv, NSRR XML, Parquet or Feather.
        replace: Drop the recording's own. Off by default.
        annotation_columns: A table's headings, or column numbers from 1, for any of onset,
            duration, end, text and channel, as a dict or as "onset=Start,text=Event". By default
            they are found by their names.
        stage_codes: What the codes of stages mean: "aasm", "rk", or as `{0: "W", 1: "N1"}`. None by
            default.
        scoring_epoch: Seconds in an epoch, for files with a stage for each; 30 by default.
        """
        from edf2arrow.sources.scoring.scoring_options import scoring_options

        options = scoring_options(None, annotation_columns, stage_codes, scoring_epoch)
        given = annotations._feed if isinstance(annotations, Recording) else annotations
        feed = with_inputs(self._feed, paths_of(given))
        return Recording(annotation_edits.with_scoring(feed, given, options, replace=replace))

    def pair_annotations(self, start: str, end: str) -> Recording:
        """Give each start mark the duration up to the next end mark, and warn of unpaired marks.

        start, end: Regexes that choose the marks, such as "seizure onset" and "seizure end".
        """
        return Recording(annotation_edits.PairedAnnotations(self._feed, start, end))

    def drop_annotations(self, pattern: str = "") -> Recording:
        """Drop the annotations in which the regex `pattern` is found; by default, all."""
        return Recording(annotation_edits.FilteredAnnotations(self._feed, pattern, keep=False))

    def keep_annotations(self, pattern: str) -> Recording:
        """Keep only the annotations in which the regex `pattern` is found."""
        return Recording(annotation_edits.FilteredAnnotations(self._feed, pattern, keep=True))

    def anonymize(self, keep: Iterable[str] | str = ()) -> Recording:
        """Remove the patient's details and the date.

        keep: Which of "age", "sex" and "time" (of day) to spare. By default none.
        """
        from edf2arrow.transforms.anonymize.anonymous import Anonymous

        return Recording(Anonymous(self._feed, keep))

    def with_record_duration(
        self, seconds: clock.Seconds, *, remainder: Remainder = "strict"
    ) -> Recording:
        """Put the same samples into data records of another length.

        seconds: The new length, which must hold a whole number of samples at every rate.
        remainder: For samples that do not fill a record: "strict" (the default) refuses, "pad"
            fills the record, and "truncate" drops them.
        """
        rates = [group.rate for group in self._feed.groups.values() if group.rate]
        duration = option_limits.record_duration(seconds, max(rates, default=Fraction(0)))
        return Recording(WithRecordDuration(self._feed, duration, remainder))

    def with_format(self, format: Literal["edf", "bdf"]) -> Recording:
        """Store the samples in 16 bits (EDF) or 24 bits (BDF).

        format: "bdf" loses nothing; for "edf", `write_edf` reports the error.
        """
        check_choice("format", format, ("edf", "bdf"))
        return Recording(sample_width.with_sample_bytes(self._feed, 2 if format == "edf" else 3))

    # Filters

    def _filtered(self, design: filters.Design, keys: Channels | None) -> Recording:
        return Recording(filters.Filtered(self._feed, design, keys))

    def highpass(
        self,
        cutoff: float,
        *,
        order: int = 4,
        causal: bool = False,
        channels: Channels | None = None,
    ) -> Recording:
        """Apply a Butterworth high-pass filter.

        cutoff: The frequency in Hz, below half the rate of each filtered signal.
        order: From 1 to 20; 4 by default.
        causal: Filter forward only. By default it runs both ways, for zero phase.
        channels: The labels, column names or indexes to filter. By default all but channels of
            codes.
        """
        return self._filtered(filters.design("highpass", [cutoff], order, causal), channels)

    def lowpass(
        self,
        cutoff: float,
        *,
        order: int = 4,
        causal: bool = False,
        channels: Channels | None = None,
    ) -> Recording:
        """Apply a Butterworth low-pass filter at `cutoff` Hz.

        order, causal, channels: As for `highpass`.
        """
        return self._filtered(filters.design("lowpass", [cutoff], order, causal), channels)

    def bandpass(
        self,
        low: float,
        high: float,
        *,
        order: int = 4,
        causal: bool = False,
        channels: Channels | None = None,
    ) -> Recording:
        """Apply a Butterworth filter that passes from `low` to `high` Hz.

        order, causal, channels: As for `highpass`.
        """
        return self._filtered(filters.design("bandpass", [low, high], order, causal), channels)

    def notch(
        self,
        frequency: float,
        *,
        q: float = 35,
        causal: bool = False,
        channels: Channels | None = None,
    ) -> Recording:
        """Apply a notch filter at `frequency` Hz.

        q: The quality factor, which is the frequency over the notch's width; 35 by default.
        causal, channels: As for `highpass`.
        """
        return self._filtered(filters.design("notch", [frequency], q, causal), channels)

    def resample(self, rate: float) -> Recording:
        """Resample every signal but `Status` to `rate` Hz, by polyphase filtering."""
        from edf2arrow.transforms.resampling import Resampled

        return Recording(Resampled(self._feed, rate))

    # Analysis

    def epochs(
        self,
        seconds: clock.Seconds,
        *,
        step: clock.Seconds | None = None,
        group: Group = None,
        around: Events | None = None,
        offset: clock.Seconds = 0,
        labels: Texts | None = None,
        annotations: bool = False,
        short: Short = "drop",
        values: Values = "float32",
        batch_size: int | None = None,
        classes: Classes | None = None,
        min_overlap: float | None = None,
        background: int | None = None,
        scale: Scale | None = None,
        reject: float | None = None,
        flat: float | None = None,
        trim_wake: clock.Seconds | None = None,
        baseline: Baseline | None = None,
        clip: float | None = None,
    ) -> Epochs:
        """Cut one rate group into fixed windows, evenly spaced or at events. None spans a gap.

        seconds: The length of a window.
        step: Seconds from one window to the next, in each segment. By default their length.
        group: A name from `groups`, or a rate in Hz. May be left out when there is only one.
        around: In place of `step`, the events that get a window each: a regex or a list of exact
            texts that chooses annotations, onsets in seconds, or a table or DataFrame with an
            `onset` column, such as `triggers()`.
        offset: Seconds from each event to the start of its window; 0 by default.
        labels: A regex or a list of exact texts. Of those annotations, the one that covers most of
            a window is its label. By default only windows `around` events have one.
        annotations: Add all annotations that overlap each window. Off by default.
        short: "drop" (the default) leaves out incomplete windows; "pad" fills them with 0, and adds
            a `mask`.
        values: "float32" (the default) or "float64".
        batch_size: Windows in a batch, when iterating. By default some two million samples' worth.
        classes: Adds an integer `target`; none by default. "aasm" gives W, N1, N2, N3 and R as 0 to
            4, puts the windows on the scoring's own grid, and drops the unscored. A dict gives
            numbers by regexes that choose annotations.
        min_overlap: The share of a window that a class must cover; half by default. With 0, any
            event that touches it counts.
        background: The target of the other windows. By default they are dropped.
        scale: "robust" (median and IQR) or "standard" (mean and deviation), for each channel over
            the whole recording. By default the values stay as they are.
        reject, flat: Drop a window if a channel's peak-to-peak amplitude is above `reject` or below
            `flat`, in its own unit and before scaling. This reads the samples now. None by default.
        trim_wake: Keep only the windows between this many seconds before the first sleep and as
            many after the last. By default all are kept.
        baseline: Subtract the mean of `(from, to)`, in seconds from the event, or else from the
            window's start. None stands for the window's own start or end. By default none.
        clip: Limit the values to plus and minus this, as the last step. By default no limit.
        """
        from edf2arrow.analysis.classes import class_rule
        from edf2arrow.analysis.cleaning import drop_rule
        from edf2arrow.analysis.epochs import feed_epochs, gathering
        from edf2arrow.analysis.epochs.epochs import Epochs

        options = feed_epochs.epoch_options(
            seconds,
            step=step,
            group=group,
            around=around,
            offset=offset,
            labels=labels,
            drop=drop_rule(reject, flat, trim_wake),
            baseline=baseline,
            clip=clip,
            classes=class_rule(classes, min_overlap, background),
            scale=scale,
            annotations=annotations,
            short=short,
            values=values,
        )
        return Epochs(gathering.sources_of_recording(self._feed, options), batch_size)

    def features(
        self,
        epoch: clock.Seconds = 30,
        *,
        step: clock.Seconds | None = None,
        labels: Texts | None = None,
        bands: Bands | None = None,
        functions: Mapping[str, Function] | None = None,
        classes: Classes | None = None,
        min_overlap: float | None = None,
        background: int | None = None,
        reject: float | None = None,
        flat: float | None = None,
        trim_wake: clock.Seconds | None = None,
    ) -> pa.Table:
        """Compute a table of features, with a row for each epoch and channel.

        epoch: The length of an epoch in seconds; 30 by default.
        step: Seconds from one epoch to the next. By default their length.
        labels: The annotations that label epochs, as a regex or a list of exact texts. By default
            the sleep stages.
        bands: `{name: (low, high)}` in Hz. By default delta, theta, alpha, beta and gamma.
        functions: More columns, as `{name: function}`. Each takes windows with their samples along
            the last axis and the rate in Hz, and gives a value for each window.
        classes, min_overlap, background: As for `epochs`. They add the column `target`.
        reject, flat, trim_wake: As for `epochs`. A dropped epoch has no rows.
        """
        from edf2arrow.analysis.classes import class_rule
        from edf2arrow.analysis.cleaning import drop_rule
        from edf2arrow.analysis.features.feature_table import feature_set, feature_table

        rule = class_rule(classes, min_overlap, background)
        drop = drop_rule(reject, flat, trim_wake)
        wanted = feature_set(epoch, step, labels, bands, functions, rule, drop)
        return feature_table(self._feed, wanted, default_threads())

    def plot(self, *, title: str | None = None) -> Figure:
        """Draw stacked traces with annotations, gaps and sleep stages. Save it with `savefig`.

        Signals of one kind and unit share a scale. From 30 minutes on, ticks show the time of day
        if the start is known. The x coordinates are always the time elapsed: in seconds, in
        minutes if over 10 minutes are drawn, and in hours if over 2 hours are.

        title: The text above the traces. By default the recording's name.
        """
        require("matplotlib", "analysis")
        from edf2arrow.analysis.plot.figure import plot

        return plot(self._feed, display.short_name(self._feed) if title is None else title)


Sources = Readable | Recording | Iterable[Readable | Recording]
