"""Telling a companion's format by its content, and reading it."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any, Protocol

import pyarrow as pa

from edf2arrow.edf.byte_sources import ByteSource, MemorySource
from edf2arrow.edf.fields import BLOCK_BYTES, VERSIONS
from edf2arrow.edf.reader import EdfFile
from edf2arrow.errors import TableError
from edf2arrow.model.feed import Feed
from edf2arrow.model.ids import id_of_source
from edf2arrow.sources.edf_file import FileFeed
from edf2arrow.sources.scoring import (
    bids_events,
    domino,
    event_sheet,
    given_rows,
    hmc,
    hypnogram,
    luna,
    mne_annotations,
    mne_object,
    nsrr,
    other_recording,
    remlogic,
    tuh_csv,
    tuh_tse,
)
from edf2arrow.sources.scoring.cohort_sheets import CohortSheet, split_table, split_text
from edf2arrow.sources.scoring.entries import Scoring
from edf2arrow.sources.scoring.own_rows import OWN_ROWS_NOTE, TABLE_NAME, Companion, OwnRows
from edf2arrow.sources.scoring.scoring_options import ScoringOptions
from edf2arrow.sources.scoring.sheet_conventions import split_conventions
from edf2arrow.sources.sheets import SheetText, is_workbook, read_text
from edf2arrow.sources.tables.any_table import ROWS_CLASS_BY_MAGIC, open_rows
from edf2arrow.storage.locations import Location, open_source
from edf2arrow.text import abbreviate


class TextFormat(Protocol):
    """A module that reads one format. `recognises` may be given only the file's first lines."""

    def recognises(self, sheet: SheetText, options: ScoringOptions) -> bool: ...

    def read(self, sheet: SheetText, scoring: Scoring) -> None: ...


# The first that recognises a file reads it.
_FORMATS: tuple[TextFormat, ...] = (
    tuh_tse,
    domino,
    luna,
    remlogic,
    bids_events,
    mne_annotations,
    tuh_csv,
    hmc,
    event_sheet,
    hypnogram,
)


def _read_text(source: ByteSource, sheet: SheetText, scoring: Scoring) -> None:
    """Read a text file into `scoring`, in the first format that recognises its start, `sheet`."""
    options = scoring.options
    reader = next((each for each in _FORMATS if each.recognises(sheet, options)), None)
    if reader is None:
        # No format knows the file. The general reader's error says what it lacks.
        event_sheet.read(sheet, scoring)
        return
    if not sheet.whole:
        sheet = read_text(source, options.encoding)
    reader.read(sheet, scoring)


def _looks_like_edf(head: bytes) -> bool:
    """Tell whether a file's first 256 bytes could be the fixed header of EDF or BDF."""
    if len(head) != BLOCK_BYTES or b"\n" in head or b"\r" in head or is_workbook(head):
        return False
    has_version = head.startswith(tuple(VERSIONS.values()))
    has_signal_count = bool(re.fullmatch(rb" *\d+[ \0]*", head[-4:]))
    return has_version or has_signal_count


def _looks_like_xml(head: bytes) -> bool:
    """Tell whether `<` comes first, apart from a byte order mark, spaces and UTF-16's zeros."""
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def _read_own_rows(content: bytes, scoring: Scoring) -> None:
    """Read one recording's part of a cohort's sheet. An error's line counts only those rows."""
    scoring.name += OWN_ROWS_NOTE
    scoring.conventions, content = split_conventions(content)
    if not content:
        # A cohort's sheet need not have events for everyone, so their lack is no finding.
        scoring.strict = True
    elif content[:4] in ROWS_CLASS_BY_MAGIC:
        given_rows.read_table(pa.ipc.open_file(content).read_all(), scoring)
    else:
        source = MemorySource(scoring.name, content)
        _read_text(source, read_text(source, scoring.options.encoding, whole=False), scoring)


def _read_cohort(sheet: CohortSheet, scoring: Scoring) -> None:
    """Read the rows of a recording that has no id, by the name of its file or its id in a lake."""
    sheet.check()
    name = re.split(r"[/\\]", scoring.feed.name)[-1]
    keys = (sheet.key_of(name, None), sheet.key_of(id_of_source([name]), None))
    content = next((sheet.contents[key] for key in keys if key in sheet.contents), None)
    if content is not None:
        _read_own_rows(content, scoring)
    elif not sheet.by_file_name:
        raise TableError(
            f"{sheet.name} has rows for {abbreviate(list(map(repr, sheet.contents)))}, and none "
            f"for {keys[1]!r}. Give only this recording's rows."
        )


def _read_table(given: object, scoring: Scoring) -> None:
    table = open_rows(given, scoring.name).read_all()
    sheet = split_table(scoring.name, table)
    if sheet and not sheet.has_one_id:
        _read_cohort(sheet, scoring)
    else:
        given_rows.read_table(table, scoring)


def read_cohort_sheet(given: Companion, encoding: str | None) -> CohortSheet | None:
    """Split a companion by recording. Return None if it does not name recordings."""
    if isinstance(given, OwnRows):
        return split_table(given.name, pa.ipc.open_file(given.content).read_all())
    with closing(open_source(given)) as source:
        head = source.read(0, BLOCK_BYTES)
        if head[:4] in ROWS_CLASS_BY_MAGIC:
            return split_table(source.name, open_rows(given, source.name).read_all())
        if _looks_like_edf(head) or _looks_like_xml(head):
            return None
        return split_text(source, read_text(source, encoding, whole=False), encoding)


def _read_file(given: Any, feed: Feed, options: ScoringOptions) -> Scoring:
    """Read a path or bytes as a typed table, EDF, XML or text, as its first bytes suggest."""
    source = open_source(given)
    try:
        scoring = Scoring(source.name, feed, options)
        head = source.read(0, BLOCK_BYTES)
        if head[:4] in ROWS_CLASS_BY_MAGIC:
            _read_table(given, scoring)
        elif _looks_like_edf(head):
            other_recording.read(FileFeed(EdfFile(source, options.encoding or "latin-1")), scoring)
        elif _looks_like_xml(head):
            nsrr.read(source, scoring)
        else:
            sheet = read_text(source, options.encoding, whole=False)
            cohort = split_text(source, sheet, options.encoding)
            if cohort and not cohort.has_one_id:
                _read_cohort(cohort, scoring)
            else:
                _read_text(source, sheet, scoring)
        return scoring
    finally:
        source.close()


def _is_table(given: object) -> bool:
    """Tell whether an object should be read as a table, and not iterated over as rows."""
    return (
        not isinstance(given, Iterable)
        or isinstance(given, Mapping)
        or hasattr(given, "columns")
        or hasattr(given, "schema")
    )


def read_scoring(given: Any, feed: Feed, options: ScoringOptions) -> Scoring:
    """Read annotations from a file, feed, table or rows, and put them on `feed`'s clock."""
    if isinstance(given, Feed):
        scoring = Scoring(given.name, feed, options)
        other_recording.read(given, scoring)
    elif isinstance(given, OwnRows):
        scoring = Scoring(given.name, feed, options, strict=given.path is None)
        _read_own_rows(given.content, scoring)
    elif isinstance(given, str | os.PathLike | Location | bytes):
        scoring = _read_file(given, feed, options)
    elif mne_object.is_annotations(given):
        scoring = Scoring("mne.Annotations", feed, options, strict=True)
        mne_object.read(given, scoring)
    elif _is_table(given):
        scoring = Scoring(TABLE_NAME, feed, options, strict=True)
        _read_table(given, scoring)
    else:
        scoring = Scoring("", feed, options, strict=True)
        given_rows.read_tuples(given, scoring)
    scoring.finish()
    return scoring
