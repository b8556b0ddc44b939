"""RemLogic's event export, as in the CAP Sleep Database: a preamble, then times of day."""

import re

from edf2arrow.edf.formatting import UNKNOWN_START
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.event_columns import EventLayout, add_events, has_header, read_events
from edf2arrow.sources.scoring.event_times import EventClock, TimeUnit
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.sources.sheets import SheetText

_LAYOUT = EventLayout(
    {
        "onset": "time heure",
        "duration": "duration durée",
        "text": "event evénement événement sleepstage",
        "channel": "location",
    },
    known=("sleepstage", "position"),
    reading="clock",
)
_DATE_LINE = re.compile(r"^(?:Recording Date|Date d.enregistrement)\s?:[ \t]*(\S.*)", re.I | re.M)
_DAY = 86400


def _check_date(sheet: SheetText, scoring: Scoring) -> None:
    """Add a finding if the preamble's date is not the recording's. Times of day fit any night."""
    start = scoring.feed.start_time
    line = _DATE_LINE.search(sheet.text.replace("\r", "\n"))
    if not line or not start or start.date() == UNKNOWN_START.date():
        return
    date = line[1].strip()
    midnights = EventClock(scoring, [], TimeUnit()).midnights(date)
    # A night may be dated by its evening, its start or its first event.
    times = [-_DAY / 2, 0]
    if scoring.annotations:
        times.append(float(scoring.annotations[0].onset))
    if midnights and not any(day <= time < day + _DAY for day in midnights for time in times):
        scoring.note_other_night(f"{sheet.name} has the recording date {date!r}")


def recognises(sheet: SheetText, options: ScoringOptions) -> bool:
    if "RemLogic" not in sheet.text[:100]:
        return False
    return has_header(sheet._replace(delimiter="\t"), options.columns, _LAYOUT)


def read(sheet: SheetText, scoring: Scoring) -> None:
    add_events(read_events(sheet._replace(delimiter="\t"), scoring, _LAYOUT), scoring)
    _check_date(sheet, scoring)
