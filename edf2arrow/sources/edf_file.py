"""An EDF or BDF file as a feed."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Signal
from edf2arrow.edf.numbers import EXACT, to_decimal
from edf2arrow.edf.reader import RUN_BYTES, EdfFile, FileLayout
from edf2arrow.edf.samples import Records, empty_records, unpack
from edf2arrow.edf.skeleton import SkeletonCapture
from edf2arrow.model.feed import Cursor, Deferred, DeferredCursor, Feed
from edf2arrow.model.naming import column_names
from edf2arrow.model.provenance import Bytes, OriginalFile, Provenance, SourceRelation
from edf2arrow.model.timeline import Position, Segment, Timeline, sample_at
from edf2arrow.storage.locations import Location, Readable, open_source

# Records that are mostly annotations could take many times the room of their samples.
_MAX_DEFERRED_BYTES = 32_000_000


class EdfOriginal(OriginalFile):
    """The open file as a feed's original. Records read through it also reach a running capture."""

    def __init__(self, file: EdfFile) -> None:
        self.file = file
        self.name = re.split(r"[/\\]", file.source.name)[-1]
        self._capture: SkeletonCapture | None = None

    @property
    def size(self) -> int:
        return self.file.source.size

    @property
    def layout(self) -> FileLayout:
        return self.file.layout

    def content(self) -> Iterator[bytearray]:
        return self.file.read_bytes(0, self.size)

    @contextmanager
    def capture(self, write: Callable[[Bytes], object] | None) -> Iterator[Callable[[], str]]:
        self._capture = SkeletonCapture(self.file, write or len)
        try:
            yield self._capture.finish
        finally:
            self._capture = None

    def read_records(self, first: int, stop: int) -> Records:
        records = self.file.read_records(first, stop)
        if capture := self._capture:
            capture.see(first, records)
        return records


class _FileCursor:
    """Reads a few megabytes of records at a time, and keeps the last read for the next call."""

    def __init__(self, original: EdfOriginal, signals: Sequence[Signal]) -> None:
        self._original, self._header = original, original.file.header
        self._first, self._records = 0, empty_records(0, self._header.record_bytes)
        # Neighbours of one rate are unpacked in one step, into one allocation.
        self._runs: list[list[Signal]] = []
        ranges, end = self._header.byte_ranges, None
        for signal in signals:
            kind = signal.samples_per_record, signal.is_status
            if (ranges[signal.index].start, kind) != end:
                self._runs.append([])
            self._runs[-1].append(signal)
            end = ranges[signal.index].stop, kind

    def _load(self, record: int, stop: int) -> None:
        if not self._first <= record < self._first + len(self._records):
            size = self._header.record_bytes
            self._records = empty_records(0, size)
            self._first, stop = record, min(stop, record + max(RUN_BYTES // size, 1))
            self._records = self._original.read_records(record, stop)

    def __call__(self, start: Position, stop: Position) -> list[Samples]:
        counts = [run[0].samples_per_record for run in self._runs]
        spans = [range(sample_at(start, count), sample_at(stop, count)) for count in counts]
        shapes = zip(map(len, self._runs), map(len, spans), strict=True)
        result = [np.empty(shape, self._header.digital_dtype) for shape in shapes]
        record, last = math.floor(start), math.ceil(stop)
        while record < last and any(spans):
            self._load(record, last)
            first, record = self._first, self._first + len(self._records)
            for run, count, span, out in zip(self._runs, counts, spans, result, strict=True):
                low = max(span.start, first * count)
                part = out[:, low - span.start : max(record * count - span.start, 0)]
                unpack(self._header, run[0], self._records, low - first * count, part)
        return [row for out in result for row in out]


class FileFeed(Feed):
    def __init__(self, file: EdfFile) -> None:
        self._file, self._original = file, EdfOriginal(file)
        self.name, self.header = file.source.name, file.header
        self.columns = column_names(file.header.channels)
        self.provenance = Provenance(
            original=self._original,
            relation=SourceRelation.SAME,
            file_name=None if self.name.startswith("<") else self._original.name,
            paths=(file.source.path or ("/dev/stdin" if self.name == "<stdin>" else self.name),),
            history=() if file.encoding == "latin-1" else (f"encoding {file.encoding}",),
            all_digital=True,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFeed, (self._file,)

    @property
    def first_stamp(self) -> Fraction:
        return self._file.breaks[0][1]

    @cached_property
    def timeline(self) -> Timeline:
        breaks, zero = self._file.breaks, self.first_stamp
        stops = [record for record, _ in breaks[1:]] + [self._file.layout.record_count]
        return Timeline(
            self.header.record_duration,
            (
                Segment(late - zero, start, stop)
                for (start, late), stop in zip(breaks, stops, strict=True)
            ),
        )

    @cached_property
    def annotations(self) -> list[Annotation]:
        found = self._file.survey.annotations
        if zero := to_decimal(self.first_stamp):
            found = [Annotation(EXACT.subtract(a.onset, zero), *a[1:]) for a in found]
        return sorted(found, key=attrgetter("onset"))

    @property
    def findings(self) -> list[Finding]:
        return self._file.survey.findings

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        return _FileCursor(self._original, self.own(signals))

    def deferred_cursor(self, signals: Sequence[Signal]) -> DeferredCursor:
        at_once, own = super().deferred_cursor(signals), self.own(signals)

        def read(start: Position, stop: Position) -> list[Deferred]:
            size = (stop - start) * self.header.record_bytes
            if start % 1 or stop % 1 or not RUN_BYTES < size <= _MAX_DEFERRED_BYTES:
                return at_once(start, stop)
            records = self._original.read_records(int(start), int(stop))
            return [partial(self._unpack, signal, records) for signal in own]

        return read

    def _unpack(self, signal: Signal, records: Records) -> Samples:
        samples = np.empty(len(records) * signal.samples_per_record, self.header.digital_dtype)
        unpack(self.header, signal, records, 0, samples[np.newaxis])
        return samples

    def close(self) -> None:
        self._file.source.close()


def open_edf(
    source: Readable | Location, filesystem: Any, encoding: str | None, force: bool
) -> FileFeed:
    opened = open_source(source, filesystem)
    try:
        return FileFeed(EdfFile(opened, encoding or "latin-1", force))
    except BaseException:
        opened.close()
        raise
