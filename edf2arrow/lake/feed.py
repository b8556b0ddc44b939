"""A recording in a lake as a feed. Where the tables and the document disagree, the tables win."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Signal
from edf2arrow.edf.numbers import to_fraction
from edf2arrow.errors import LakeError
from edf2arrow.lake import documents, layout
from edf2arrow.lake.holdings import Holding, column_place, holdings, read_catalogue, table_rows
from edf2arrow.lake.origin import LakeOrigin
from edf2arrow.lake.store import Store
from edf2arrow.recording import arrays
from edf2arrow.recording.feed import Cursor, Feed, Kinship
from edf2arrow.recording.metadata import Json, header_from_json
from edf2arrow.recording.naming import RateGroup, rate_groups
from edf2arrow.recording.tables.layout import Timed, lay_out
from edf2arrow.recording.tables.timing import find_stretches
from edf2arrow.recording.timeline import Segment, Timeline, sample_at
from edf2arrow.recording.transforms import placement
from edf2arrow.recording.transforms.placement import Placed
from edf2arrow.recording.values import value_dtype


class LakeFeed(Feed):
    """`changes` says how the columns and times of the tables differ from what was written."""

    origin: LakeOrigin

    def __init__(self, store: Store, id: str, document: Json) -> None:
        self._store, self._id, self._document = store, id, document
        self.name, self.file_name = f"{store.name}/{id}", f"{id}.edf"
        self.changes: list[str] = []
        with documents.trusting(store, id):
            storage = document["storage"]
            self.header, self._values = header_from_json(document["header"]), document["values"]
            named = (row for row in document["channels"] if row["column_name"] is not None)
            self.columns = {row["signal_index"]: row["column_name"] for row in named}
            self.history, self.nulls_outside = tuple(storage["history"]), storage["nulls_outside"]
            kinship = Kinship[storage["relation_to_source"].upper()]
            self.kinship = Kinship.SAME if kinship >= Kinship.RESTATED else kinship
            self._stamp = Fraction(storage["first_stamp"])
            self._timeline = documents.timeline(document)
            self._findings = [
                Finding(**f) for f in document["findings"] if f["code"] != "out-of-range"
            ]
            self.origin = LakeOrigin(self, store, id, document)
            self.paths = tuple(store.at(file["path"]).path for file in document["files"])
            found = [self._find(group) for group in rate_groups(self.header).values()]
        self.holdings = [holding for held, _ in found for holding in held]
        self._places = [self._in_order(holding) for holding in self.holdings]
        if rewritten := [holding for held, intact in found if not intact for holding in held]:
            self._follow_times(rewritten)
        self._follow_columns()

    def __reduce__(self) -> tuple[Any, ...]:
        return LakeFeed, (self._store, self._id, self._document)

    def _find(self, group: RateGroup) -> tuple[list[Holding], bool]:
        document, name = self._document, group.name
        path = layout.table_path(layout.group_folder(name), self._id, document["format"])
        rows = table_rows(self._store.at(path), document["format"])
        parts = documents.written_parts(document, name, rows.size)
        names = [self.columns[signal.index] for signal in group.signals]
        return holdings(group, rows, names, document["layout"] == "long", parts), parts is not None

    def _in_order(self, holding: Holding) -> list[Placed]:
        count, places, row = holding.group.samples_per_record, [], 0
        for start, stop in self._timeline.runs:
            first, length = (
                sample_at(start, count),
                sample_at(stop, count) - sample_at(start, count),
            )
            places.append(Placed(first, row, length))
            row += length
        return places

    def _follow_times(self, rewritten: list[Holding]) -> None:
        moved = [holding.rows.name for holding in rewritten if not holding.is_on(self._timeline)]
        if not moved:
            return
        self.changes += [
            f"the rows or times of {name} were changed" for name in dict.fromkeys(moved)
        ]
        self.holdings = [holding for holding in self.holdings if len(holding.rows)]
        duration = self.header.record_duration
        if duration or not self.holdings:
            timed = [
                Timed(h.rows.name, *find_stretches(h.rows.name, h.times(), h.group.rate, 2**-52))
                for h in self.holdings
            ]
            self._timeline, self._places = lay_out(timed, duration)
            return
        times = [np.concatenate(list(holding.times())) for holding in self.holdings]
        single = all(holding.group.samples_per_record == 1 for holding in self.holdings)
        if not single or not all(np.array_equal(each, times[0]) for each in times):
            raise LakeError(
                f"{moved[0]} has no sample rate, so its changed times cannot be laid out."
            )
        stamps = enumerate(times[0].tolist())
        self._timeline = Timeline(duration, (Segment(to_fraction(t), i, i + 1) for i, t in stamps))
        self._places = [self._in_order(holding) for holding in self.holdings]

    def _follow_columns(self) -> None:
        """Signals whose column is gone are dropped, and new columns become signals."""
        self._homes: dict[int, int] = {}
        added: list[Signal] = []
        free = max((signal.index for signal in self.header.signals), default=-1) + 1
        for number, (group, rows, names) in enumerate(self.holdings):
            known = {self.columns[signal.index]: signal.index for signal in group.signals}
            for name in names:
                if name not in known:
                    known[name] = index = free + len(added)
                    count = group.samples_per_record
                    added.append(
                        Signal(index=index, label=name, samples_per_record=count, is_float64=True)
                    )
                    self.columns[index] = name
                    self.changes.append(f"{rows.name} has a new column {name!r}")
                self._homes[known[name]] = number
        gone = self.columns.keys() - self._homes.keys()
        self.changes += [
            f"the column {self.columns.pop(index)!r} is gone" for index in sorted(gone)
        ]
        if gone or added:
            kept = (signal for signal in self.header.signals if signal.index not in gone)
            self.header = replace(self.header, signals=(*kept, *added))

    @property
    def timeline(self) -> Timeline:
        return self._timeline

    @property
    def first_stamp(self) -> Fraction:
        return self._stamp

    @property
    def findings(self) -> list[Finding]:
        return self._findings

    @cached_property
    def annotations(self) -> list[Annotation]:
        table = read_catalogue(self._store, "annotations", self._id, self._document["format"])
        columns = [column.to_pylist() for column in table.columns[1:]]
        result = []
        for row, (onset, length, text, channel, *place) in enumerate(zip(*columns, strict=True), 1):
            length = None if length is None or math.isnan(length) else Decimal(repr(length))
            if onset is None or not abs(onset) < 1e20 or not 0 <= (length or 0) < 1e20:
                raise LakeError(
                    f"{self.name}: annotation {row} has the onset {onset} and the duration "
                    f"{length}. Correct the table."
                )
            stated = None if "@@" in (text or "") else channel
            result.append(
                Annotation(Decimal(repr(onset)), length, text or "", place[0], place[1], stated)
            )
        return sorted(result, key=attrgetter("onset"))

    def stored(self, signal: Signal, column: pa.ChunkedArray) -> Samples:
        """A column's numbers: integers only if they are digital samples, in the type written."""
        numbers, header = arrays.to_numpy(column), self.header
        dtype = value_dtype(header, signal, self._values if signal.calibration else "float32")
        if numbers.dtype == dtype and not signal.is_status and dtype != np.int32:
            return numbers
        with np.errstate(all="ignore"):
            cast = numbers.astype(dtype, copy=False)
        if dtype.kind == "i" and len(cast):
            low, high = signal.digital_bounds(header.sample_bytes)
            if not low <= cast.min() <= cast.max() <= high:
                return numbers.astype(np.float64)
        if np.array_equal(cast, numbers, equal_nan=dtype.kind == "f"):
            return cast
        return numbers if numbers.dtype == np.float32 else numbers.astype(np.float64)

    def _samples(self, signal: Signal, column: pa.ChunkedArray) -> Samples:
        numbers = self.stored(signal, column)
        if self._values == "digital" and signal.calibration and numbers.dtype.kind == "f":
            return signal.calibration.physical(numbers)
        return numbers

    def _source(self, number: int, group: list[Signal]) -> placement.Store:
        rows = self.holdings[number].rows
        read = rows.reader([column_place(rows, self.columns[signal.index]) for signal in group])
        return placement.Store(
            group,
            self._places[number],
            lambda start, stop: list(map(self._samples, group, read(start, stop))),
        )

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        return placement.placed_cursor(
            self.own(signals), lambda s: self._homes[s.index], self._source
        )


def open_feed(store: Store, id: str) -> LakeFeed:
    document = (
        documents.load(store, id) if isinstance(id, str) and layout.safe_id(id) == id else None
    )
    if document is None:
        raise documents.unknown_id(store, id)
    return LakeFeed(store, id, document)
