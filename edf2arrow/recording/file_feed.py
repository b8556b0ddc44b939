"""An EDF or BDF file as a feed."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.capture import Capture
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Signal
from edf2arrow.edf.numbers import EXACT, to_decimal
from edf2arrow.edf.reader import RUN_BYTES, EdfFile, Layout
from edf2arrow.edf.samples import Records, empty_records, unpack
from edf2arrow.recording.feed import Cursor, Feed, Kinship, Origin
from edf2arrow.recording.naming import column_names
from edf2arrow.recording.timeline import Position, Segment, Timeline, sample_at


class FileOrigin(Origin):
    def __init__(self, file: EdfFile) -> None:
        self.file = file
        self.name = re.split(r"[/\\]", file.source.name)[-1]
        self._capture: Capture | None = None

    @property
    def size(self) -> int:
        return self.file.source.size

    @property
    def layout(self) -> Layout:
        return self.file.layout

    def original(self) -> Iterator[bytearray]:
        return self.file.read_bytes(0, self.size)

    @contextmanager
    def capture(self, write: Callable[[Any], object] | None) -> Iterator[Callable[[], str]]:
        self._capture = Capture(self.file, write or len)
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
    """Keeps the last records read: a long record serves many calls."""

    def __init__(self, origin: FileOrigin, signals: Sequence[Signal]) -> None:
        self._origin, self._header, self._signals = origin, origin.file.header, signals
        self._first, self._records = 0, empty_records(0, self._header.record_bytes)

    def _unpack(self, start: Position, stop: Position) -> list[Samples]:
        first, last = math.floor(start), math.ceil(stop)
        if not self._first <= first <= last <= self._first + len(self._records):
            self._records = empty_records(0, self._header.record_bytes)
            self._first, self._records = first, self._origin.read_records(first, last)
        start, stop = start - self._first, stop - self._first
        return [
            unpack(self._header, signal, self._records, sample_at(start, n), sample_at(stop, n))
            for signal in self._signals
            for n in [signal.samples_per_record]
        ]

    def __call__(self, start: Position, stop: Position) -> list[Samples]:
        if start >= stop or not self._signals:
            return [np.empty(0, self._header.digital_dtype) for _ in self._signals]
        # Many records of a slow signal span far more bytes than they give.
        step = max(4 * RUN_BYTES // self._header.record_bytes, 1)
        edges = [start, *range(math.floor(start) + step, math.ceil(stop), step), stop]
        if len(edges) == 2:
            return self._unpack(start, stop)
        parts = [self._unpack(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


class FileFeed(Feed):
    origin: FileOrigin
    kinship = Kinship.SAME
    all_digital = True

    def __init__(self, file: EdfFile) -> None:
        self._file, self.origin = file, FileOrigin(file)
        self.name, self.header = file.source.name, file.header
        self.file_name = None if self.name.startswith("<") else self.origin.name
        self.columns = column_names(file.header.channels)
        self.paths = (file.source.path,) if file.source.path else ()

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFeed, (self._file,)

    @property
    def first_stamp(self) -> Fraction:
        return self._file.breaks[0][1]

    @cached_property
    def timeline(self) -> Timeline:
        breaks, origin = self._file.breaks, self.first_stamp
        stops = [record for record, _ in breaks[1:]] + [self._file.layout.record_count]
        return Timeline(
            self.header.record_duration,
            (
                Segment(late - origin, start, stop)
                for (start, late), stop in zip(breaks, stops, strict=True)
            ),
        )

    @cached_property
    def annotations(self) -> list[Annotation]:
        found = self._file.survey.annotations
        if origin := to_decimal(self.first_stamp):
            found = [Annotation(EXACT.subtract(a.onset, origin), *a[1:]) for a in found]
        return sorted(found, key=attrgetter("onset"))

    @property
    def findings(self) -> list[Finding]:
        return self._file.survey.findings

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        return _FileCursor(self.origin, self.own(signals))

    def close(self) -> None:
        self._file.source.close()
