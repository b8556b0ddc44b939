"""`Feed`: a recording as sources give it, transforms wrap it and sinks read it."""

import datetime as dt
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Header, Signal
from edf2arrow.errors import OptionError
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.naming import ChannelKey, RateGroup, find_signal, rate_groups, rate_name
from edf2arrow.model.provenance import Provenance, SourceRelation
from edf2arrow.model.timeline import Position, Timeline
from edf2arrow.storage.locations import locate

# A cursor returns the samples of each of its signals between two positions. It may keep state, so
# it belongs to one thread. Calls may come in any order, but ascending order is fast. Callers must
# not alter the samples.
Cursor = Callable[[Position, Position], list[Samples]]

# A deferred read returns one signal's samples, and may be called on any thread. Until it is
# dropped, it may hold much more memory than those samples.
Deferred = Callable[[], Samples]
DeferredCursor = Callable[[Position, Position], list[Deferred]]

BLOCK_SAMPLES = 1 << 21


def ready(samples: Samples) -> Deferred:
    """Wrap samples that are already read as a deferred read."""
    return lambda: samples


class Block(NamedTuple):
    """The samples of some signals between two positions, as an array for each signal."""

    start: Position
    stop: Position
    samples: list[Samples]


class Origin(NamedTuple):
    """A recording that a feed's texts came from. De-identification removes what it gives away."""

    header: Header
    file_names: tuple[str, ...] = ()
    # This reads the headers of the companions that a lake keeps, which few callers need.
    companion_headers: Callable[[], Iterable[Header]] = tuple


class Feed(ABC):
    """A header, annotations, a timeline, and samples on request. Feeds never change."""

    name: str
    header: Header
    # The name of each signal that has samples, by index.
    columns: dict[int, str]
    provenance = Provenance()
    # This is how far the clock was ahead of UTC at the start. Only a start with a zone tells it.
    utc_offset: dt.timedelta | None = None

    @property
    @abstractmethod
    def timeline(self) -> Timeline: ...

    @property
    @abstractmethod
    def annotations(self) -> list[Annotation]:
        """Return the annotations, sorted by onset. Those with equal onsets keep their order."""

    @property
    @abstractmethod
    def first_stamp(self) -> Fraction:
        """Return the seconds from the header's start to time 0."""

    @property
    @abstractmethod
    def findings(self) -> list[Finding]:
        """Return the findings, except those that would need a pass over the samples."""

    @abstractmethod
    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        """Return a reader of these signals' samples. Only each signal's `index` is looked at."""

    def deferred_cursor(self, signals: Sequence[Signal]) -> DeferredCursor:
        """Return a cursor that may leave part of its work to the threads that use the samples."""
        read = self.cursor(signals)
        return lambda start, stop: list(map(ready, read(start, stop)))

    def close(self) -> None:  # noqa: B027
        """Release the source."""

    @property
    def attributes(self) -> Attributes:
        """Return the facts about the recording that its file does not hold, such as its subject."""
        return Attributes()

    @property
    def origins(self) -> tuple[Origin, ...]:
        """Return the source, followed by the recordings whose annotations were added to it."""
        original = self.provenance.original
        names = [self.provenance.file_name, original.name if original else None]
        # A source without a name has a stand-in, such as `<stdin>`.
        real_names = tuple(name for name in names if name and not name.startswith("<"))
        return (Origin(self.header, real_names),)

    @property
    def start_time(self) -> dt.datetime | None:
        """Return the date and time of time 0, or None if it is unknown or out of range."""
        if self.header.start is None:
            return None
        try:
            return self.header.start + dt.timedelta(microseconds=round(self.first_stamp * 10**6))
        except OverflowError:
            return None

    @cached_property
    def groups(self) -> dict[str, RateGroup]:
        return rate_groups(self.header)

    @cached_property
    def sampled_signals(self) -> tuple[Signal, ...]:
        """Return the ordinary signals that have samples, and therefore a column."""
        return tuple(signal for signal in self.header.channels if signal.samples_per_record)

    @cached_property
    def _by_index(self) -> dict[int, Signal]:
        return {signal.index: signal for signal in self.header.signals}

    def own_signals(self, signals: Sequence[Signal]) -> list[Signal]:
        """Return this feed's signals with the indexes of these, which a transform may alter."""
        return [self._by_index[signal.index] for signal in signals]

    def signal(self, key: ChannelKey) -> Signal:
        """Return the one signal that has this label, column name or index."""
        return find_signal(self.name, self.header, self.columns, key)

    def group(self, name: str | float | None) -> RateGroup:
        """Return the rate group of this name or rate. None means the only group."""
        if name is None and len(self.groups) == 1:
            return next(iter(self.groups.values()))
        if isinstance(name, int | float):  # noqa: SIM108
            key = rate_name(Fraction(name))
        else:
            key = (name or "").lower()
        if key in self.groups:
            return self.groups[key]
        if not self.groups:
            raise OptionError(f"{self.name} has no signals; it can hold only annotations.")
        problem = "has several rate groups" if name is None else f"has no rate group {name!r}"
        raise OptionError(f"{self.name} {problem}. Choose from {', '.join(self.groups)}.")

    def blocks(self, signals: Sequence[Signal], records: Position | None = None) -> Iterator[Block]:
        """Yield all samples of some signals, `records` at a time or in blocks of bounded size."""
        read = self.cursor(signals)
        for start, stop in self.timeline.spans(records or records_within(signals, BLOCK_SAMPLES)):
            yield Block(start, stop, read(start, stop))


class FeedHolder:
    """The base of the public `Recording`, by which the packages below `api` can know one."""

    _feed: Feed


def feed_of(recording: FeedHolder) -> Feed:
    return recording._feed


def records_within(signals: Sequence[Signal], budget: int) -> Position:
    """Return how many records, or what fraction of one, hold at most `budget` samples."""
    # Each rate's column of times counts as two signals, which matters where there are few.
    counts = [signal.samples_per_record for signal in signals]
    per_record = sum(counts) + 2 * sum(set(counts))
    if whole_records := budget // max(per_record, 1):
        return whole_records
    parts_of_record = -(-per_record // budget)  # This division rounds up.
    return Fraction(1, parts_of_record)


class Derived(Feed):
    """The base class of transforms: it passes on from `parent` whatever is not overridden.

    `step` is added to the provenance's history. `relation` is the closest that the result can still
    be to the original file.
    """

    def __init__(
        self, parent: Feed, step: str | None, relation: SourceRelation = SourceRelation.CHANGED
    ) -> None:
        self.parent = parent
        self.name = parent.name
        self.header = parent.header
        self.columns = parent.columns
        self.utc_offset = parent.utc_offset
        self.provenance = parent.provenance.after(step, relation)

    def set_channels(self, channels: Sequence[Signal]) -> None:
        """Replace the ordinary signals, keeping the annotation signals. Call it in __init__."""
        annotations = [signal for signal in self.header.signals if signal.is_annotations]
        self.header = replace(self.header, signals=(*channels, *annotations))

    @property
    def timeline(self) -> Timeline:
        return self.parent.timeline

    @property
    def annotations(self) -> list[Annotation]:
        return self.parent.annotations

    @property
    def first_stamp(self) -> Fraction:
        """The seconds from the header's start to time 0, which are the parent's."""
        return self.parent.first_stamp

    @property
    def findings(self) -> list[Finding]:
        return self.parent.findings

    @property
    def origins(self) -> tuple[Origin, ...]:
        return self.parent.origins

    @property
    def attributes(self) -> Attributes:
        return self.parent.attributes

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        return self.parent.cursor(signals)

    def close(self) -> None:
        self.parent.close()


class WithAttributes(Derived):
    """The same recording, with more or newer attributes."""

    def __init__(self, parent: Feed, added: Attributes) -> None:
        super().__init__(parent, None, SourceRelation.SAME)
        self._added = added

    @property
    def attributes(self) -> Attributes:
        return self.parent.attributes.updated(self._added)


def with_inputs(feed: Feed, paths: Sequence[str]) -> Feed:
    """Return the feed with `paths` added to the input files that no sink may overwrite."""
    if not paths:
        return feed
    result = Derived(feed, None, SourceRelation.SAME)
    result.provenance = replace(feed.provenance, paths=(*feed.provenance.paths, *paths))
    return result


def paths_of(given: object) -> tuple[str, ...]:
    """Return the local files behind a path or a feed, and no files for anything else."""
    if isinstance(given, str | os.PathLike):
        return ("/dev/stdin" if given == "-" else locate(given).path,)
    return given.provenance.paths if isinstance(given, Feed) else ()


def lineage(feed: Feed) -> Iterator[Feed]:
    """Yield a feed, then the feed that it was derived from, and so on down to the source."""
    yield feed
    while isinstance(feed, Derived):
        feed = feed.parent
        yield feed
