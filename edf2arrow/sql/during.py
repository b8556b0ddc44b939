"""The table macro `during`, which joins samples to the spans that hold them.

Its general form is plain SQL, and works in any statement: spans are cut into buckets of time, which
are joined by equality. If `during_call` can find the spans beforehand, only their recordings are
read, and a wide table needs no buckets: each span's rows are cut out by their times.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from edf2arrow.batch.recording_set import Period, RecordingSet, TableParts, names_a_signal
from edf2arrow.errors import warn
from edf2arrow.jobs.threads import default_threads
from edf2arrow.sql.during_call import DuringCall
from edf2arrow.sql.parsed_query import ViewRequirements
from edf2arrow.sql.relations import conformed, sql_key
from edf2arrow.sql.views import Views

_BATCH_ROWS = 1 << 18
# From this many rows on, a plain range join takes seconds.
_MANY_ROWS = 2_000_000
# Any bucket function that never falls gives the right rows, since the exact bounds are tested too.
# This one is constant before 0 and after the last onset, and its buckets widen until there are at
# most a few for each span. So no span costs memory by its length.
_BUCKET = "floor(least(greatest({}, 0), g._last) / g._width)::bigint"
_JOIN = f"""
    with _during_spans as materialized (
        select *, onset::double as _start, (onset + duration)::double as _stop
        from {{spans}} where _start < _stop
    ), _during_last as (
        select greatest(max(_start) filter (_start < 1e8), 0) as _last from _during_spans
    ), _during_grid as (
        select _last, greatest(5, (
            select sum(greatest(least(p._stop, l._last) - least(greatest(p._start, 0), l._last), 0))
                / (4 * count(*) + 100000) from _during_spans p, _during_last l
        )) as _width from _during_last
    )
    select s.* exclude (_bucket), p.* exclude (recording_id, _start, _stop, _bucket)
    from (
        select s.*, {_BUCKET.format("s.time")} as _bucket
        from query_table(signals) s, _during_grid g
    ) s join (
        select p.*, unnest(
            generate_series({_BUCKET.format("p._start")}, {_BUCKET.format("p._stop")})
        ) as _bucket from _during_spans p, _during_grid g
    ) p on s.recording_id = p.recording_id and s._bucket = p._bucket
        and s.time >= p._start and s.time < p._stop
"""


def define(connection: Any, body: str = _JOIN.format(spans="query_table(spans)")) -> None:
    """Create the macro, by default in its general form."""
    connection.execute(f"create or replace macro during(signals, spans) as table {body}")


def hint(
    connection: Any, views: Views, recordings: RecordingSet, view: str, ids: Sequence[str]
) -> None:
    """Name `during` in a warning, if these recordings have many rows in a signal view."""
    channels = views.relations.of_parts(recordings.small_table("channels", ids))
    lengths = views.relations.of_parts(recordings.small_table("recordings", ids))
    ((rows,),) = connection.execute(
        "select sum(samples_per_record * record_count) from ("
        f"select distinct recording_id, samples_per_record from ({channels}) "
        "where ? in ('samples', 'signals_' || replace(rate_group, '.', '_'))"
        f") join ({lengths}) using (recording_id)",
        [view],
    ).fetchall()
    if rows and rows >= _MANY_ROWS:
        warn(
            f"A join by a range of time compares each sample of {view} with each span of its "
            f"recording. `from during({view}, spans)` is much faster, where `spans` is a view or "
            "a CTE with recording_id, onset and duration."
        )


def _schema(connection: Any, table: str) -> pa.Schema:
    return connection.sql(f"from {table} limit 0").to_arrow_table().schema


def _as_large(views: Views, select: str, schema: pa.Schema) -> str:
    """Return SQL with the rows of `select`, which DuckDB's planner takes for very many.

    It takes an Arrow stream for one row, and would load all its samples into a join's hash table.
    The product that is added here has no rows, and ends as soon as that shows.
    """
    nothing = views.relations.of_parts(TableParts(schema, lambda: ()))
    return f"({select}) union all (select n.* from range(1000000000000), ({nothing}) n)"


def mark_as_large(connection: Any, views: Views, view: str) -> None:
    """Make sure that joins stream the rows of a signal view, and do not hold them in memory."""
    select = _as_large(views, f"from _{view}", _schema(connection, view))
    connection.execute(f"alter view {view} rename to _{view}; create view {view} as {select}")


class _SpannedPeriod(Period):
    """The period from the first span to the last, which overlaps only what some span touches."""

    starts: np.ndarray
    stops: np.ndarray

    def overlaps(self, first: float, last: float) -> bool:
        missed = (self.starts > last) | (self.stops < first)
        return super().overlaps(first, last) and not missed.all()


def _rows_in_spans(
    signals: pa.Table, period: _SpannedPeriod, spans: np.ndarray
) -> Iterator[pa.Table]:
    """Yield each span's rows of a part of a recording, with the span's number as `_span`."""
    times = signals["time"].to_numpy()
    if not (times[1:] >= times[:-1]).all():
        order = np.argsort(times, kind="stable")
        signals = signals.take(order)
        times = times[order]
    firsts = times.searchsorted(period.starts)
    counts = times.searchsorted(period.stops) - firsts
    # The result has each span's rows in turn. They begin and end at these rows of it.
    ends = counts.cumsum()
    begins = ends - counts
    shifts = firsts - begins
    for start in range(0, ends[-1], _BATCH_ROWS):
        stop = min(start + _BATCH_ROWS, ends[-1])
        sizes = ends.clip(start, stop) - begins.clip(start, stop)
        distinct_shifts = np.unique(shifts[sizes > 0])
        if len(distinct_shifts) == 1:
            rows = signals.slice(start + distinct_shifts[0], stop - start)
        else:
            rows = signals.take(np.arange(start, stop) + shifts.repeat(sizes))
        yield rows.append_column("_span", pa.array(spans.repeat(sizes)))


def _interleaved(streams: Iterator[Iterator[pa.Table]]) -> Iterator[pa.Table]:
    """Yield the tables of all streams, while threads read a few of them one table ahead."""
    threads = default_threads()
    with ThreadPoolExecutor(threads) as pool:
        pending = deque((s, pool.submit(next, s, None)) for s in islice(streams, threads + 1))
        while pending:
            stream, future = pending.popleft()
            table = future.result()
            following = next(streams, None) if table is None else stream
            if following is not None:
                pending.append((following, pool.submit(next, following, None)))
            if table is not None:
                yield table


def _stream(
    connection: Any,
    recordings: RecordingSet,
    group: str,
    required: ViewRequirements,
    schema: pa.Schema,
) -> TableParts:
    """Return these columns of the rows in each of `_found_spans`, and its number `_span`."""
    by_recording = connection.sql(
        "select recording_id::varchar, list(_span order by _span), list(_start order by _span), "
        "list(_stop order by _span) from (select recording_id, _span, "
        "onset::double as _start, (onset + duration)::double as _stop from _found_spans) "
        "where _start < _stop group by all order by 1"
    ).to_arrow_table()
    schemas = recordings.signal_schemas(group)
    keys = set(map(sql_key, schema.names))
    wanted = required.period

    def read_recording(row: int) -> Iterator[pa.Table]:
        id = by_recording[0][row].as_py()
        if id not in schemas or not required.allows("recording_id", id):
            return
        spans, starts, stops = (lists[row].values.to_numpy() for lists in by_recording.columns[1:])
        # SQL takes NaN for greater than any number.
        last = float(np.fmin(stops, np.inf).max())
        period = _SpannedPeriod(max(wanted.first, float(starts.min())), min(wanted.last, last))
        period.starts = starts
        period.stops = stops
        if period.first <= period.last:
            columns = [name for name in schemas[id].names if sql_key(name) in keys]
            for table in recordings.read_signals(group, id, columns, period):
                yield from _rows_in_spans(conformed(table, schema), period, spans)

    return TableParts(
        schema.append(pa.field("_span", pa.int64())),
        lambda: _interleaved(map(read_recording, range(len(by_recording)))),
    )


def prepare_call(
    connection: Any,
    views: Views,
    recordings: RecordingSet,
    call: DuringCall,
    required: ViewRequirements,
) -> None:
    """Find the spans of a query's one call, and make its signal view and a macro to suit them."""
    group = views.groups.get(call.signals)
    signal_names = {"channel", "time", "value"} if group is None else set()
    if group:
        for schema in {id(s): s for s in recordings.signal_schemas(group).values()}.values():
            signal_names.update(map(sql_key, schema.names))
    if not call.store_spans(connection, "_found_spans", signal_names):
        views.make(call.signals, required)
        mark_as_large(connection, views, call.signals)
        return
    span_names = map(sql_key, _schema(connection, "_found_spans").names)
    hidden = {name for name in signal_names.intersection(span_names) if names_a_signal(name)}
    if group and not recordings.is_long and (taken := sorted(filter(required.takes, hidden))):
        warn(
            f"In `during`, {taken[0]!r} is a signal of {call.signals}, and not the column of "
            f"{call.spans}. To use the latter, give it another name in a CTE."
        )
    found = connection.sql("select distinct recording_id::varchar from _found_spans").fetchall()
    has_spans = frozenset(id for (id,) in found).__contains__
    # The requirements are those of this call alone, since the query names the view only once.
    required = required._replace(uses=deepcopy(required.uses))
    for use in required.uses:
        use.tests.setdefault("recording_id", []).append(has_spans)
    views.make(call.signals, required)
    # An edited table may hold the rows of other recordings.
    if not group or recordings.is_long or recordings.rewritten([group]):
        mark_as_large(connection, views, call.signals)
        define(connection, _JOIN.format(spans="(select * exclude (_span) from _found_spans)"))
        return
    schema = _schema(connection, f"(select * exclude (recording_id) from {call.signals})")
    parts = _stream(connection, recordings, group, required, schema)
    rows = _as_large(views, views.relations.of_parts(parts), parts.schema)
    # DuckDB groups by the spans' columns faster if they come from a join than from the stream.
    define(
        connection,
        "select p.recording_id::varchar as recording_id, s.* exclude (_span), "
        f"p.* exclude (recording_id, _span) from ({rows}) s join _found_spans p using (_span)",
    )
