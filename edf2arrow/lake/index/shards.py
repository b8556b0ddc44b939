"""The index's files, each with a row for up to a thousand recordings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD
from edf2arrow.errors import LakeError
from edf2arrow.lake.index.index_entry import SCHEMA, IndexedFacts, empty_lists
from edf2arrow.model import arrays
from edf2arrow.storage.lake_folders import METADATA, OPTIONAL_TABLES
from edf2arrow.storage.locations import FileState
from edf2arrow.storage.stores import Store

INDEX = f"{METADATA}/_index"
# Only a file with such a name is ever replaced or deleted there.
SHARD_NAME = re.compile(r"edf2arrow-index-(\d{6})\.parquet")
# A remote shard up to this size is fetched in one request.
_FETCHED_WHOLE = 1 << 22
# Release 0.2.0 knew no attributes.
_OLD_SCHEMA = pa.schema([field for field in SCHEMA if field.name not in OPTIONAL_TABLES])


class DamagedShardError(LakeError):
    """A file of the index cannot be read, or is no longer the one that was opened."""


class ReplacedShardError(DamagedShardError):
    """A writer has renewed it, which is no cause for a warning."""


def shard_name(number: int) -> str:
    return f"edf2arrow-index-{number:06}.parquet"


def _flatten(lists: pa.ChunkedArray) -> tuple[Any, pa.StructArray]:
    """Flatten a column of lists. Return the row number that each item came from, and the items."""
    column = lists.combine_chunks()
    counts = np.diff(arrays.to_numpy(column.offsets))
    return np.repeat(np.arange(len(column)), counts), column.flatten()


class Shard:
    """A shard is one file of the index.

    Its ids and the states of their files are read at once, and its other columns on demand.
    """

    def __init__(self, store: Store, name: str, state: FileState) -> None:
        self.name = name
        self.state = state
        self.path = f"{INDEX}/{name}"
        self._location = store.at(self.path)
        fetch_whole = store.has_slow_requests and state.size <= _FETCHED_WHOLE
        self._content = store.read(self.path) if fetch_whole else None
        self._pre_buffer = store.has_slow_requests and not self._content
        self._keys = self._read([ID_FIELD.name, "files"])
        self.ids: list[str] = self._keys[0].to_pylist()

    def _read(self, columns: Sequence[str]) -> pa.Table:
        """Read and validate some columns. Any fault is a DamagedShardError."""
        from pyarrow import parquet

        try:
            with pa.BufferReader(self._content) if self._content else self._location.open() as file:
                reader = parquet.ParquetFile(
                    file, pre_buffer=self._pre_buffer, page_checksum_verification=True
                )
                schema = reader.schema_arrow
                if schema not in (SCHEMA, _OLD_SCHEMA):
                    raise ValueError("it has other columns")
                present = [name for name in columns if name in schema.names]
                table = reader.read(present, use_threads=False).combine_chunks()
                table.validate()
                if len(table) != reader.metadata.num_rows:
                    raise ValueError("it lacks rows")
                for name in columns:
                    if name not in present:
                        table = table.append_column(name, empty_lists(name, len(table)))
                return table
        except (pa.ArrowException, OSError, ValueError) as error:
            raise DamagedShardError(f"{self._location.shown} cannot be read: {error}") from None

    def read(self, columns: Sequence[str]) -> pa.Table:
        """Read some columns, and check that the file still has the rows that `ids` names."""
        keys = self._keys.column_names
        table = self._read(list(dict.fromkeys([*keys, *columns])))
        if not table.select(keys).equals(self._keys):
            raise ReplacedShardError(f"{self._location.shown} was replaced while it was in use")
        return table.select(list(columns))

    @cached_property
    def _states(self) -> dict[str, tuple[list[int], list[int], list[int]]]:
        """Map each folder to the rows that have a file there, and the files' sizes and mtimes."""
        rows, files = _flatten(self._keys["files"])
        folders = files.field("folder").dictionary_encode()
        folder_numbers = arrays.to_numpy(folders.indices)
        sizes = arrays.to_numpy(files.field("size"))
        mtimes = arrays.to_numpy(files.field("modified_ns"))
        states = {}
        for number, folder in enumerate(folders.dictionary.to_pylist()):
            mask = folder_numbers == number
            states[folder] = (rows[mask].tolist(), sizes[mask].tolist(), mtimes[mask].tolist())
        return states

    @property
    def folders(self) -> list[str]:
        return list(self._states)

    def listed(self, folder: str) -> list[int]:
        """Return the rows that have a file in a folder."""
        rows, _, _ = self._states.get(folder, ([], [], []))
        return rows

    def matching(self, folder: str, states_by_id: Mapping[str, FileState]) -> Iterator[int]:
        """Yield the rows whose file in a folder has the size and mtime given for its id.

        A row without a recorded mtime never matches.
        """
        rows, sizes, mtimes = self._states.get(folder, ([], [], []))
        for row, size, mtime in zip(rows, sizes, mtimes, strict=True):
            if mtime and states_by_id.get(self.ids[row]) == (size, mtime):
                yield row

    @cached_property
    def facts(self) -> list[IndexedFacts]:
        """The facts of each row."""
        columns = [column.to_pylist() for column in self.read(IndexedFacts._fields).columns]
        return list(map(IndexedFacts, *columns))

    @cached_property
    def signal_schemas(self) -> dict[tuple[int, str], bytes]:
        """The serialised schema of each signal table, keyed by row and rate group."""
        rows, signals = _flatten(self.read(["signals"])[0])
        # Most schemas are alike, so each distinct one becomes a Python object only once.
        encoded = signals.field("arrow_schema").dictionary_encode()
        distinct = encoded.dictionary.to_pylist()
        schemas = [distinct[number] for number in encoded.indices.to_pylist()]
        keys = zip(rows.tolist(), signals.field("rate_group").to_pylist(), strict=True)
        return dict(zip(keys, schemas, strict=True))

    def copied(self, lists: pa.ChunkedArray, rows: Sequence[int]) -> pa.Table:
        """Unpack some rows of a column of lists into a table with the id column."""
        chosen = arrays.from_numpy(np.array(rows, np.int64))
        owners, items = _flatten(lists.take(chosen))
        ids = self._keys[0].take(chosen).take(arrays.from_numpy(owners))
        return pa.Table.from_struct_array(items).add_column(0, ID_FIELD, ids)


class Shards:
    """The shards of an index, by file name: the `sound` ones, and the errors of the `damaged`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.sound: dict[str, Shard] = {}
        self.damaged: dict[str, str] = {}

    @property
    def ids(self) -> set[str]:
        return {id for shard in self.sound.values() for id in shard.ids}

    def refresh(self, listing: Mapping[str, FileState]) -> None:
        """Open the shards in a listing of the index's folder. Unchanged ones are not read again."""
        earlier = self.sound
        self.sound = {}
        self.damaged = {}
        for name in sorted(filter(SHARD_NAME.fullmatch, listing)):
            if name in earlier and earlier[name].state == listing[name]:
                self.sound[name] = earlier[name]
                continue
            try:
                self.sound[name] = Shard(self._store, name, listing[name])
            except DamagedShardError as error:
                self.damaged[name] = str(error)
