"""The signals of another recording, beside those of this one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal
from edf2arrow.errors import OptionError
from edf2arrow.model.feed import Cursor, Derived, Feed
from edf2arrow.model.naming import column_names
from edf2arrow.model.placement import PlacedRun, PlacedSignals, placed_cursor, placed_from_cursor
from edf2arrow.model.timeline import Position, Timeline
from edf2arrow.transforms.sample_width import with_sample_bytes


def _stretches(timeline: Timeline, count: int) -> list[tuple[Fraction, range]]:
    """The time of the first sample, and the samples, of each segment that has any."""
    period = timeline.record_duration / count
    ranges = ((segment, segment.samples(count)) for segment in timeline.segments)
    return [(s.shift + samples.start * period, samples) for s, samples in ranges if samples]


class WithSignals(Derived):
    """Adds the signals of `other`, which must cover exactly the same times as `parent`."""

    def __init__(self, parent: Feed, other: Feed) -> None:
        if any(signal.calibration for signal in other.sampled):
            width = max(parent.header.sample_bytes, other.header.sample_bytes)
            parent, other = with_sample_bytes(parent, width), with_sample_bytes(other, width)
        super().__init__(parent, "with_signals")
        self._other = other
        self.provenance = replace(
            self.provenance,
            original=None,
            paths=parent.provenance.paths + other.provenance.paths,
            all_digital=parent.provenance.all_digital and other.provenance.all_digital,
        )
        self._theirs: dict[int, Signal] = {}
        self._runs: dict[int, list[PlacedRun]] = {}
        counts = {
            group.samples_per_record: self._place_group(group.name)
            for group in other.groups.values()
        }
        first = max((signal.index for signal in parent.header.signals), default=-1) + 1
        added = []
        for index, signal in enumerate(other.sampled, first):
            self._theirs[index] = signal
            count = counts[signal.samples_per_record]
            added.append(replace(signal, index=index, samples_per_record=count))
        self.set_channels([*parent.header.channels, *added])
        self.columns = column_names(self.header.channels)

    def _place_group(self, name: str) -> int:
        """Lay one of the other's groups on our records, and return its samples per record."""
        group, duration = self._other.groups[name], self.header.record_duration
        count = (group.rate or 0) * duration
        if not count or count.denominator != 1:
            raise OptionError(
                f"{self.name}: its records of {float(duration):g} s hold no whole number of "
                f"samples at {name}. Change its record duration first."
            )
        ours = _stretches(self.timeline, int(count))
        theirs = _stretches(self._other.timeline, group.samples_per_record)
        if [(onset, len(samples)) for onset, samples in ours] != [(o, len(s)) for o, s in theirs]:

            def listed(stretches: list[tuple[Fraction, range]]) -> str:
                parts = [f"{len(samples):,} from {float(at):g} s" for at, samples in stretches[:3]]
                return ", ".join(parts) or "none"

            raise OptionError(
                f"{self.name}: the added signals at {name} must cover the same times. "
                f"Samples needed: {listed(ours)}; given: {listed(theirs)}."
            )
        self._runs[int(count)] = [
            PlacedRun(target.start, source.start, len(target))
            for (_, target), (_, source) in zip(ours, theirs, strict=True)
        ]
        return int(count)

    def _placed(self, count: int, group: list[Signal]) -> PlacedSignals:
        theirs = [self._theirs[signal.index] for signal in group]
        read = self._other.cursor(theirs)
        return placed_from_cursor(group, self._runs[count], read, theirs[0].samples_per_record)

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        ours = self.parent.cursor([s for s in signals if s.index not in self._theirs])
        foreign = self.own([s for s in signals if s.index in self._theirs])
        added = placed_cursor(foreign, lambda signal: signal.samples_per_record, self._placed)

        def cursor(start: Position, stop: Position) -> list[Samples]:
            old, new = iter(ours(start, stop)), iter(added(start, stop))
            return [next(new if signal.index in self._theirs else old) for signal in signals]

        return cursor


def added_feeds(feed: Feed) -> Iterator[Feed]:
    """Every recording whose signals were added on the way to this one, at any depth."""
    while isinstance(feed, Derived):
        if isinstance(feed, WithSignals):
            yield feed._other
            yield from added_feeds(feed._other)
        feed = feed.parent
