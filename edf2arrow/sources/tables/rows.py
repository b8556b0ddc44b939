"""Tables whose rows can be read by number, one part (a row group or a batch) at a time."""

import weakref
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import accumulate, chain
from typing import Any

import pyarrow as pa

from edf2arrow.errors import Edf2ArrowError, TableError
from edf2arrow.storage.locations import FileState, Location

PartReader = Callable[[int], pa.Table]


class Rows(ABC):
    name: str
    # What a failure to read is reported as.
    error: type[Edf2ArrowError] = TableError

    @property
    @abstractmethod
    def schema(self) -> pa.Schema: ...

    @property
    @abstractmethod
    def part_sizes(self) -> list[int]: ...

    @abstractmethod
    def _parts(self, columns: Sequence[int]) -> PartReader:
        """A function that reads these columns of one part. `columns` are ascending indexes."""

    def __len__(self) -> int:
        return sum(self.part_sizes)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Raise a failure to read as `self.error`, with the table's name."""
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            reason = "it is missing" if isinstance(error, FileNotFoundError) else str(error)[:300]
            raise self.error(
                f"{self.name} cannot be read: {reason.strip().rstrip('.')}."
            ) from error

    def reader(self, columns: Sequence[int]) -> Callable[[int, int], list[pa.ChunkedArray]]:
        """A function that reads these columns, by index, of the rows `start` to `stop`.

        It caches the last part that it read.
        """
        ordered, edges = sorted(set(columns)), [0, *accumulate(self.part_sizes)]
        places = {column: place for place, column in enumerate(ordered)}
        with self.reporting():
            read_part = self._parts(ordered)
        cached: dict[int, pa.Table] = {}

        def read(start: int, stop: int) -> list[pa.ChunkedArray]:
            pieces = []
            while start < stop:
                part = bisect_right(edges, start) - 1
                if part not in cached:
                    cached.clear()
                    with self.reporting():
                        cached[part] = read_part(part)
                pieces.append(cached[part].slice(start - edges[part], stop - start))
                start = edges[part + 1]
            if not pieces:
                return [pa.chunked_array([], self.schema.field(column).type) for column in columns]
            table = pieces[0] if len(pieces) == 1 else pa.concat_tables(pieces)
            return [table.column(places[column]) for column in columns]

        return read

    def chunks(
        self, columns: Sequence[int], rows: int = 1 << 20
    ) -> Iterator[list[pa.ChunkedArray]]:
        read, count = self.reader(columns), len(self)
        return (read(start, min(start + rows, count)) for start in range(0, count, rows))

    def read_all(self) -> pa.Table:
        return pa.Table.from_arrays(
            self.reader(range(len(self.schema)))(0, len(self)), schema=self.schema
        )


class MemoryRows(Rows):
    def __init__(self, name: str, table: pa.Table) -> None:
        self.name, self._table = name, table

    @property
    def schema(self) -> pa.Schema:
        return self._table.schema

    @property
    def part_sizes(self) -> list[int]:
        return [len(self._table)]

    def _parts(self, columns: Sequence[int]) -> PartReader:
        return lambda _: self._table.select(columns)


class _FileRows(Rows):
    @property
    def creator(self) -> str:
        """The program that wrote the file, if it says."""
        return ""

    def __init__(self, location: Location, error: type[Edf2ArrowError] = TableError) -> None:
        self.name, self._location, self.error = location.shown, location, error

    @cached_property
    def _state(self) -> FileState:
        with self.reporting():
            if (state := self._location.state()) is None:
                raise FileNotFoundError
        return state

    @property
    def size(self) -> int:
        return self._state.size

    def _open(self) -> pa.NativeFile:
        state, file = self._state, self._location.open()
        if self._location.state() != state:
            raise self.error(f"{self.name} was replaced while it was in use. Open it again.")
        return file


class ParquetRows(_FileRows):
    @cached_property
    def _footer(self) -> tuple[pa.Schema, Any, list[int]]:
        from pyarrow import parquet

        with self.reporting(), self._open() as file:
            reader = parquet.ParquetFile(file)
            footer = reader.metadata
            sizes = [footer.row_group(part).num_rows for part in range(footer.num_row_groups)]
            return reader.schema_arrow, footer, sizes

    @property
    def schema(self) -> pa.Schema:
        return self._footer[0]

    @property
    def part_sizes(self) -> list[int]:
        return self._footer[2]

    def ranges(self, column: str) -> list[tuple[float, float] | None]:
        """The least and the greatest number in each part, where the statistics have them."""
        footer, place = self._footer[1], self.schema.get_field_index(column)
        flat = footer.num_columns == len(self.schema)
        if place < 0 or not flat or not pa.types.is_floating(self.schema.types[place]):
            return [None] * footer.num_row_groups
        found = (footer.row_group(n).column(place).statistics for n in range(footer.num_row_groups))
        return [(each.min, each.max) if each and each.has_min_max else None for each in found]

    @property
    def creator(self) -> str:
        return str(self._footer[1].created_by)

    def _parts(self, columns: Sequence[int]) -> PartReader:
        from pyarrow import parquet

        if any(pa.types.is_nested(kind) for kind in self.schema.types):
            raise self.error(f"{self.name} has nested columns. Give a flat table.")
        file = parquet.ParquetFile(
            self._open(),
            metadata=self._footer[1],
            pre_buffer=self._location.filesystem is not None,
            page_checksum_verification=True,
        )
        # By index, since pyarrow reads a dot in a name as a path.
        return lambda part: file.reader.read_row_group(part, column_indices=list(columns))


class FeatherRows(_FileRows):
    """`known_sizes` spares reading a column of every batch to count its rows."""

    known_sizes: list[int] | None = None

    @cached_property
    def schema(self) -> pa.Schema:
        with self.reporting(), self._open() as file:
            return pa.ipc.open_file(file).schema

    @cached_property
    def part_sizes(self) -> list[int]:
        with self.reporting():
            file = self._reader([0])
            if self.known_sizes is not None and len(self.known_sizes) == file.num_record_batches:
                return self.known_sizes
            return [len(file.get_batch(part)) for part in range(file.num_record_batches)]

    def _reader(self, columns: Sequence[int]) -> pa.ipc.RecordBatchFileReader:
        return pa.ipc.open_file(
            self._open(), options=pa.ipc.IpcReadOptions(included_fields=list(columns))
        )

    def _parts(self, columns: Sequence[int]) -> PartReader:
        file = self._reader(columns)

        def read(part: int) -> pa.Table:
            batch = file.get_batch(part)
            batch.validate(full=True)
            if len(batch) != self.part_sizes[part]:
                raise self.error(f"{self.name} changed while it was read.")
            return pa.Table.from_batches([batch])

        return read


def spool(name: str, stream: pa.RecordBatchReader, in_memory: int = 1 << 25) -> Rows:
    """A stream that can be read only once, kept in memory if small and else on disk."""
    import shutil
    import tempfile

    batches, size = [], 0
    try:
        for batch in stream:
            batches.append(batch)
            if (size := size + batch.nbytes) > in_memory:
                break
        else:
            return MemoryRows(name, pa.Table.from_batches(batches, stream.schema))
        folder = tempfile.mkdtemp(prefix="edf2arrow-")
        rows = FeatherRows(Location(None, f"{folder}/rows", name))
        weakref.finalize(rows, shutil.rmtree, folder, ignore_errors=True)
        rows.known_sizes = []
        with pa.ipc.new_file(f"{folder}/rows", stream.schema) as file:
            for batch in chain(batches, stream):
                file.write_batch(batch)
                rows.known_sizes.append(len(batch))
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"{name} cannot be read: {error}") from error
    return rows
