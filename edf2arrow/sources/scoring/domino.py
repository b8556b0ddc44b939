"""Somnomedics Domino's text exports: a profile with a row for each epoch, or a list of events."""

import re

from edf2arrow.edf.formatting import UNKNOWN_START
from edf2arrow.errors import TableError
from edf2arrow.model.stages import stage_of
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.event_columns import TIME_ROLES, EventRow, EventRows, add_events
from edf2arrow.sources.scoring.event_times import EventClock, TimeUnit
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.sources.sheets import SheetText

_SETTING = re.compile(r"([A-Za-z][A-Za-z ]*):\s*(.*?)[\s;,|]*")
_TIME = r"(?:\d+[./-]\d+[./-]\d+ +)?\d+:\d\d:\d\d(?:[,.]\d+)?(?: ?[AP]M)?"
_ROW = re.compile(rf"(?P<onset>{_TIME})(?: *- *(?P<end>{_TIME}))? *(?P<mark>[;,|\t])(?P<rest>.*)")
_DAY = 86400


def recognises(sheet: SheetText, options: ScoringOptions) -> bool:
    return bool(re.search(r'(?:^|[\r\n])"?Signal ID:', sheet.text[:1000]))


def _event_row(location: str, line: str, rate: str | None) -> EventRow:
    """Parse `time; text`, or `start-end; value; text`, which the event's stage may follow.

    The value is a rounded duration or a measure such as a desaturation, so it is not used.
    """
    match = _ROW.fullmatch(line)
    if not match:
        error = f"{line[:60]!r} is no row such as '22:00:30,000; N1'."
        return EventRow(location, {"onset": None, "text": None}, error)
    cells = [cell.strip() for cell in match["rest"].split(match["mark"])]
    values = {"onset": match["onset"], "end": match["end"], "text": cells[0]}
    if not match["end"]:
        values["duration"] = rate
    elif len(cells) > 1:
        values["text"] = cells[1]
    return EventRow(location, values)


def _check_date(stated: str, scoring: Scoring) -> None:
    """Add a finding if the export starts on another night, which times of day cannot show."""
    start = scoring.feed.start_time
    if not start or start.date() == UNKNOWN_START.date():
        return
    midnights = EventClock(scoring, [], TimeUnit()).midnights(stated)
    if midnights and not any(-1.5 * _DAY < midnight < _DAY / 2 for midnight in midnights):
        scoring.note_other_night(f"{scoring.name} has the start time {stated!r}")


def read(sheet: SheetText, scoring: Scoring) -> None:
    settings: dict[str, str] = {}
    rows: list[EventRow] = []
    for number, quoted in sheet.lines():
        # A spreadsheet that saved the file again has added quotes and empty cells.
        line = quoted.replace('"', "")
        if not rows and (setting := _SETTING.fullmatch(line)):
            settings[setting[1].lower()] = setting[2]
        elif "signal id" in settings and line.strip(";,|\t "):
            rows.append(_event_row(f"line {number}", line, settings.get("rate")))
    if settings.get("signal type") == "Analog" or "sample rate" in settings:
        raise TableError(f"{sheet.name} is Domino's export of a signal, and holds no events.")
    headings = {}
    lists_stages = "rate" in settings and any(
        stage_of(str(row.values["text"])) in ("N1", "N2", "N3") for row in rows
    )
    if lists_stages or "profil" in settings.get("signal id", "").lower():
        headings["text"] = "stage"
    units = dict.fromkeys(TIME_ROLES, TimeUnit(reading="clock"))
    add_events(EventRows(headings, units, rows), scoring)
    _check_date(settings.get("start time", ""), scoring)
