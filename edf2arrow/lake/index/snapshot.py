"""A lake at one moment: its listings, and the rows of the index that still match them."""

import time
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

from edf2arrow.errors import warn
from edf2arrow.lake.format import documents, layout
from edf2arrow.lake.format.document import LakeFormat
from edf2arrow.lake.index.index_entry import IndexedFacts
from edf2arrow.lake.index.shards import INDEX, DamagedShardError, ReplacedShardError, Shard, Shards
from edf2arrow.lake.write import staging
from edf2arrow.storage.lake_folders import METADATA, SETTINGS_NAME, SIGNALS
from edf2arrow.storage.locations import FileState
from edf2arrow.storage.stores import Store
from edf2arrow.text import abbreviate

# Moving a recording's files takes milliseconds on a disk. These are the seconds to wait for that,
# and the seconds between two looks.
_PATIENCE = 1.0
_PAUSE = 0.02


class Listings:
    """The size and mtime of the files in a lake's folders. Each folder is listed only once."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._folders: dict[str, dict[str, FileState]] = {}
        self._fetched: set[str] = set()

    def fetch_below(self, top: str) -> None:
        """Where requests are slow, list all below a folder at once. "" means the whole lake."""
        is_fetched = "" in self._fetched or top in self._fetched
        if self._store.has_slow_requests and not is_fetched:
            self._fetched.add(top)
            for path, state in self._store.states_below(top).items():
                folder, _, name = path.rpartition("/")
                self._folders.setdefault(folder, {})[name] = state

    def __getitem__(self, folder: str) -> dict[str, FileState]:
        """Return the state of each file in a folder, by name."""
        self.fetch_below(folder.partition("/")[0])
        if folder not in self._folders:
            # A folder that a deep listing did not show is empty.
            self._folders[folder] = {} if self._fetched else self._store.states(folder)
        return self._folders[folder]

    def groups(self) -> list[str]:
        """List the rate groups that have a folder in `signals/`."""
        self.fetch_below(SIGNALS)
        if self._fetched:
            prefix = f"{SIGNALS}/"
            names = [path.removeprefix(prefix) for path in self._folders if path.startswith(prefix)]
        else:
            names = self._store.names(SIGNALS)
        return [name for name in names if layout.is_group(name)]


class IndexRow(NamedTuple):
    shard: Shard
    row: int


class Snapshot:
    """A lake at one moment.

    `ids` are the complete recordings. `documents` has the state of each JSON file in `metadata/`,
    by id. `indexed` has the index's row for each recording whose document is unchanged.

    `shards` may be those of an earlier snapshot, which spares reading them again.
    """

    def __init__(self, store: Store, shards: Shards | None = None) -> None:
        self.store = store
        self.listings = Listings(store)
        self.shards = shards or Shards(store)
        self._files: dict[str, dict[str, FileState]] = {}
        self._current_rows: dict[str, dict[str, IndexRow]] = {}
        self.documents = self._by_id(METADATA, ".json")
        self.shards.refresh(self.listings[INDEX])
        self.indexed = {
            shard.ids[row]: IndexRow(shard, row)
            for shard in self.shards.sound.values()
            for row in shard.matching(METADATA, self.documents)
        }
        unknown = [id for id in self.documents if id not in self.indexed]
        self.ids = sorted([*self.indexed, *documents.ours_among(store, unknown)])

    def _by_id(self, folder: str, ending: str) -> dict[str, FileState]:
        """Return the states of a folder's files that have this ending, by the rest of the name."""
        return {
            name.removesuffix(ending): state
            for name, state in self.listings[folder].items()
            if name.endswith(ending)
        }

    @property
    def has_settings(self) -> bool:
        """Whether `init` has stored settings. The listing shows that without a further request."""
        return SETTINGS_NAME in self.listings[METADATA]

    def warn_of_damage(self, reason: object) -> None:
        warn(
            f"The index is damaged, and is ignored: {str(reason).rstrip('.')}. "
            f"`edf2arrow index {self.store.name}` builds it again."
        )

    def facts(self, id: str) -> IndexedFacts | None:
        """Return what the index says of a recording, or None if it has no current, readable row."""
        if found := self.indexed.get(id):
            try:
                return found.shard.facts[found.row]
            except DamagedShardError as error:
                self.drop(found.shard, error)
        return None

    def drop(self, shard: Shard, error: DamagedShardError) -> None:
        """Stop using a shard that could not be read, and warn unless it was merely renewed."""
        if not isinstance(error, ReplacedShardError):
            self.warn_of_damage(error)
        self.shards.damaged[shard.name] = str(error)
        for rows in (self.indexed, *self._current_rows.values()):
            for id in [id for id, found in rows.items() if found.shard is shard]:
                del rows[id]

    @cached_property
    def lake_format(self) -> LakeFormat | None:
        """The lake's format and layout, or None if it is empty. A newer version is refused."""
        first_indexed = next(iter(self.indexed), None)
        facts = None if first_indexed is None else self.facts(first_indexed)
        # The other documents are read in any case, since one of them may be of a newer version.
        unindexed = [id for id in self.ids if id not in self.indexed]
        from_documents = documents.first_format(self.store, unindexed)
        if facts:
            return LakeFormat(facts.format, facts.layout, facts.values)
        return from_documents

    def files(self, folder: str) -> dict[str, FileState]:
        """Return the states of the tables or skeletons in a folder, by the id in their names."""
        if folder not in self._files:
            format = (self.lake_format or documents.NEW_LAKE).format
            ending = layout.KEPT_ENDINGS.get(folder, f".{format}")
            self._files[folder] = self._by_id(folder, ending)
        return self._files[folder]

    def current_rows(self, folder: str) -> Mapping[str, IndexRow]:
        """Return, by id, the index's rows whose document and file in a folder are unchanged."""
        if folder not in self._current_rows:
            files = self.files(folder)
            current = {}
            for shard in self.shards.sound.values():
                for row in shard.matching(folder, files):
                    id = shard.ids[row]
                    found = self.indexed.get(id)
                    if found and found.shard is shard:
                        current[id] = found
            self._current_rows[folder] = current
        return self._current_rows[folder]

    def outdated(self, folder: str) -> list[str]:
        """List the indexed recordings whose file in a folder has changed or gone."""
        current_rows = self.current_rows(folder)
        ids = []
        for shard in self.shards.sound.values():
            for row in shard.listed(folder):
                id = shard.ids[row]
                if id not in current_rows and self.indexed.get(id) == (shard, row):
                    ids.append(id)
        return ids

    @cached_property
    def current(self) -> set[str]:
        """The recordings of which every file is as the index has it."""
        folders = {folder for shard in self.shards.sound.values() for folder in shard.folders}
        stale = {id for folder in folders - {METADATA} for id in self.outdated(folder)}
        return self.indexed.keys() - stale

    def changed(self, ids: Iterable[str]) -> list[str]:
        """Return those of the ids whose document has come, gone or changed since the snapshot."""
        ids = sorted(ids)
        if self.store.has_slow_requests and ids:
            listing = self.store.states(METADATA)
            states = [listing.get(f"{id}.json") for id in ids]
        else:
            states = [self.store.at(layout.document_path(id)).state() for id in ids]
        return [
            id for id, state in zip(ids, states, strict=True) if state != self.documents.get(id)
        ]


def settled_snapshot(store: Store) -> Snapshot:
    """Take a snapshot. Wait up to 1 s for recordings that are being replaced, then warn.

    While its files are moved in, a recording has no document. So such recordings are looked for
    both before and after the snapshot is taken.
    """
    deadline = time.monotonic() + _PATIENCE
    shards = Shards(store)
    expected: set[str] = set()
    while True:
        if not store.has_slow_requests:
            names = [name for name in store.names(METADATA) if name.endswith(".json")]
            expected = {name.removesuffix(".json").lower() for name in names}
        moving = staging.ids_moving_in(store)
        snapshot = Snapshot(store, shards)
        moving |= staging.ids_moving_in(store)
        absent = (expected | moving) - set(map(str.lower, snapshot.documents))
        if not absent or time.monotonic() > deadline:
            break
        time.sleep(_PAUSE)
    if absent:
        warn(
            f"{store.name}: {abbreviate(sorted(map(repr, absent)))} is being replaced or "
            "added, and is left out. If no `convert` is running, convert it again to finish that."
        )
    for reason in snapshot.shards.damaged.values():
        snapshot.warn_of_damage(reason)
    return snapshot
