"""A stage for each epoch, by word or by number: one to a line, or beside the epoch's number."""

import re
from collections import Counter
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from edf2arrow.errors import OptionError, TableError
from edf2arrow.model.given_annotations import is_absent
from edf2arrow.model.stages import stage_of
from edf2arrow.sources.scoring.column_units import heading_key
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.event_columns import (
    EventLayout,
    add_events,
    find_columns,
    read_events,
    warn_of_unused_columns,
)
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.sources.scoring.stage_rows import warn_of_unknown_stages
from edf2arrow.sources.scoring.stage_texts import (
    UNSCORED,
    is_stage_heading,
    is_whole_number,
    stage_code,
)
from edf2arrow.sources.sheets import MAX_PREAMBLE_ROWS, SheetText

_STAGE_HEADING = re.compile(r"(sleep)?(stages?|staging|state)|hypno(gram)?|scor(e|ing)|label")
_NUMBER_HEADING = re.compile(r"epochs?(no|nr|number|index)?")


class _EpochRows(NamedTuple):
    """A hypnogram's rows by line number, its headings if any, and the indexes of its columns."""

    rows: dict[int, list[str]]
    headings: list[str]
    stage_column: int
    number_column: int | None


def _is_stage(text: str, options: ScoringOptions) -> bool:
    is_code = is_whole_number(text) or stage_code(text) in (options.stage_codes or ())
    return is_code or stage_of(text) is not None


def _find_under_headings(rows: dict[int, list[str]], named: str | None) -> _EpochRows | None:
    """Find the rows under a heading of stages: the one `named` by the user, or a usual one."""
    for header_line, headings in islice(rows.items(), MAX_PREAMBLE_ROWS):
        keys = list(map(heading_key, headings))
        if named:
            stages = [index for index, key in enumerate(keys) if key == heading_key(named)]
        else:
            stages = [index for index, key in enumerate(keys) if _STAGE_HEADING.fullmatch(key)]
        numbers = (index for index, key in enumerate(keys) if _NUMBER_HEADING.fullmatch(key))
        number_column = next(numbers, None)
        if not stages and not named and number_column is not None:
            stages = [index for index, key in enumerate(keys) if is_stage_heading(key)][:1]
        # Other columns may hold times. Then only epoch numbers show that the rows are epochs.
        is_only_column = sum(map(bool, headings)) == 1
        if len(stages) == 1 and (number_column is not None or is_only_column):
            body = {
                line: cells + [""] * len(headings)
                for line, cells in rows.items()
                if line > header_line and cells != headings
            }
            return _EpochRows(body, headings, stages[0], number_column)
    return None


def _find_epoch_rows(sheet: SheetText, options: ScoringOptions) -> _EpochRows | None:
    """Find a row for each epoch: under headings, after a running number, or alone on its line."""
    rows = {line: cells for line, cells in sheet.rows() if not cells[0].startswith(("#", "%"))}
    if found := _find_under_headings(rows, options.columns.get("text")):
        return found
    pairs = {line: " ".join(cells).split(maxsplit=1) for line, cells in rows.items()}
    for first_epoch in (0, 1):
        numbered = enumerate(pairs.values(), first_epoch)
        if all(len(pair) == 2 and pair[0] == str(number) for number, pair in numbered):
            return _EpochRows(pairs, [], stage_column=1, number_column=0)
    if all(not any(cells[1:]) for cells in rows.values()):
        return _EpochRows(rows, [], stage_column=0, number_column=None)
    return None


def recognises(sheet: SheetText, options: ScoringOptions) -> bool:
    """Tell whether most filled rows hold an epoch's stage, or a heading of stages has none."""
    if options.columns.keys() - {"text"}:
        return False
    found = _find_epoch_rows(sheet, options)
    if not found:
        return False
    texts = (cells[found.stage_column] for cells in found.rows.values())
    counts = Counter(text for text in texts if not is_absent(text))
    if not counts:
        return bool(found.headings)
    stage_count = sum(count for text, count in counts.items() if _is_stage(text, options))
    return 2 * stage_count > counts.total()


def _check_unnumbered(sheet: SheetText, found: _EpochRows, options: ScoringOptions) -> None:
    """Refuse a title or an empty line that might be an epoch, since it would shift all the rest."""
    if found.rows and not found.headings:
        line, cells = next(iter(found.rows.items()))
        if not _is_stage(cells[0], options):
            raise TableError(
                f"{sheet.name}, line {line}: {cells[0]!r} could be a title or the first epoch. "
                "Start a title with #, or put the heading Stage above the first epoch."
            )
    lines_to_next = {line: following - line for line, following in pairwise(found.rows)}
    # A file may be double spaced throughout, but not with empty cells.
    has_empty_cells = re.search(r'(?m)^(""|[,;]+)\r?$', sheet.text)
    spacing = 1 if has_empty_cells else min(lines_to_next.values(), default=1)
    if first := next(iter(found.rows), None):
        above = max(
            takewhile(lambda line: line < first, (line for line, _ in sheet.rows())), default=0
        )
        lines_to_next = {above: first - above, **lines_to_next}
    for line, distance in lines_to_next.items():
        if distance > (spacing if line else 1):
            raise TableError(
                f"{sheet.name}, line {line + 1} has no stage, and could be an epoch or not. "
                "Remove it, or write ? there."
            )


def _add_epochs(found: _EpochRows, scoring: Scoring) -> None:
    """Add an annotation of one epoch for each row. Epochs count from 1, unless one is number 0."""
    rows, headings, stage_column, number_column = found
    epoch = scoring.options.epoch
    if number_column is None:
        numbers = [str(number) for number in range(len(rows))]
    else:
        numbers = [cells[number_column] for cells in rows.values()]
    has_zero = any(is_whole_number(number) and float(number) == 0 for number in numbers)
    if headings and number_column is not None:
        has_zero = has_zero or headings[number_column] in scoring.conventions.from_zero
    first_epoch = 0 if has_zero else 1
    width = max(len(headings), stage_column + 1)
    blank_onsets = set()
    scored_onsets = set()
    for number, (line, cells) in zip(numbers, rows.items(), strict=True):
        try:
            if not is_whole_number(number) or any(cells[width:]):
                raise OptionError("A row needs one stage, and a whole number for its epoch.")
            onset = epoch * (int(float(number)) - first_epoch)
            stage = scoring.stage_text(cells[stage_column])
            if is_absent(stage):
                blank_onsets.add(onset)
            else:
                scoring.add(onset, epoch, stage)
                scored_onsets.add(onset)
        except OptionError as error:
            scoring.skip_row(f"line {line}", error)
    # An epoch may have a second row for an event, whose blank stage says nothing.
    for onset in sorted(blank_onsets - scored_onsets):
        with scoring.row("an epoch without a stage"):
            scoring.add(onset, epoch, UNSCORED)
    warn_of_unknown_stages({annotation.text for annotation in scoring.annotations}, scoring)


def read(sheet: SheetText, scoring: Scoring) -> None:
    """Add the hypnogram's stages to `scoring`. Stages given as numbers need --stage-codes."""
    found = _find_epoch_rows(sheet, scoring.options)
    if not found:
        raise sheet.lacks("single stage on each line")
    rows, headings, stage_column, number_column = found
    stages = (cells[stage_column] for cells in rows.values())
    if not scoring.options.stage_codes and any(map(is_whole_number, stages)):
        raise TableError(
            f"{sheet.name} has numbers for stages, and labs number them differently. Give "
            "--stage-codes aasm (4 is REM), rk (5 is REM), or a list such as 0=W,1=N1,2=N2."
        )
    if number_column is None:
        _check_unnumbered(sheet, found, scoring.options)
    elif headings:
        # With a duration or an end, a row may span many epochs, and is read as an event.
        names = {
            "onset": heading_key(headings[number_column]),
            "text": heading_key(headings[stage_column]),
            "end": "endepoch stopepoch lastepoch",
        }
        layout = EventLayout(names)
        roles = find_columns(headings, scoring.options.columns, layout) or {}
        if "duration" in roles or "end" in roles:
            table = read_events(sheet, scoring, layout)
            add_events(table._replace(headings=table.headings | {"text": "stage"}), scoring)
            return
    used = (stage_column, number_column)
    unused = [heading for index, heading in enumerate(headings) if index not in used]
    warn_of_unused_columns(sheet.name, unused)
    _add_epochs(found, scoring)
