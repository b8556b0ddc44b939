"""Finding the columns of events by their headings, and reading the rows under them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from typing import Any, NamedTuple, NoReturn

from edf2arrow.errors import OptionError, TableError, warn
from edf2arrow.model.given_annotations import is_absent
from edf2arrow.model.stages import stage_of
from edf2arrow.sources import sheets
from edf2arrow.sources.scoring.column_units import column_unit, heading_key, resolve_units
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.event_times import (
    EventClock,
    Reading,
    TimeUnit,
    is_clock,
    parse_seconds,
    parse_unit,
    refuse_day_numbers,
)
from edf2arrow.sources.scoring.stage_rows import TimedRow, with_stage_ends
from edf2arrow.sources.scoring.stage_texts import is_stage_heading, is_whole_number
from edf2arrow.sources.tables.headings import split_heading

# A column's role is what it holds. These are the roles that hold times.
TIME_ROLES = ("onset", "duration", "end")
# Each role has these headings, written as by `heading_key`, the best first.
# The name `stage` stands for every heading of stages.
USUAL_NAMES = {
    "onset": "onset start time onsettime starttime begin begintime eventstart eventonset timestamp "
    "datetime startdatetime clocktime timeofday elapsedtime elapsed from",
    "duration": "duration dur length eventduration",
    "end": "stop end offset endtime stoptime offsettime eventend enddatetime to",
    "text": "text trialtype description label event annotation eventtype eventname annotations "
    "events marker type stage value name comment note",
    "channel": "channel channels chnames channelname",
    "value": "value",
    "stage": "stage",
    "date": "date startdate",
    "end_date": "enddate stopdate",
}
NAME_COLUMNS_HINT = (
    "Name the columns with --annotation-columns onset=A,duration=B,text=C, or by number."
)
_UNIT_CELL = re.compile(r"[(\[]\D*[)\]]|-|samples?|epochs?|frames?", re.IGNORECASE)
_TIME_CELL = re.compile(r"[+-]?[.,]?\d|[A-Za-z]{3,9}[-./ ]+\d.*\d:\d\d")
_STAGE_KEYS = ("stage", "sleepstage")
_USUAL_EPOCH = re.compile(r"[23]0([.,]0*)?")


@dataclass(frozen=True)
class EventLayout:
    """How a format departs from the usual sheet."""

    # These replace entries of `USUAL_NAMES`.
    names: Mapping[str, str] = field(default_factory=dict)
    # These are the headings of the format's other columns, which are ignored without a warning.
    known: Collection[str] = ()
    # This says whether an onset such as `01:02:03` is a time of day or the time elapsed.
    reading: Reading | None = None
    # Events get this text if there is no column of texts.
    default_text: str | None = None


class EventRow(NamedTuple):
    """A row's values by role, and its location, such as "line 3". `error` makes it unreadable."""

    location: str
    values: dict[str, Any]
    error: str = ""


class EventRows(NamedTuple):
    """The rows of a table of events, with the heading and the unit of each role."""

    headings: dict[str, str]
    units: dict[str, TimeUnit]
    rows: list[EventRow]


def _columns_named(wanted: str, headings: Sequence[str]) -> list[int]:
    """Return the indexes of the columns so named: exactly, by number, or but for case and unit."""
    if wanted in headings:
        return [index for index, heading in enumerate(headings) if heading == wanted]
    if wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(headings) else []
    normal = sheets.normal_heading
    return [
        index
        for index, heading in enumerate(headings)
        if normal(wanted) in (normal(heading), normal(split_heading(heading)[0]))
    ]


def find_columns(
    headings: Sequence[str], named: Mapping[str, str], layout: EventLayout
) -> dict[str, list[int]] | None:
    """Return the indexes of the columns that could fill each role, the best first.

    `named` holds the headings that the user chose, by role. None means that this is no header row.
    """
    found = {}
    for role, heading in named.items():
        found[role] = _columns_named(heading, headings)
        if not found[role]:
            return None
    taken = {index for indexes in found.values() for index in indexes}
    free_columns = []
    for index, heading in enumerate(headings):
        if index not in taken:
            title, unit = split_heading(heading)
            free_columns.append((index, heading_key(title), unit))
    keys = {index: key for index, key, _ in free_columns if is_stage_heading(key)}
    stage_columns = sorted(keys, key=lambda index: keys[index] not in _STAGE_KEYS)
    for role, usual_names in {**USUAL_NAMES, **layout.names}.items():
        # An end that the user names is not overruled by a duration that happens to be there.
        if (
            role in named
            or (role == "duration" and "end" in named)
            or (role == "stage" and "text" in named)
        ):
            continue
        for wanted in usual_names.split():
            if wanted == "stage" and stage_columns:
                found.setdefault(role, []).extend(stage_columns)
                continue
            for index, key, unit in free_columns:
                if key == wanted and (not unit or role not in TIME_ROLES or parse_unit(unit)):
                    found.setdefault(role, []).append(index)
    has_text = "text" in found or layout.default_text
    return found if "onset" in found and has_text else None


def _names_no_events(
    headings: Sequence[str], columns: Mapping[str, int], rows: Sequence[Sequence[Any]]
) -> bool:
    """Tell whether the texts only describe the stages: as `Stage`, or as the one type of epochs."""
    texts = {str(row[columns["text"]]) for row in rows}
    if len(texts) != 1:
        return False
    if heading_key(texts.pop()) in _STAGE_KEYS:
        return True
    if heading_key(headings[columns["text"]]) != "type" or "duration" not in columns:
        return False
    return all(_USUAL_EPOCH.fullmatch(str(row[columns["duration"]])) for row in rows)


def choose_columns(
    file_name: str,
    headings: Sequence[str],
    found: Mapping[str, list[int]],
    rows: Sequence[Sequence[Any]],
) -> dict[str, int]:
    """Return a column index for each role: its first candidate that is not empty, if any is."""
    chosen: dict[str, int] = {}
    for role, candidates in found.items():
        filled = (index for index in candidates if any(not is_absent(row[index]) for row in rows))
        chosen[role] = next(filled, candidates[0])
    # A column of stages is a scoring only if some row has a stage and no event.
    # Otherwise it only says in which stage each event occurred.
    if "stage" in chosen:
        stage_index = chosen["stage"]
        has_stages = any(not is_absent(row[stage_index]) for row in rows)
        if "text" in chosen and has_stages and _names_no_events(headings, chosen, rows):
            chosen["text"] = stage_index
        text_index = chosen.get("text", stage_index)
        if not any(is_absent(row[text_index]) and not is_absent(row[stage_index]) for row in rows):
            del chosen["stage"]
    normal_headings = [sheets.normal_heading(heading) for heading in headings]
    for index in chosen.values():
        heading = normal_headings[index]
        if normal_headings.count(heading) > 1:
            raise TableError(f"{file_name}: two columns are named {heading!r}.")
    return chosen


def refuse_onset_unit(
    file_name: str, headings: Sequence[str], named: Mapping[str, str], layout: EventLayout
) -> None:
    """Raise TableError if this would be a header row, were the onset's unit one of time."""
    titles = [split_heading(heading)[0] for heading in headings]
    if found := find_columns(titles, named, layout):
        column_unit(file_name, headings[found["onset"][0]])


def _holds_units(cells: Sequence[str]) -> bool:
    """Tell whether a row's cells in the columns of times are units, and not values."""
    return any(cells) and all(parse_unit(cell) or _UNIT_CELL.fullmatch(cell) for cell in cells)


def has_header(sheet: sheets.SheetText, named: Mapping[str, str], layout: EventLayout) -> bool:
    """Tell whether any row of the sheet has the headings that a table of events needs."""
    if _is_numbered(named):
        return True
    rows = (cells for _, cells in sheet.rows())
    if not named and not layout.default_text:
        # A header row holds two words, which quickly rules out the rows of a long hypnogram.
        rows = (cells for cells in rows if sum(not cell.isdigit() for cell in cells) > 1)
    return any(find_columns(cells, named, layout) for cells in rows)


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _is_numbered(named: Mapping[str, str]) -> bool:
    """Tell whether the user gave the columns by number. A 0 is one of pandas' default headings."""
    return "onset" in named and all(name.isdecimal() and int(name) for name in named.values())


def _numbered_rows(
    sheet: sheets.SheetText, named: Mapping[str, str]
) -> list[tuple[int, list[str]]]:
    """Return a header row and the rows of events, for columns that were given by number.

    The events begin at the first row with a time. The row above it is the header if it fills the
    given columns, since it may state units. Otherwise the headings are `column 1` and so on.
    """
    indexes = {role: int(number) - 1 for role, number in named.items()}
    last = max(indexes.values())
    rows = [(line, cells) for line, cells in sheet.rows() if not is_comment(cells)]
    if all(len(cells) == 1 for _, cells in rows):
        # Spaces separate the columns. A text in the last one may hold spaces itself.
        splits = last if indexes.get("text") == last else -1
        rows = [(line, cells[0].split(maxsplit=splits)) for line, cells in rows]
    time_indexes = [indexes[role] for role in TIME_ROLES if role in indexes]

    def is_event(cells: list[str]) -> bool:
        times = [cells[index] for index in time_indexes if index < len(cells)]
        return any(map(_TIME_CELL.match, times)) and sum(map(bool, cells)) > 1

    first = next((index for index, (_, cells) in enumerate(rows) if is_event(cells)), None)
    if first is None or all(len(cells) <= last for _, cells in rows):
        raise sheet.lacks(f"row of {last + 1} cells with a time in column {named['onset']}")
    above = rows[first - 1][1] if first else []
    if len(above) > last and all(above[index] for index in time_indexes) and above[last]:
        return rows[first - 1 :]
    usual_width = Counter(len(cells) for _, cells in rows[first:]).most_common(1)[0][0]
    headings = [f"column {index + 1}" for index in range(max(usual_width, last + 1))]
    return [(0, headings), *rows[first:]]


def _refuse_missing_header(
    sheet: sheets.SheetText, named: Mapping[str, str], layout: EventLayout
) -> NoReturn:
    """Raise the TableError that best explains why no header row was found."""
    for _, cells in islice(sheet.rows(), sheets.MAX_PREAMBLE_ROWS):
        refuse_onset_unit(sheet.name, cells, named, layout)
    wanted = ", ".join({"onset": "onset", "text": "text", **named}.values())
    raise sheet.lacks(f"header row with the column(s) {wanted}", NAME_COLUMNS_HINT)


def _body_rows(
    rows: Iterable[tuple[int, list[str]]], headings: Sequence[str]
) -> dict[int, list[str]]:
    """Return the rows by line, padded to the header's width, without comments or more headers."""
    header_keys = list(map(heading_key, headings))
    body = {}
    for line, cells in rows:
        repeats_header = cells == headings or (
            not cells[0][:1].isdigit() and list(map(heading_key, cells)) == header_keys
        )
        if not is_comment(cells) and not repeats_header:
            body[line] = cells + [""] * (len(headings) - len(cells))
    return body


def _event_rows(
    sheet: sheets.SheetText,
    body: Mapping[int, list[str]],
    columns: Mapping[str, int],
    width: int,
    default_text: str | None,
) -> list[EventRow]:
    """Pick each row's values by role, and turn decimal commas in its times into points."""
    time_columns = {role: columns[role] for role in TIME_ROLES if role in columns}
    time_cells = [
        (line, cells[index]) for line, cells in body.items() for index in time_columns.values()
    ]
    decimal_comma = sheets.uses_decimal_comma(sheet.name, sheet.delimiter, time_cells)
    events = []
    for line, cells in body.items():
        values: dict[str, Any] = {role: cells[index] for role, index in columns.items()}
        values.setdefault("text", default_text)
        if decimal_comma:
            for role, index in time_columns.items():
                if sheets.DECIMAL_COMMA.fullmatch(cells[index]):
                    values[role] = cells[index].replace(",", ".")
        error = ""
        if any(cells[width:]):
            error = (
                f"{len(cells)} cells under {width} headings. "
                f"Put cells that hold {sheet.delimiter!r} in quotes."
            )
        events.append(EventRow(f"line {line}", values, error))
    return events


def _used_columns(columns: Mapping[str, int], events: Sequence[EventRow]) -> set[int]:
    """Return the indexes of the chosen columns that these events make use of."""
    unused_roles = []
    has_dates = "date" in columns or "end_date" in columns
    if has_dates and not any(is_clock(row.values["onset"]) for row in events):
        unused_roles += ["date", "end_date"]
    if not any(row.values["text"] == "n/a" for row in events):
        unused_roles.append("value")
    return {index for role, index in columns.items() if role not in unused_roles}


def read_events(sheet: sheets.SheetText, scoring: Scoring, layout: EventLayout) -> EventRows:
    """Return the rows under the sheet's first header row, and warn of columns left unused."""
    named = scoring.options.columns
    rows = iter(_numbered_rows(sheet, named)) if _is_numbered(named) else sheet.rows()
    for _, headings in rows:
        if found := find_columns(headings, named, layout):
            break
    else:
        _refuse_missing_header(sheet, named, layout)
    body = _body_rows(rows, headings)

    # The row below the headings may hold their units.
    time_roles = [role for role in TIME_ROLES if role in found]
    unit_row = [""] * len(headings)
    first_line = next(iter(body), None)
    if first_line and _holds_units([body[first_line][found[role][0]] for role in time_roles]):
        unit_row = body.pop(first_line)

    columns = choose_columns(sheet.name, headings, found, list(body.values()))
    chosen_headings = {role: headings[index] for role, index in columns.items()}
    units = {
        role: column_unit(sheet.name, chosen_headings[role], unit_row[columns[role]])
        for role in time_roles
    }
    if layout.reading:
        units["onset"] = units["onset"]._replace(reading=layout.reading)
    events = _event_rows(sheet, body, columns, len(headings), layout.default_text)
    onset_has_unit = split_heading(chosen_headings["onset"])[1] or unit_row[columns["onset"]]
    if not onset_has_unit:
        refuse_day_numbers(scoring, [row.values["onset"] for row in events])

    used = _used_columns(columns, events)
    unused = []
    for index, heading in enumerate(headings):
        if index in used or heading_key(heading) in layout.known:
            continue
        if any(not is_absent(cells[index]) for cells in body.values()):
            unused.append(heading)
    warn_of_unused_columns(sheet.name, unused)
    return EventRows(chosen_headings, units, events)


def warn_of_unused_columns(file_name: str, headings: Sequence[str]) -> None:
    if listed := ", ".join(repr(heading) for heading in headings if heading):
        warn(
            f"{file_name}: the column(s) {listed} were not used. "
            "--annotation-columns chooses the columns."
        )


def _with_date(time: Any, date: Any) -> Any:
    """Put the date, if there is one, before a time such as `22:15:00`. Leave other values alone."""
    return f"{date} {time}" if not is_absent(date) and is_clock(time) else time


def _warn_of_numbered_stages(rows: Sequence[EventRow], role: str, scoring: Scoring) -> None:
    """Warn if the column `role` of a file holds numbers that no --stage-codes translates."""
    if scoring.options.stage_codes or scoring.strict:
        return
    if not any(is_whole_number(row.values[role]) for row in rows):
        return
    # Beside named stages without an end, `with_stage_ends` refuses such numbers instead.
    has_open_ended_stage = any(
        stage_of(str(row.values[role]))
        and is_absent(row.values.get("duration"))
        and is_absent(row.values.get("end"))
        for row in rows
    )
    if not has_open_ended_stage:
        warn(f"{scoring.name} has numbers for stages. They stay numbers without --stage-codes.")


def _event_and_stage(
    row: EventRow,
    onset: Fraction,
    duration: Fraction | None,
    scoring: Scoring,
    *,
    texts_are_stages: bool,
    has_stage_column: bool,
) -> list[TimedRow]:
    """Return what a row holds: its event, the stage in a column beside it, or both."""
    values = row.values
    text = values["text"]
    # BIDS leaves trial_type as n/a where only the trigger's value is known.
    if text == "n/a" and not is_absent(values.get("value")):
        text = values["value"]
    text = scoring.stage_text(text, numbers=texts_are_stages or "text" in scoring.options.columns)
    channel = None if is_absent(values.get("channel")) else str(values["channel"])
    event = TimedRow(row.location, onset, duration, text, channel, texts_are_stages)
    if not has_stage_column:
        return [event]
    result = []
    if not is_absent(text):
        result.append(event)
        # A duration that is no whole number of epochs is the event's, and not its stage's.
        if is_absent(values["stage"]) or (duration or 0) % scoring.options.epoch:
            return result
    stage = scoring.stage_text(values["stage"])
    result.append(TimedRow(row.location, onset, duration, stage, None, is_stage=True))
    return result


def add_events(table: EventRows, scoring: Scoring, default_reading: Reading | None = None) -> None:
    """Convert the times of a table's rows to seconds, and add the rows to `scoring`.

    `default_reading` says how to read `01:02:03` where the recording cannot settle it.
    """
    all_values = [row.values for row in table.rows]
    onsets = [_with_date(values.get("onset"), values.get("date")) for values in all_values]
    ends = [_with_date(values.get("end"), values.get("end_date")) for values in all_values]
    texts_are_stages = is_stage_heading(table.headings.get("text", ""))
    has_stage_column = "stage" in table.headings

    units = resolve_units(scoring, table.headings, table.units, all_values, texts_are_stages)
    if not units["end"].reading and any(ends):
        if any(map(is_clock, onsets)):
            units["end"] = units["end"]._replace(reading=units["onset"].reading)
        elif any(is_clock(values["onset"]) for values in all_values):
            # Every such onset was joined to a date, so the ends are times of day as well.
            units["end"] = units["end"]._replace(reading="clock")
    onset_clock = EventClock(scoring, onsets + ends, units["onset"], default_reading)
    end_clock = EventClock(scoring, onsets + ends, units["end"], default_reading)
    if texts_are_stages or has_stage_column:
        _warn_of_numbered_stages(table.rows, "stage" if has_stage_column else "text", scoring)

    timed_rows = []
    # Most files repeat a few durations, so each text is parsed once.
    durations: dict[str, Fraction] = {}
    for row, start, end in zip(table.rows, onsets, ends, strict=True):
        try:
            if row.error:
                raise OptionError(row.error)
            onset = onset_clock.seconds(start)
            duration = None
            length = row.values.get("duration")
            if isinstance(length, str) and length in durations:
                duration = durations[length]
            elif not is_absent(length):
                duration = parse_seconds(length, units["duration"], "The duration")
                if isinstance(length, str):
                    durations[length] = duration
            elif not is_absent(end):
                duration = end_clock.seconds(end, onset) - onset
            if duration is not None and duration.numerator < 0:
                raise OptionError(f"The duration is {float(duration):g} s, and cannot be negative.")
            timed_rows += _event_and_stage(
                row,
                onset,
                duration,
                scoring,
                texts_are_stages=texts_are_stages,
                has_stage_column=has_stage_column,
            )
        except OptionError as error:
            scoring.skip_row(row.location, error)
    for timed in with_stage_ends(timed_rows, scoring):
        try:
            scoring.add(timed.onset, timed.duration, timed.text, timed.channel)
        except OptionError as error:
            scoring.skip_row(timed.location, error)
