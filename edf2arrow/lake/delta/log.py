"""Keeps the Delta logs of a lake current. They are derived from the metadata documents.

Before a writer changes a recording, it leaves a mark and withdraws the signal files that will go.
`update` later commits all marked recordings as their documents then are, and deletes the marks.
So whatever a killed writer left undone, the next one does, without a look at the rest of the lake.
"""

import re
import secrets
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import groupby
from urllib.parse import quote, unquote

from edf2arrow.batch.recording_set import ID_FIELD
from edf2arrow.errors import LakeError, OptionError
from edf2arrow.lake.delta.table_log import DamagedLogError, TableLog, columns_in, ids_in
from edf2arrow.lake.delta.table_update import ListedFile, LogUpdate, listed_files, read_small
from edf2arrow.lake.delta.turns import PENDING, turn
from edf2arrow.lake.format import checksums, documents
from edf2arrow.lake.format.settings import Settings, load_settings
from edf2arrow.lake.read.stored_groups import SCHEMAS, table_folders
from edf2arrow.model.naming import lake_wide_names
from edf2arrow.storage.lake_folders import SIGNALS, STAGED_NAME, STAGING
from edf2arrow.storage.stores import Store
from edf2arrow.text import abbreviate

# A mark's name is an id, a letter that is "s" if the signals change too, and a random token.
_MARK = re.compile(r"(.+)\.([st])[0-9a-f]{10}")


def check_settings(settings: Settings) -> None:
    """Refuse the settings under which a lake's tables cannot be Delta tables."""
    if settings.format != "parquet":
        raise OptionError("Delta tables are Parquet. Leave out --delta or --format feather.")
    if settings.compression in ("lz4", "brotli"):
        raise OptionError(
            f"Not every reader of Delta tables knows {settings.compression}. With --delta, choose "
            "zstd, snappy, gzip or none."
        )


def check_recordings(store: Store) -> None:
    """Refuse to begin logs for a lake with recordings that a Delta lake would store otherwise."""
    for id in documents.ids(store):
        document = documents.load(store, id)
        if document is None:
            continue
        signals = document.header.channels
        has_status = any(signal.is_status for signal in signals)
        if document.columns != lake_wide_names(signals):
            reason = "column names"
        elif document.values == "float32" or (document.values == "float64" and has_status):
            reason = "column types"
        elif document.options.get("compact"):
            reason = "encodings"
        else:
            continue
        raise LakeError(
            f"{store.name} has {id!r} with other {reason} than a Delta table needs. Run `init "
            "--delta` on a new lake, and convert this one into it."
        )


def is_kept(store: Store) -> bool:
    """Tell whether the lake keeps Delta logs."""
    settings = load_settings(store)
    return settings is not None and settings.delta


def mark(store: Store, id: str, *, signals: bool) -> None:
    """Note that a recording is about to change, with its signals or only in its small tables."""
    letter = "s" if signals else "t"
    with store.create(f"{PENDING}/{id}.{letter}{secrets.token_hex(5)}"):
        pass
    store.sync(PENDING)


def _marks(store: Store) -> list[re.Match[str]]:
    return list(filter(None, map(_MARK.fullmatch, store.names(PENDING))))


def marked_ids(store: Store) -> set[str]:
    return {found[1] for found in _marks(store)}


def withdraw(store: Store, id: str, paths: Iterable[str]) -> None:
    """Take the signal tables among a recording's `paths` out of their logs, before they go."""
    mark(store, id, signals=True)
    with turn(store) as renew:
        for path in paths:
            table, _, name = path.rpartition("/")
            if table.startswith(f"{SIGNALS}/") and (log := TableLog(store, table)).version >= 0:
                renew()
                # `update` makes a damaged log anew.
                with suppress(DamagedLogError):
                    log.commit(removed=[quote(name)])


def _staged_ids(store: Store, *endings: str) -> set[str]:
    """Return the lower-case ids that have a staged file with one of these endings."""
    found = set()
    for path in store.states_below(STAGING):
        folder, _, name = path.rpartition("/")
        if STAGED_NAME.fullmatch(name) and name.endswith(endings):
            found.add(folder.removeprefix(f"{STAGING}/"))
    return found


def _bring_up_to_date(store: Store, everything: bool, erased: Collection[str] = ()) -> None:
    """Commit the marked recordings, or `everything`. The `erased` ones count as gone."""
    with turn(store) as renew:
        # A writer stages its document before it leaves its mark. So a mark that is seen here, of
        # an id with nothing staged afterwards, tells of a change that is complete.
        marks = _marks(store)
        moving = _staged_ids(store, ".ready", ".doomed")
        unfinished = moving | _staged_ids(store, ".amended")
        busy = {found[1] for found in marks if found[1].lower() in moving}
        ids = {found[1] for found in marks} - busy | set(erased)
        change = LogUpdate(store, renew, left_out={*busy, *erased})
        forget = everything or not all(map(change.files_of, ids))
        with_signals = ids & {found[1] for found in marks if found[2] == "s"}
        tables = sorted({table for id in with_signals for table in change.files_of(id)})
        for table in table_folders(store) if forget else dict.fromkeys([*tables, *SCHEMAS]):
            chosen = ids if table in SCHEMAS or forget else with_signals
            change.apply(table, None if everything else chosen, forget=forget)
        for found in marks:
            if found[1].lower() not in unfinished and found[1] not in erased:
                store.delete(f"{PENDING}/{found[0]}")


def update(store: Store) -> None:
    """Commit the recordings that have changed. If none has, nothing is written."""
    if _marks(store):
        _bring_up_to_date(store, everything=False)


def erase(store: Store, ids: Collection[str]) -> None:
    """Leave no trace of these recordings in the logs. `update` must follow when they are gone."""
    with store.reporting_errors("written"):
        for id in ids:
            mark(store, id, signals=True)
    _bring_up_to_date(store, everything=False, erased=set(ids))


def rebuild(store: Store) -> None:
    """Write all logs anew from the metadata documents."""
    _bring_up_to_date(store, everything=True)


def _differing_ids(log: TableLog, expected: Mapping[str, ListedFile]) -> set[str]:
    """Return the recordings that a Delta reader would not see as their documents describe them."""
    table = log.table
    columns = log.columns.items()
    seen: dict[str, list[object]] = {}
    for path, add in log.files.items():
        if table not in SCHEMAS:
            is_whole = columns_in(add).items() <= columns
            seen.setdefault(ids_in(add)[0], []).append(is_whole and add["size"])
            continue
        rows = read_small(log.store, table, f"{table}/{unquote(path)}")
        for id, run in groupby(rows[ID_FIELD.name].to_pylist()):
            count = len(list(run))
            seen.setdefault(id, []).append(checksums.of_table(rows.slice(0, count)))
            rows = rows.slice(count)
    differing = seen.keys() - expected.keys()
    # A recording without rows is in no merged copy.
    no_rows = [checksums.of_table(SCHEMAS["annotations"].empty_table())]
    for id, file in expected.items():
        if seen.get(id, no_rows) != [file.checksum or file.size]:
            differing.add(id)
    return differing


def problems(store: Store) -> list[str]:
    """Say where the logs differ from the metadata documents."""
    expected: dict[str, dict[str, ListedFile]] = {table: {} for table in table_folders(store)}
    for id in documents.ids(store):
        for table, file in listed_files(store, id).items():
            expected.setdefault(table, {})[id] = file
    found = []
    for table, files in expected.items():
        log = TableLog(store, table)
        try:
            if log.version < 0 and (files or table in SCHEMAS):
                found.append(f"the Delta log of {table} is missing")
            elif differing := _differing_ids(log, files):
                named = abbreviate(sorted(map(repr, differing)))
                found.append(f"the Delta log of {table} is out of date for {named}")
        except LakeError as error:
            found.append(f"the Delta log of {table} cannot be used: {str(error).rstrip('.')}")
    return found
