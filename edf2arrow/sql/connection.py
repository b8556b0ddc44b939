"""Running one query on a DuckDB connection of its own."""

import re
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from edf2arrow.batch.recording_set import RecordingSet
from edf2arrow.errors import Edf2ArrowError, OptionError, QueryError, require
from edf2arrow.sql import during
from edf2arrow.sql.during_call import joins_by_range, only_call
from edf2arrow.sql.parsed_query import ViewRequirements, required_views
from edf2arrow.sql.relations import sql_key
from edf2arrow.sql.views import Views
from edf2arrow.sql.written_files import GuardedQuery
from edf2arrow.text import abbreviate
from edf2arrow.urls import redact

_BATCH_ROWS = 1 << 17


def _register(connection: Any, views: Views, tables: Mapping[str, Any]) -> None:
    """Make the user's own tables available to the query, under their names."""
    import duckdb

    for name, table in tables.items():
        key = name.lower() if isinstance(name, str) else None
        if key is None or views.is_released(key):
            raise OptionError(f"A table cannot be named {name!r}. Choose a name that no view has.")
        try:
            connection.register(name, table)
        except duckdb.Error:
            raise OptionError(
                f"The table {name!r} is a {type(table).__name__}. Give a pandas or Polars "
                "DataFrame, or an Arrow table."
            ) from None


def _check_unchanged(recordings: RecordingSet) -> None:
    """Raise if a recording was replaced or removed while the query read it."""
    if changed := recordings.changed():
        raise QueryError(
            f"{recordings.name}: {abbreviate(list(map(repr, changed)))} was being replaced or "
            "removed while the query read it. Run the query again."
        ) from None


@contextmanager
def _behind_the_users_names(connection: Any, is_needed: bool) -> Iterator[None]:
    """Create the block's views and macros where those that the query creates will hide them."""
    if not is_needed:
        yield
        return
    connection.execute("create schema if not exists edf2arrow; set search_path = 'edf2arrow,main'")
    yield
    connection.execute("set search_path = 'main,edf2arrow'")


def _make_views(
    connection: Any,
    views: Views,
    recordings: RecordingSet,
    text: str,
    parameters: Any,
    given: Collection[str],
) -> None:
    """Create the views that a query reads, or all of them if that cannot be told, and `during`.

    `given` are the names of the user's tables, which hide the views of those names.
    """
    required = required_views(connection, text, parameters)
    if required is None:
        required = dict.fromkeys(views.names, ViewRequirements())
    may_create = bool(re.search(r"(?i)\b(create|alter|import)", text))
    has_during = bool(re.search(r"(?i)\bduring\b", text))
    call = only_call(connection, text, parameters) if has_during else None
    signal_views = [name for name in required if name == "samples" or name.startswith("signals_")]
    signal_views = [name for name in signal_views if name in views.names]
    if call and call.signals not in signal_views:
        call = None
    for view, requirements in required.items():
        if view in given or (call and view == call.signals):
            continue
        is_new = may_create and view in views.names and not views.is_released(view)
        with _behind_the_users_names(connection, is_new):
            views.make(view, requirements)
        if has_during and view in signal_views:
            during.mark_as_large(connection, views, view)
    if has_during:
        with _behind_the_users_names(connection, may_create):
            during.define(connection)
            if call:
                during.prepare_call(connection, views, recordings, call, required[call.signals])
    elif signal_views and joins_by_range(connection, text):
        for view in signal_views:
            during.hint(connection, views, recordings, view, required[view].chosen(recordings.ids))


def _failure_message(error: Exception, views: Views, query: GuardedQuery, text: str) -> str:
    """Explain why the query `text` failed, without scratch paths, tracebacks or secrets."""
    import duckdb

    failures = views.relations.failures
    cause = failures[0] if failures else error
    message = str(cause).partition(". Detail: Python exception")[0].strip()
    message = query.with_real_names(message)
    if redact(text) != text:
        # DuckDB's excerpt may begin in the middle of a URL's secret.
        message = message.partition("\n\nLINE ")[0]
    if isinstance(error, duckdb.CatalogException) and "Table with name" in message:
        message = f"{message.splitlines()[0]} The views are {', '.join(views.names)}."
    elif isinstance(error, duckdb.BinderException) and re.search(r"(?i)\bduring\s*\(", text):
        message += (
            "\n`during` takes two names: that of a signal view or `samples`, and that of a view, "
            "CTE or table with recording_id, onset and duration."
        )
    return message


@contextmanager
def run_query(
    recordings: RecordingSet,
    text: str,
    parameters: Any = None,
    tables: Mapping[str, Any] | None = None,
) -> Iterator[pa.RecordBatchReader]:
    """Run a query, and yield its result as a stream that can be read until the block ends."""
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
        views = Views(connection, recordings)
        query = GuardedQuery(connection, recordings, text)
        try:
            connection.execute("set parquet_metadata_cache = true; set enable_progress_bar = false")
            _register(connection, views, tables or {})
            given = set(map(sql_key, tables or ()))
            _make_views(connection, views, recordings, text, parameters, given)
            result = query.run(parameters) if text.strip() else None
            if result is None:
                yield pa.table({}).to_reader()
            elif isinstance(result, pa.Table):
                yield result.to_reader(_BATCH_ROWS)
            else:
                yield result.to_arrow_reader(_BATCH_ROWS)
        except BrokenPipeError:
            raise
        except Edf2ArrowError:
            _check_unchanged(recordings)
            raise
        except (duckdb.Error, pa.ArrowException, OSError) as error:
            _check_unchanged(recordings)
            message = _failure_message(error, views, query, text)
            raise QueryError(f"The query failed. {message}") from None
        _check_unchanged(recordings)
