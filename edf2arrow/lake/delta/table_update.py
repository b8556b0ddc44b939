"""Brings one table's log in line with the metadata documents of some recordings.

A table of signals lists the recordings' own files. A small table lists merged copies of them,
which never change, so that a query opens few files and a recording is swapped in one commit.
"""

import re
import secrets
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import NamedTuple
from urllib.parse import quote

import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD
from edf2arrow.errors import LakeError, warn
from edf2arrow.lake.delta import table_log
from edf2arrow.lake.delta.table_log import DamagedLogError, TableLog, columns_in, ids_in, rows_in
from edf2arrow.lake.format import documents, layout
from edf2arrow.lake.format.document import DamagedError
from edf2arrow.lake.read.stored_groups import SCHEMAS, small_schema, table_rows
from edf2arrow.model.metadata import Json
from edf2arrow.storage.lake_folders import DELTA_MERGED
from edf2arrow.storage.stores import Store

# Delta allows no hidden folder. The underscore hides the file itself from pyarrow and Spark.
_MERGED_NAME = re.compile(r"\.?_[0-9a-f]{16}\.parquet(\.part)?")
# A merged copy is full at either of these, which bounds what one change rewrites.
MAX_RECORDINGS = 1000
MAX_ROWS = 250_000
_SAFE_NAME = re.compile("[a-z][a-z0-9_]*")


class ListedFile(NamedTuple):
    """What a document says of one table. Only signals have `rows`, and only others a `checksum`."""

    size: int
    rows: int
    checksum: str | None


def file_path(table: str, id: str) -> str:
    return layout.table_path(table, id, "parquet")


def listed_files(store: Store, id: str) -> dict[str, ListedFile]:
    """Return a recording's files by their table's folder. Without a sound document it has none."""
    try:
        document = documents.load(store, id)
    except DamagedError:
        return {}
    if document is None or document.recording_id != id:
        return {}
    found = {}
    for table, checksum in document.table_checksums.items():
        if size := document.files.get(file_path(table, id)):
            found[table] = ListedFile(size, 0, checksum)
    for name, group in document.groups.items():
        table = layout.group_folder(name)
        rows = sum(group.row_counts)
        if document.layout == "long":
            rows *= len(group.checksums)
        if size := document.files.get(file_path(table, id)):
            found[table] = ListedFile(size, rows, None)
    return found


def read_small(store: Store, table: str, path: str) -> pa.Table:
    """Read a small table or a merged copy, without any columns that another tool has added."""
    schema = small_schema(table)
    rows = table_rows(store.at(path), "parquet").read_all()
    try:
        return rows.select(schema.names).cast(schema)
    except (KeyError, pa.ArrowException):
        raise LakeError(f"{store.at(path).shown} lacks some of its columns.") from None


def _is_full(recordings: int, rows: int) -> bool:
    return recordings >= MAX_RECORDINGS or rows >= MAX_ROWS


class LogUpdate:
    """This brings the Delta logs up to date with the lake's files.

    The recordings in `left_out` count as having no files.
    """

    def __init__(self, store: Store, renew: Callable[[], None], left_out: Collection[str]) -> None:
        self._store = store
        self._renew = renew
        self._left_out = left_out
        self._listed: dict[str, dict[str, ListedFile]] = {}

    def files_of(self, id: str) -> Mapping[str, ListedFile]:
        self._renew()
        if id not in self._listed:
            self._listed[id] = {} if id in self._left_out else listed_files(self._store, id)
        return self._listed[id]

    def _ids_with_files(self, table: str) -> set[str]:
        owners = (layout.owner(f"{table}/{name}") for name in self._store.names(table))
        return set(filter(None, owners))

    def apply(self, table: str, ids: Collection[str] | None, *, forget: bool) -> None:
        """Update the table for these recordings, or for all. `forget` also erases its history.

        A log that is missing or damaged is made anew, for all recordings.
        """
        log = TableLog(self._store, table)
        try:
            self._apply(log, ids, forget)
        except DamagedLogError:
            log.delete()
            self._apply(log, None, forget)

    def _apply(self, log: TableLog, ids: Collection[str] | None, forget: bool) -> None:
        is_whole = ids is None or log.version < 0
        if ids is None or is_whole:
            ids = self._ids_with_files(log.table).union(*map(ids_in, log.files.values()))
        present = sorted(id for id in ids if log.table in self.files_of(id))
        if log.table in SCHEMAS:
            columns = table_log.column_types(small_schema(log.table))
            self._update_copies(log, set(ids), present, columns, forget)
        else:
            self._update_signals(log, ids, present, is_whole, forget)
        if not forget or log.version < 0:
            return
        self._renew()
        if log.table not in SCHEMAS:
            # The name of a channel or of a rate group may be a trace of a recording too.
            columns = {}
            for add in log.files.values():
                columns |= columns_in(add)
        if columns:
            log.forget_history(columns)
        else:
            log.delete()
            self._store.prune(log.table)

    def _update_signals(
        self, log: TableLog, ids: Collection[str], present: list[str], is_whole: bool, forget: bool
    ) -> None:
        """Commit the files of the `present` recordings, and take out those of the other `ids`."""
        columns = {} if is_whole else log.columns
        added = []
        for id in present:
            file = self.files_of(id)[log.table]
            try:
                own = self._signal_columns(file_path(log.table, id), file.size, columns)
            except LakeError as error:
                self._leave_out(error)
                continue
            columns |= own
            added.append(table_log.add_action(f"{id}.parquet", file.size, file.rows, [id], own))
        removed = []
        # Only now is the list of files needed, since a writer withdraws the files it replaces.
        if is_whole or forget:
            removed = [path for id in ids if (path := quote(f"{id}.parquet")) in log.files]
        if added or removed:
            self._renew()
            log.commit(added, removed, columns or None)

    def _signal_columns(self, path: str, size: int, known: Mapping[str, str]) -> dict[str, str]:
        """Return the types of a file's columns, and check that they can join the `known` ones."""
        location = self._store.at(path)
        state = location.state()
        if not state or state.size != size:
            raise LakeError(f"{location.shown} is missing, or was changed.")
        own = table_log.column_types(table_rows(location, "parquet").schema)
        for name, kind in own.items():
            if not _SAFE_NAME.fullmatch(name) or known.get(name, kind) != kind:
                raise LakeError(f"The name or type of {name!r} in {location.shown} does not fit.")
        return own

    def _leave_out(self, error: LakeError) -> None:
        """Warn of a file that cannot be listed. A store that fails must be asked again later."""
        if self._store.has_slow_requests and isinstance(error.__cause__, OSError):
            raise error
        warn(f"Left out of the Delta log: {error}")

    def _update_copies(
        self, log: TableLog, ids: set[str], present: list[str], columns: Json, forget: bool
    ) -> None:
        """Replace the merged copies that hold these ids. Those with room take in the new rows."""
        outdated = [add for add in log.files.values() if not ids.isdisjoint(ids_in(add))]
        retired = list(outdated)
        for add in log.files.values():
            if present and add not in outdated and not _is_full(len(ids_in(add)), rows_in(add)):
                retired.append(add)
        added = list(self._merge(log.table, self._pieces(log.table, retired, ids, present)))
        if added or retired or log.version < 0:
            self._renew()
            log.commit(added, [add["path"] for add in retired], columns)
        kept = set(log.files)
        if not outdated and not forget:
            # These hold nothing that has to go, and a reader may be at work on them.
            kept.update(add["path"] for add in retired)
        folder = f"{log.table}/{DELTA_MERGED}"
        for name in filter(_MERGED_NAME.fullmatch, self._store.names(folder)):
            if f"{DELTA_MERGED}/{name}" not in kept:
                self._store.delete(f"{folder}/{name}")
        self._store.prune(folder)

    def _pieces(
        self, table: str, retired: list[Json], ids: set[str], present: list[str]
    ) -> Iterator[tuple[list[str], pa.Table]]:
        """Yield ids with their rows: first what stays of the retired copies, then the new ones."""
        for add in retired:
            self._renew()
            if staying := [id for id in ids_in(add) if id not in ids]:
                try:
                    rows = read_small(self._store, table, f"{table}/{add['path']}")
                except LakeError as error:
                    raise DamagedLogError(str(error)) from None
                if len(staying) < len(ids_in(add)):
                    import pyarrow.compute as pc

                    rows = rows.filter(pc.is_in(rows[ID_FIELD.name], pa.array(staying)))
                yield staying, rows
        for id in present:
            self._renew()
            try:
                rows = read_small(self._store, table, file_path(table, id))
            except LakeError as error:
                self._leave_out(error)
                continue
            if len(rows):
                yield [id], rows

    def _merge(self, table: str, pieces: Iterable[tuple[list[str], pa.Table]]) -> Iterator[Json]:
        """Write the pieces into merged copies, and yield the `add` action of each."""
        ids: list[str] = []
        tables: list[pa.Table] = []
        for piece_ids, rows in pieces:
            ids += piece_ids
            tables.append(rows)
            if _is_full(len(ids), sum(map(len, tables))):
                yield self._write_copy(table, ids, pa.concat_tables(tables))
                ids = []
                tables = []
        if ids:
            yield self._write_copy(table, ids, pa.concat_tables(tables))

    def _write_copy(self, table: str, ids: list[str], rows: pa.Table) -> Json:
        path = f"{DELTA_MERGED}/_{secrets.token_hex(8)}.parquet"
        content = table_log.parquet_bytes(rows)
        self._store.put(f"{table}/{path}", content)
        self._store.sync(f"{table}/{DELTA_MERGED}")
        return table_log.add_action(path, len(content), len(rows), ids, {})
