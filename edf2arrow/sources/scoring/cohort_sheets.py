"""One scoring sheet for many recordings, split into the rows of each."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice, product
from typing import Any, NamedTuple

import pyarrow as pa

from edf2arrow.edf.byte_sources import ByteSource
from edf2arrow.errors import TableError
from edf2arrow.model.ids import id_of_source
from edf2arrow.sources.scoring import chb_mit
from edf2arrow.sources.scoring.column_units import column_unit, durations_count_epochs
from edf2arrow.sources.scoring.event_columns import (
    TIME_ROLES,
    EventLayout,
    find_columns,
    is_comment,
)
from edf2arrow.sources.scoring.event_times import evident_day_first
from edf2arrow.sources.scoring.sheet_conventions import Conventions, with_conventions
from edf2arrow.sources.scoring.stage_texts import stage_code
from edf2arrow.sources.sheets import (
    MAX_PREAMBLE_ROWS,
    SheetText,
    normal_heading,
    read_text,
    uses_decimal_comma,
)

_ID_HEADING = "recording_id"


class CohortSheet(NamedTuple):
    """A sheet's rows by id, or by file name. A recording that is listed without events has b""."""

    name: str
    contents: dict[str, bytes]
    by_file_name: bool = False
    # This is the first row that has no id, such as "line 3".
    row_without_id: str | None = None
    # If this is set, it says why the file cannot be read.
    error: str | None = None

    @property
    def has_one_id(self) -> bool:
        """Whether the sheet could as well be one recording's own."""
        return len(self.contents) <= 1 and not (self.by_file_name or self.error)

    def key_of(self, id: str, file_name: str | None) -> str:
        """Return what the sheet calls a recording. Without a file, the id ends with its name."""
        if not self.by_file_name:
            return id
        return id_of_source([file_name]) if file_name else id.rpartition("__")[2]

    def check(self) -> None:
        """Raise TableError if the rows cannot be given to recordings."""
        if self.error:
            raise TableError(self.error)
        if self.row_without_id:
            raise TableError(
                f"{self.name}, {self.row_without_id}: the recording_id is empty. Fill it in."
            )


def _as_csv(rows: Iterable[Sequence[str]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode()


def _id_column(headings: Sequence[str]) -> int | None:
    normal = list(map(normal_heading, headings))
    return normal.index(_ID_HEADING) if _ID_HEADING in normal else None


def _find_header(sheet: SheetText) -> tuple[int, int] | None:
    """Return the indexes of the header row and of its column of ids, if there is one."""
    if "recording" not in sheet.text.lower():
        return None
    for index, (_, cells) in enumerate(islice(sheet.rows(), MAX_PREAMBLE_ROWS)):
        column = _id_column(cells)
        # A title row such as `Recording ID,17` is no header: it has just one value beside it.
        is_header = sum(map(bool, cells)) > 2 or "stag" in "".join(cells).lower()
        if column is not None and is_header:
            return index, column
    return None


def _cell(row: Sequence[Any], index: int) -> str:
    return str(row[index]) if index < len(row) else ""


def _usual_columns(headings: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns that could fill each role, as far as their headings alone tell."""
    return find_columns(headings, {}, EventLayout(default_text="event")) or {}


def _conventions(
    name: str, head: Sequence[Sequence[str]], recordings: Sequence[Sequence[Sequence[Any]]]
) -> Conventions:
    """Decide what the rows of all recordings show. `head` is the headings and any row of units."""
    headings = head[0]
    rows = list(chain.from_iterable(recordings))
    epoch_columns = []
    for index, heading in enumerate(headings):
        with suppress(TableError):
            if column_unit(name, heading, _cell(head[1], index) if head[1:] else "").epochs:
                epoch_columns.append(index)
    from_zero = tuple(
        headings[index]
        for index in epoch_columns
        if 0 in map(stage_code, {_cell(row, index) for row in rows})
    )
    durations = [
        index
        for index, heading in enumerate(headings)
        if "duration" in _usual_columns(["onset", heading])
    ]
    in_epochs = any(
        durations_count_epochs(
            [{"onset": _cell(row, onset), "duration": _cell(row, duration)} for row in own]
        )
        for onset, duration, own in product(epoch_columns, durations, recordings)
    )
    # Dates in other columns, such as a date of birth, may be written in another way.
    usual = _usual_columns(headings)
    dated = [
        index for role in ("onset", "end", "date", "end_date") for index in usual.get(role, ())
    ]
    texts = {_cell(row, index) for index in dated or range(len(headings)) for row in rows}
    return Conventions(from_zero, in_epochs, evident_day_first(name, texts))


def _check_decimal_marks(
    sheet: SheetText, headings: Sequence[str], rows: Mapping[int, Sequence[str]]
) -> None:
    """Refuse times whose decimal mark is in doubt once all rows, given by line, are seen.

    If the headings do not show which columns hold times, each column is checked by itself.
    """
    usual = _usual_columns(headings)
    times = [usual[role][0] for role in TIME_ROLES if role in usual]
    for group in [times] if times else [[index] for index in range(len(headings))]:
        cells = [(line, _cell(row, index)) for line, row in rows.items() for index in group]
        uses_decimal_comma(sheet.name, sheet.delimiter, cells)


def _split_summary(sheet: SheetText) -> CohortSheet:
    contents = {
        name: _as_csv([["onset", "end", "text"], *rows], ",") if rows else b""
        for name, rows in chb_mit.seizures_by_file(sheet).items()
    }
    return CohortSheet(sheet.name, contents, by_file_name=True)


def split_text(source: ByteSource, sheet: SheetText, encoding: str | None) -> CohortSheet | None:
    """Split a text file or a workbook. Return None if it does not name recordings.

    `sheet` is the start of `source`. The rest is read only if it is needed.
    """
    found = _find_header(sheet)
    if not found and not chb_mit.is_summary(sheet):
        return None
    if not sheet.whole:
        sheet = read_text(source, encoding)
    if not found:
        return _split_summary(sheet)
    header_index, column = found
    head: list[list[str]] = []
    rows: dict[str, list[list[str]]] = {}
    by_line = {}
    row_without_id = None
    for line, cells in islice(sheet.rows(), header_index, None):
        if is_comment(cells):
            continue
        id = "".join(cells[column : column + 1])
        # The column stays, but empty, since --annotation-columns may count the columns.
        cells[column : column + 1] = [""]
        if id and normal_heading(id) != _ID_HEADING:
            rows.setdefault(id, []).append(cells)
            by_line[line] = cells
        elif not head or not (id or rows or re.search(r"\d", "".join(cells))):
            # Every recording gets the headings, and a row of units below them.
            head.append(cells)
        elif not id:
            row_without_id = row_without_id or f"line {line}"
    if sum(map(bool, head[0])) == 1:
        # One stage to a line is a format of its own, which has no other column.
        for cells in chain(head, *rows.values()):
            del cells[column]
    conventions = Conventions()
    if len(rows) > 1:
        _check_decimal_marks(sheet, head[0], by_line)
        conventions = _conventions(sheet.name, head, list(rows.values()))
    contents = {
        id: with_conventions(conventions, _as_csv(head + own, sheet.delimiter))
        for id, own in rows.items()
    }
    return CohortSheet(sheet.name, contents, row_without_id=row_without_id)


def _plain_column(values: list[object], type: pa.DataType) -> pa.Array:
    """Build a column afresh, so that it holds no other rows' categories or leftover bytes."""
    return pa.array(values, type if pa.types.is_temporal(type) else None)


def as_feather(table: pa.Table) -> bytes:
    sink = io.BytesIO()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table.unify_dictionaries())
    return sink.getvalue()


def split_table(name: str, table: pa.Table) -> CohortSheet | None:
    """Split a typed table. Return None if it has no column of ids."""
    column = _id_column(table.column_names)
    if column is None:
        return None
    indexes: dict[str, list[int]] = {}
    for index, value in enumerate(table.column(column).to_pylist()):
        id = "" if value is None else str(value).strip()
        indexes.setdefault(id, []).append(index)
    without_id = indexes.pop("", None)
    events = table.remove_column(column)
    columns = [(each.to_pylist(), each.type) for each in events.columns]
    conventions = Conventions()
    if len(indexes) > 1 and columns:
        rows = list(zip(*(values for values, _ in columns), strict=True))
        recordings = [[rows[index] for index in own] for own in indexes.values()]
        conventions = _conventions(name, [events.column_names], recordings)
    contents = {}
    for id, own in indexes.items():
        arrays = [_plain_column([values[index] for index in own], type) for values, type in columns]
        contents[id] = with_conventions(
            conventions, as_feather(pa.table(arrays, events.column_names))
        )
    row_without_id = f"row {without_id[0] + 1}" if without_id else None
    return CohortSheet(name, contents, row_without_id=row_without_id)
