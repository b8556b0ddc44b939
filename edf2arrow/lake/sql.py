"""SQL over a lake, on DuckDB. Only the views that a query names are made."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from edf2arrow.errors import QueryError, require
from edf2arrow.lake import layout
from edf2arrow.lake.datasets import TableFile, Tables, unify
from edf2arrow.recording.naming import OWN_COLUMNS

_SAMPLE_COLUMNS = "recording_id, channel, time, value"
_NO_SAMPLES = (
    "select '' as recording_id, '' as channel, 0::double as time, 0::double as value limit 0"
)


def _text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _name(value: str) -> str:
    return '"' + value.replace('"', '""') + '"'


def view_name(group: str) -> str:
    return f"signals_{group.replace('.', '_')}"


def _union(selects: Sequence[str], how: str = "union all") -> str:
    """Balanced, since DuckDB limits how deeply a query nests."""
    if len(selects) == 1:
        return selects[0]
    half = len(selects) // 2
    return f"({_union(selects[:half], how)}) {how} ({_union(selects[half:], how)})"


class _Views:
    def __init__(self, connection: Any, tables: Tables) -> None:
        self._connection, self._tables = connection, tables
        self._groups = {view_name(group): group for group in tables.groups()}
        self.names = [*layout.CATALOGUE, *self._groups, "samples"]
        self._made: set[str] = set()

    def make(self, view: str) -> None:
        if view not in self._made:
            select = self._samples() if view == "samples" else self._table(view)
            self._connection.execute(f"create view {_name(view)} as {select}")
            self._made.add(view)

    def _table(self, view: str) -> str:
        tables, name = self._tables, self._groups.get(view, view)
        files = tables.files(name)
        if files and tables.format == "parquet" and tables.store.root.filesystem is None:
            # DuckDB reads every path as a pattern.
            paths = [_text(re.sub(r"[*?\[]", r"[\g<0>]", file.location.path)) for file in files]
            options = "union_by_name=true, hive_partitioning=false"
            return f"from read_parquet([{', '.join(paths)}], {options})"
        datasets = [tables.unified(name)] if name in layout.CATALOGUE else self._by_spelling(files)
        for number, dataset in enumerate(datasets):
            self._connection.register(f"_{view}_{number}", dataset)
        return _union(
            [f"from {_name(f'_{view}_{n}')}" for n in range(len(datasets))], "union all by name"
        )

    def _by_spelling(self, files: Sequence[TableFile]) -> list[Any]:
        """SQL takes `EEG` and `eeg` for one column and Arrow for two, so they are kept apart."""
        sets: list[tuple[dict[str, str], list[TableFile], list[pa.Schema]]] = []
        for file, schema in zip(files, self._tables.schemas(files), strict=True):
            names = {name.lower(): name for name in schema.names}
            fitting = (s for s in sets if all(s[0].get(k, v) == v for k, v in names.items()))
            if (chosen := next(fitting, None)) is None:
                sets.append(chosen := ({}, [], []))
            chosen[0].update(names)
            chosen[1].append(file)
            chosen[2].append(schema)
        return [
            self._tables.dataset(held, unify(self._tables.store, found)) for _, held, found in sets
        ]

    def _samples(self) -> str:
        self._tables.check_alike([file.id for file in self._tables.files("recordings")])
        selects = []
        for view in self._groups:
            self.make(view)
            if self._tables.layout == "long":
                selects.append(
                    f"select {_SAMPLE_COLUMNS} from {_name(view)} where value is not null"
                )
                continue
            selects += [
                f"select recording_id, {_text(column)} as channel, time, t.{_name(column)}::double "
                f"as value from {_name(view)} t where t.{_name(column)} is not null"
                for column in self._connection.view(view).columns
                if column not in OWN_COLUMNS and not column.startswith("__index_level_")
            ]
        return _union(selects or [_NO_SAMPLES])


@contextmanager
def query(tables: Tables, text: str, parameters: Any = None) -> Iterator[pa.RecordBatchReader]:
    """The result as a stream, for as long as the block lasts."""
    require("duckdb", "sql")
    import duckdb

    config: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "python_enable_replacements": False,
    }
    with (
        tempfile.TemporaryDirectory(prefix="edf2arrow-") as scratch,
        duckdb.connect(config=config | {"temp_directory": scratch}) as connection,
    ):
        views = _Views(connection, tables)
        try:
            connection.execute("set parquet_metadata_cache = true; set enable_progress_bar = false")
            words = set(re.findall(r"\w+", text.lower()))
            asks_for_all = words & {"show", "information_schema", "duckdb_views", "duckdb_columns"}
            for view in views.names:
                if asks_for_all or view in words:
                    views.make(view)
            result = connection.sql(text, params=parameters) if text.strip() else None
            if result is None:
                yield pa.table({}).to_reader()
            else:
                yield (getattr(result, "to_arrow_reader", None) or result.fetch_arrow_reader)(
                    1 << 17
                )
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            message = str(error).strip()
            if isinstance(error, duckdb.CatalogException) and "Table with name" in message:
                message = f"{message.splitlines()[0]} The views are {', '.join(views.names)}."
            raise QueryError(f"The query failed. {message}") from None
