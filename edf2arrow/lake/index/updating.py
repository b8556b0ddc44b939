"""Adding recordings to the index and taking them out, at the cost of the shards that hold them."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import pyarrow as pa

from edf2arrow.batch.found_source import CurrentRecording
from edf2arrow.batch.loop import Failure, RecordingLoop
from edf2arrow.errors import LakeError, warn
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.delta import log
from edf2arrow.lake.format import layout
from edf2arrow.lake.index.index_entry import SCHEMA, IndexEntry, as_rows, read_entry
from edf2arrow.lake.index.shards import INDEX, SHARD_NAME, DamagedShardError, Shards, shard_name
from edf2arrow.lake.index.snapshot import Listings, Snapshot
from edf2arrow.lake.read.lake_feed import lake_entry
from edf2arrow.lake.write import staging
from edf2arrow.model import arrays
from edf2arrow.storage.files import is_out_of_space
from edf2arrow.storage.lake_folders import METADATA
from edf2arrow.storage.locations import FileState
from edf2arrow.storage.stores import Store
from edf2arrow.text import abbreviate, plural

_RECORDINGS_PER_TASK = 50
# A shard is full at either of these, which bounds what one change rewrites.
MAX_RECORDINGS = 1000
MAX_ANNOTATIONS = 250_000
# A larger shard is not rewritten merely to add rows to it.
_MAX_EXTENDED_BYTES = 1 << 22
_LOCK = f"{INDEX}/.edf2arrow-index.lock"
# These estimate how many requests it takes to list a whole lake.
_FILES_PER_RECORDING = 8
_FILES_PER_LISTING_PAGE = 1000


def _annotation_counts(rows: pa.Table) -> list[int]:
    """Count the annotations in each row of the index."""
    counts = []
    for chunk in rows["annotations"].chunks:
        counts += np.diff(arrays.to_numpy(chunk.offsets)).tolist()
    return counts


def _is_full(recordings: int, annotations: int) -> bool:
    """Tell whether a shard with this many recordings and annotations can take no more."""
    return recordings >= MAX_RECORDINGS or annotations >= MAX_ANNOTATIONS


def _in_shards(rows: pa.Table) -> Iterator[pa.Table]:
    """Split rows into shards. A recording with very many annotations gets a shard to itself."""
    first = 0
    annotations = 0
    for row, count in enumerate(_annotation_counts(rows)):
        if row > first and _is_full(row - first, annotations + count):
            yield rows.slice(first, row - first)
            first = row
            annotations = 0
        annotations += count
    yield rows.slice(first)


def _as_parquet(rows: pa.Table) -> bytes:
    from pyarrow import parquet

    sink = pa.BufferOutputStream()
    parquet.write_table(rows, sink, compression="zstd", write_page_checksum=True)
    return bytes(sink.getvalue())


def _write(store: Store, name: str, rows: pa.Table) -> None:
    """Write the shard `name`, sorted by id, or delete it if there are no rows."""
    if not len(rows):
        store.delete(f"{INDEX}/{name}")
        return
    # Sorting imports pyarrow.compute, which takes longer than converting a small recording.
    ids = rows["recording_id"].to_pylist()
    if ids != sorted(ids):
        rows = rows.sort_by("recording_id")
    store.put(f"{INDEX}/{name}", _as_parquet(rows))


@contextmanager
def _locked(store: Store) -> Iterator[None]:
    """Hold the index's lock, and afterwards remove the index's folder if it is empty."""
    try:
        with store.reporting_errors("indexed"), store.lock(_LOCK, wait=True):
            yield
    finally:
        store.prune(INDEX)


def _delete_unsound(store: Store, shards: Shards, listing: Collection[str]) -> None:
    """Delete damaged and half written shards, which may hold what is to be erased."""
    for name in listing:
        # `Store.put` writes to `.<name>.part` first.
        is_half_written = SHARD_NAME.fullmatch(name[1:].removesuffix(".part"))
        if name in shards.damaged or is_half_written:
            store.delete(f"{INDEX}/{name}")


def _rewrite(
    store: Store,
    shards: Shards,
    listing: dict[str, FileState],
    gone: Collection[str],
    added: Sequence[IndexEntry],
) -> None:
    """Take the ids in `gone` out of their shards, and put `added` in the last shard or new ones.

    Without a lock, two writers can lose each other's rows, which only slows a reader.
    """
    shards.refresh(listing)
    _delete_unsound(store, shards, listing)
    last_name = max(shards.sound, default=None)
    new_rows = as_rows(sorted(added, key=attrgetter("id"))) if added else None
    reused_name = None
    for name, shard in shards.sound.items():
        kept = [row for row, id in enumerate(shard.ids) if id not in gone]
        loses_rows = len(kept) < len(shard.ids)
        may_grow = bool(added) and name == last_name and len(kept) < MAX_RECORDINGS
        if not loses_rows and (not may_grow or shard.state.size > _MAX_EXTENDED_BYTES):
            continue
        try:
            rows = shard.read(SCHEMA.names).take(arrays.from_numpy(np.array(kept, np.int64)))
        except DamagedShardError:
            store.delete(shard.path)
            continue
        if may_grow and not _is_full(len(rows), sum(_annotation_counts(rows))):
            new_rows = pa.concat_tables([rows, new_rows])
            reused_name = name
        elif loses_rows:
            _write(store, name, rows)
    if new_rows is not None:
        names = _names_to_write(listing, reused_name)
        for rows in _in_shards(new_rows):
            _write(store, next(names), rows)
    shards.sound = {}


def _names_to_write(listing: Collection[str], reused_name: str | None) -> Iterator[str]:
    """Yield `reused_name` if there is one, and then the shard names that follow those listed."""
    if reused_name:
        yield reused_name
    numbers = [int(match[1]) for match in map(SHARD_NAME.fullmatch, listing) if match]
    yield from map(shard_name, itertools.count(max(numbers, default=0) + 1))


def _erase(store: Store, ids: Collection[str]) -> None:
    """Take these ids out of the index, if the lake has one."""
    if store.states(INDEX):
        with _locked(store):
            _rewrite(store, Shards(store), store.states(INDEX), set(ids), [])


def _delete_shards(store: Store, ids: Collection[str]) -> set[str]:
    """Delete the shards that may hold these ids, and return the other ids that they held."""
    shards = Shards(store)
    listing = store.states(INDEX)
    shards.refresh(listing)
    doomed = [shard for shard in shards.sound.values() if not set(shard.ids).isdisjoint(ids)]
    with store.reporting_errors("indexed"):
        _delete_unsound(store, shards, listing)
        for shard in doomed:
            store.delete(shard.path)
    return {id for shard in doomed for id in shard.ids}.difference(ids)


@contextmanager
def erasing(store: Store, ids: Collection[str]) -> Iterator[None]:
    """Take recordings out of the index, before the block deletes their files.

    On a full disk their shards are deleted whole. The other recordings in those shards are
    indexed again after the block has made room.
    """
    dropped: set[str] = set()
    try:
        _erase(store, ids)
    except LakeError as error:
        if not is_out_of_space(error):
            raise
        dropped = _delete_shards(store, ids)
    yield
    if dropped:
        writer = IndexWriter(Snapshot(store))
        for entry in _entries_from_files(store, sorted(dropped), Runner(jobs=1)):
            writer.add(entry)
        writer.flush()


def write_empty_index(store: Store) -> None:
    """Write one shard without rows, unless the lake has an index already."""
    if not store.states(INDEX):
        store.put(f"{INDEX}/{shard_name(1)}", _as_parquet(SCHEMA.empty_table()))


def indexed_ids(store: Store) -> set[str]:
    shards = Shards(store)
    shards.refresh(store.states(INDEX))
    return shards.ids


def warn_of_vanished(before: Snapshot, coming: Collection[str] = ()) -> None:
    """Name the recordings that only the index still knows, before it is rewritten without them.

    `coming` are the ids that are about to be converted.
    """
    store = before.store
    absent = before.shards.ids.difference(before.documents, coming)
    if not absent:
        return
    # Another writer may be replacing a recording, or may have added it since the listing.
    absent.difference_update(before.changed(absent))
    staged = staging.ids_with_staged_files(store)
    if vanished := sorted(repr(id) for id in absent if id.lower() not in staged):
        warn(
            f"{store.name} has lost {plural(len(vanished), 'recording')} that `remove` did not "
            f"erase: {abbreviate(vanished, 20)}. Only the index still knows, and it forgets when "
            "it is next written. Restore the files from a backup, or convert the sources again."
        )


class IndexWriter:
    """Gathers entries, and writes a shard's worth at a time.

    It also drops the rows of recordings whose document was gone or changed in `before`, and keeps
    any Delta logs current.
    """

    def __init__(self, before: Snapshot) -> None:
        self._store = before.store
        self._shards = before.shards
        self._recording_count = len(before.ids)
        self._may_have_logs = before.has_settings
        self._gone = before.shards.ids - before.indexed.keys()
        self._waiting: list[IndexEntry] = []
        self._annotations = 0

    def add(self, entry: IndexEntry) -> None:
        self._waiting.append(entry)
        self._annotations += len(entry.tables.get("annotations", ()))
        if _is_full(len(self._waiting), self._annotations):
            self.flush()

    def _with_mtimes(self, entries: list[IndexEntry], listings: Listings) -> Iterator[IndexEntry]:
        """Fill in the mtimes that entries lack. An object store tells them only when asked."""
        unknown_count = sum(not state.time for entry in entries for state in entry.states.values())
        file_count = _FILES_PER_RECORDING * (self._recording_count + len(entries))
        # List the whole lake or ask for each file, whichever takes fewer requests.
        use_listing = unknown_count > file_count / _FILES_PER_LISTING_PAGE
        if use_listing:
            listings.fetch_below("")
        for entry in entries:
            states = dict(entry.states)
            for folder, state in entry.states.items():
                if state.time:
                    continue
                path = layout.file_path(folder, entry.id, entry.facts.format)
                name = path.rpartition("/")[2]
                found = listings[folder].get(name) if use_listing else self._store.at(path).state()
                if found and found.size == state.size:
                    states[folder] = found
            yield replace(entry, states=states)

    def _is_current(self, entry: IndexEntry) -> bool:
        """Tell whether the recording's document is still the one that the entry was made from."""
        return self._store.at(layout.document_path(entry.id)).state() == entry.states[METADATA]

    def write(self) -> None:
        """Write the waiting entries to the index, in place of any old rows of their ids."""
        entries = self._waiting
        self._waiting = []
        self._annotations = 0
        if not entries and not self._gone:
            return
        with _locked(self._store):
            listings = Listings(self._store)
            entries = list(self._with_mtimes(entries, listings))
            gone = self._gone | {entry.id for entry in entries}
            self._gone = set()
            if not self._store.has_slow_requests:
                # A recording that was removed in the meantime must not come back.
                entries = [entry for entry in entries if self._is_current(entry)]
            _rewrite(self._store, self._shards, listings[INDEX], gone, entries)
        self._recording_count += len(entries)

    def flush(self) -> None:
        """Write the waiting entries. The index is only a cache, so a failure is a warning."""
        try:
            self.write()
        except LakeError as error:
            warn(f"{error} Queries will be slower until `edf2arrow index` is run.")
        try:
            if self._may_have_logs:
                log.update(self._store)
        except LakeError as error:
            warn(f"{error} The Delta log is out of date until `edf2arrow index` is run.")


def _read_for_index(store: Store, recording: CurrentRecording) -> IndexEntry:
    assert recording.entry.id
    entry = read_entry(store, recording.entry.id)
    if entry is None:
        raise LakeError(f"{recording.entry.id!r} was renamed or removed.")
    return entry


def _entries_from_files(store: Store, ids: Sequence[str], runner: Runner) -> Iterator[IndexEntry]:
    """Read what the index needs of each recording, and warn of those that cannot be read."""
    loop = RecordingLoop([lake_entry(store, id) for id in ids], runner, lake=store.root)
    for result in loop.run(partial(_read_for_index, store), per_task=_RECORDINGS_PER_TASK):
        if isinstance(result, Failure):
            warn(f"Not indexed: {result.reason}")
        else:
            yield result.value


def build(store: Store, runner: Runner) -> int:
    """Write the index anew from the files, and return the number of recordings in it."""
    before = Snapshot(store)
    # Only the index knows where a source that was moved was last seen.
    last_seen = {}
    for id in before.ids:
        if facts := before.facts(id):
            last_seen[id] = facts.identity_file
    warn_of_vanished(before)
    _erase(store, before.shards.ids)
    writer = IndexWriter(before)
    count = 0
    for entry in _entries_from_files(store, before.ids, runner):
        identity_file = last_seen.get(entry.id, entry.facts.identity_file)
        writer.add(replace(entry, facts=entry.facts._replace(identity_file=identity_file)))
        count += 1
    writer.write()
    if before.has_settings and log.is_kept(store):
        staging.recover(store)
        log.rebuild(store)
    return count
