"""Events in a typed table, or in rows given in Python."""

from collections.abc import Iterable, Mapping

import pyarrow as pa

from edf2arrow.errors import TableError
from edf2arrow.sources.scoring.column_units import column_unit
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.event_columns import (
    NAME_COLUMNS_HINT,
    TIME_ROLES,
    EventLayout,
    EventRow,
    EventRows,
    add_events,
    choose_columns,
    find_columns,
    refuse_onset_unit,
)
from edf2arrow.sources.scoring.event_times import TimeUnit


def read_table(table: pa.Table, scoring: Scoring) -> None:
    """Add the events of an Arrow table."""
    headings = table.column_names
    found = find_columns(headings, scoring.options.columns, EventLayout())
    if not found:
        refuse_onset_unit(scoring.name, headings, scoring.options.columns, EventLayout())
        raise TableError(
            f"{scoring.name} needs the columns onset and text; it has {headings}. "
            f"{NAME_COLUMNS_HINT}"
        )
    rows = list(zip(*(column.to_pylist() for column in table.columns), strict=True))
    columns = choose_columns(scoring.name, headings, found, rows)
    names = {role: headings[index] for role, index in columns.items()}
    units = {role: column_unit(scoring.name, names[role]) for role in TIME_ROLES if role in names}
    events = [
        EventRow(f"row {number}", {role: row[index] for role, index in columns.items()})
        for number, row in enumerate(rows, 1)
    ]
    add_events(EventRows(names, units, events), scoring, default_reading="elapsed")


def read_tuples(given: Iterable[object], scoring: Scoring) -> None:
    """Add events that are given as (onset, duration, text), or as mappings with those keys."""
    events = []
    for number, row in enumerate(given, 1):
        if isinstance(row, list | tuple) and len(row) == 3:
            row = dict(zip(("onset", "duration", "text"), row, strict=True))
        if not isinstance(row, Mapping) or not {"onset", "text"} <= row.keys():
            raise TableError(f"Annotation {number} is {row!r}; give (onset, duration, text).")
        events.append(EventRow(f"Annotation {number}", {"end": row.get("stop"), **row}))
    units = dict.fromkeys(TIME_ROLES, TimeUnit(reading="elapsed"))
    add_events(EventRows({}, units, events), scoring)
