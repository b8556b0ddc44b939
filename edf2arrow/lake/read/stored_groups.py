"""Where a lake holds each signal, in tables as written or as another tool rewrote them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edf2arrow.batch.attribute_tables import ATTRIBUTE_SCHEMAS, attributes_from
from edf2arrow.batch.recording_set import ID_FIELD, names_a_signal
from edf2arrow.errors import LakeError
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import Document
from edf2arrow.model import arrays
from edf2arrow.model.arrays import is_numeric
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.naming import OWN_COLUMNS, RateGroup
from edf2arrow.model.timeline import Timeline
from edf2arrow.sinks.arrow import catalogue
from edf2arrow.sources.tables.rows import FeatherRows, ParquetRows, PartReader, Rows, spool
from edf2arrow.storage.lake_folders import OPTIONAL_TABLES, SIGNALS
from edf2arrow.storage.locations import Location
from edf2arrow.storage.stores import Store

# These are the columns of each small table, without the id.
SCHEMAS = catalogue.SCHEMAS | ATTRIBUTE_SCHEMAS
# A small table must keep these columns. Any other that it has lost is read as nulls.
_REQUIRED_COLUMNS = ("onset", "text", "name")
_TIME_CHUNK_ROWS = 1 << 18
# The channels of a rewritten long table share this much memory. Larger ones go to disk.
_SPOOL_BYTES = 1 << 25


def small_schema(table: str) -> pa.Schema:
    """Return the columns of a small table as it is stored, with the id."""
    return SCHEMAS[table].insert(0, ID_FIELD)


def table_folders(store: Store) -> list[str]:
    """Return the folders of the lake's rate groups, and then those of the small tables."""
    groups = [name for name in store.names(SIGNALS) if layout.is_group(name)]
    return [*map(layout.group_folder, groups), *SCHEMAS]


def table_rows(location: Location, format: str) -> ParquetRows | FeatherRows:
    """Open a table of a lake for reading. Whatever goes wrong with it is a LakeError."""
    if format == "parquet":
        return ParquetRows(location, LakeError)
    return FeatherRows(location, LakeError)


def column_index(rows: Rows, name: str) -> int:
    """Return the index of a column. It is an error if the table has none or several so named."""
    index = int(rows.schema.get_field_index(name))
    if index < 0:
        raise LakeError(f"{rows.name} needs one column {name!r}. Write the table with it.")
    return index


def read_catalogue(
    store: Store, name: str, id: str, format: str, with_extras: bool = False
) -> pa.Table:
    """Read a recording's small table, such as "channels", and cast it to our schema for it.

    With `with_extras`, the columns that another tool has added follow ours.
    """
    rows = table_rows(store.at(layout.table_path(name, id, format)), format)
    table = rows.read_all()
    columns = []
    schema = small_schema(name)
    with rows.reporting_errors():
        for field in schema:
            if field.name not in table.column_names and field.name not in _REQUIRED_COLUMNS:
                columns.append(pa.nulls(len(table), field.type))
                continue
            column = table.column(column_index(rows, field.name))
            columns.append(column if column.type == field.type else column.cast(field.type))
    extras = []
    if with_extras:
        extras = [field for field in table.schema if field.name not in schema.names]
    columns += [table.column(field.name) for field in extras]
    return pa.Table.from_arrays(columns, schema=pa.schema([*schema, *extras]))


def read_attributes(store: Store, id: str, document: Document) -> Attributes:
    """Read the attributes of a recording. Its channels have their stored labels."""
    names = [name for name in OPTIONAL_TABLES if name in document.table_checksums]
    tables = {name: read_catalogue(store, name, id, document.format) for name in names}
    return attributes_from(tables)


class StoredGroup(NamedTuple):
    """A table with a `time` column, and signals of one group under their column names."""

    group: RateGroup
    rows: Rows
    names: list[str]

    def times(self) -> Iterator[NDArray[np.float64]]:
        """Yield the `time` column in chunks."""
        for (column,) in self.rows.chunks([column_index(self.rows, "time")]):
            with self.rows.reporting_errors():
                yield arrays.to_numpy(column).astype(np.float64, copy=False)

    def is_on(self, timeline: Timeline) -> bool:
        """Tell whether the rows have exactly the sample times of a timeline, in order."""
        samples_per_record = self.group.samples_per_record
        if len(self.rows) != timeline.sample_count(samples_per_record):
            return False
        start = 0
        for (column,) in self.rows.chunks([column_index(self.rows, "time")], _TIME_CHUNK_ROWS):
            stop = start + len(column)
            expected = timeline.times_of_rows(samples_per_record, start, stop)
            if not is_numeric(column.type) or not np.array_equal(arrays.to_numpy(column), expected):
                return False
            start = stop
        return True


class _Pivoted(Rows):
    """Shows a long table that we wrote as a wide one: `time`, then a column for each signal.

    Each part of the long table has one run of rows for each signal, in the order of `names`.
    `part_sizes` gives the length of those runs in each part.
    """

    def __init__(self, long: Rows, names: Sequence[str], part_sizes: list[int]) -> None:
        self.name = long.name
        self.error = long.error
        self._long = long
        self._names = ["time", *names]
        self._sizes = part_sizes

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema(dict.fromkeys(self._names, pa.float64()))

    @property
    def part_sizes(self) -> list[int]:
        return self._sizes

    def _parts(self, columns: Sequence[int]) -> PartReader:
        read_times = self._long.reader([column_index(self._long, "time")])
        read_values = self._long.reader([column_index(self._long, "value")])
        signal_count = len(self._names) - 1
        part_starts = [0, *accumulate(size * signal_count for size in self._sizes)]

        def read(part: int) -> pa.Table:
            size = self._sizes[part]
            found: list[pa.ChunkedArray] = []
            for column in columns:
                if column == 0:
                    # All signals have the same times, so the first one's are taken.
                    found += read_times(part_starts[part], part_starts[part] + size)
                else:
                    start = part_starts[part] + (column - 1) * size
                    found += read_values(start, start + size)
            return pa.Table.from_arrays(found, [self._names[column] for column in columns])

        return read


def _by_channel(group: RateGroup, rows: Rows, known: Sequence[str]) -> list[StoredGroup]:
    """Split a rewritten long table into one wide table for each channel.

    Each channel's rows must be in the order of time. The `known` channels come first.
    """
    import pyarrow.compute as pc

    indexes = [column_index(rows, name) for name in ("channel", "time", "value")]
    present = set()
    with rows.reporting_errors():
        for (channels,) in rows.chunks(indexes[:1]):
            present.update(channels.cast(pa.string()).unique().to_pylist())

    def batches_of(name: str, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for channels, times, values in rows.chunks(indexes):
            table = pa.table([times, values], schema.names)
            is_wanted = pc.equal(channels.cast(pa.string()), name)
            yield from table.filter(is_wanted).cast(schema).to_batches()

    def stored_channel(name: str) -> StoredGroup:
        schema = pa.schema({"time": pa.float64(), name: pa.float64()})
        stream = pa.RecordBatchReader.from_batches(schema, batches_of(name, schema))
        spooled = spool(rows.name, stream, in_memory=_SPOOL_BYTES // len(present))
        return StoredGroup(group, spooled, [name])

    added = sorted(present - {*known, None, *OWN_COLUMNS})
    return [stored_channel(name) for name in (*known, *added) if name in present]


def stored_groups(
    group: RateGroup, rows: Rows, names: list[str], is_long: bool, part_sizes: list[int] | None
) -> list[StoredGroup]:
    """Present a rate group's file as wide tables. Only a rewritten long file gives several.

    `names` are the signals' columns as written. `part_sizes` has the number of sample times that
    were written in each part, or is None if the file may have been rewritten.
    """
    if part_sizes is not None:
        if isinstance(rows, FeatherRows):
            batches_per_part = len(names) if is_long else 1
            rows.known_sizes = [size for size in part_sizes for _ in range(batches_per_part)]
        wide = _Pivoted(rows, names, part_sizes) if is_long else rows
        return [StoredGroup(group, wide, names)]
    if is_long:
        if not len(rows):
            return [StoredGroup(group, _Pivoted(rows, names, []), names)]
        return _by_channel(group, rows, names)
    signal_names = []
    for field in rows.schema:
        if is_numeric(field.type):
            if names_a_signal(field.name):
                signal_names.append(field.name)
        elif field.name in names:
            raise LakeError(
                f"{rows.name}: the signal {field.name!r} holds {field.type}, not numbers."
            )
    return [StoredGroup(group, rows, signal_names)]
