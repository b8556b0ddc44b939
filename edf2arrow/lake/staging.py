"""How a recording enters and leaves a lake without ever being there in part.

Its files are written under `_staging/<id>/`, with the metadata document last. From that moment the
move is certain: whoever next holds the id finishes it. The old document goes first and the new one
comes last, so a recording with a document is whole.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import IO

from edf2arrow.errors import LakeError, WriteError
from edf2arrow.files import StrPath
from edf2arrow.lake import documents, layout
from edf2arrow.lake.store import Store
from edf2arrow.recording.metadata import Json

_READY = ".ready"
# No id holds a bracket.
_LOCK = "[lock]"


def _folder(id: str) -> str:
    # Ids that differ only in case are one file on many systems, so they share a lock.
    return f"{layout.STAGING}/{id.lower()}"


def _staged(id: str, token: str, path: str) -> str:
    return f"{_folder(id)}/{token}.{hashlib.sha256(path.encode()).hexdigest()[:12]}.part"


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def table_folders(store: Store) -> list[str]:
    return [*map(layout.group_folder, store.names(layout.SIGNALS)), *layout.CATALOGUE]


def _files_of(store: Store, id: str) -> list[str]:
    """All that lies in the lake under an id, but for the document."""
    tables = (
        layout.table_path(f, id, kind) for f in table_folders(store) for kind in layout.FORMATS
    )
    return [path for path in (*tables, layout.skeleton_path(id)) if store.at(path).state()]


def _withdraw(store: Store, id: str, spared: list[str]) -> None:
    """Delete the document, and then the files."""
    if store.at(layout.document_path(id)).state():
        store.delete(layout.document_path(id))
        store.sync(layout.METADATA)
    for path in sorted(set(_files_of(store, id)) - set(spared)):
        store.delete(path)
        store.sync(_parent(path))
    for group in store.names(layout.SIGNALS):
        store.prune(layout.group_folder(group))


def _move_in(store: Store, token: str, document: Json) -> None:
    id, paths = document["recording_id"], [file["path"] for file in document["files"]]
    _withdraw(store, id, paths)
    for path in paths:
        if store.at(staged := _staged(id, token, path)).state():
            store.move(staged, path)
    for folder in {*map(_parent, paths), layout.SIGNALS}:
        store.sync(folder)
    store.move(f"{_folder(id)}/{token}{_READY}", layout.document_path(id))
    store.sync(layout.METADATA)
    store.sync("")


def _is_whole(store: Store, folder: str, token: str, document: Json) -> bool:
    """Whether a staged document is one of ours, and all its files are staged or in place."""
    id = document["recording_id"]
    if (
        _folder(layout.check_id(id)) != folder
        or document["format_version"] != layout.FORMAT_VERSION
    ):
        return False
    for file in document["files"]:
        path = file["path"]
        state = store.at(_staged(id, token, path)).state() or store.at(path).state()
        if ".." in path.split("/") or not state or state.size != file["size"]:
            return False
    return True


def _finish_moves(store: Store, id: str) -> None:
    for name in store.names(_folder(id)):
        if name.endswith(_READY):
            # A document that was cut off does not parse, and then the old recording still stands.
            with suppress(ValueError, KeyError, TypeError):
                document = json.loads(store.read(f"{_folder(id)}/{name}") or b"")
                if _is_whole(store, _folder(id), token := name.removesuffix(_READY), document):
                    _move_in(store, token, document)


@contextmanager
def _locked(store: Store, id: str, wait: bool = True) -> Iterator[bool]:
    try:
        with store.reporting("written"), store.lock(_folder(id) + _LOCK, wait) as alone:
            yield alone
    finally:
        store.prune(layout.STAGING)


class Stage:
    """The files of one recording, on their way in."""

    def __init__(self, store: Store, id: str) -> None:
        self.store, self.id = store, id
        self._token = secrets.token_hex(6)
        self._paths: list[str] = []
        self._certain = False

    def create(self, path: str) -> AbstractContextManager[IO[bytes]]:
        self._paths.append(path)
        return self.store.create(_staged(self.id, self._token, path))

    def discard(self, path: str) -> None:
        self._paths.remove(path)
        self.store.delete(_staged(self.id, self._token, path))

    def files(self) -> list[Json]:
        states = {
            p: self.store.at(_staged(self.id, self._token, p)).state() for p in sorted(self._paths)
        }
        if not all(states.values()):
            raise FileNotFoundError(f"another writer took the staged files of {self.id!r}")
        return [{"path": path, "size": state.size} for path, state in states.items() if state]

    def commit(self, document: Json) -> None:
        with self.store.create(f"{_folder(self.id)}/{self._token}{_READY}") as file:
            file.write(documents.encode(document))
        self.store.sync(_folder(self.id))
        self.store.sync(layout.STAGING)
        self._certain = True
        _move_in(self.store, self._token, document)

    def abandon(self) -> None:
        if not self._certain:
            with suppress(OSError):
                self.store.delete(f"{_folder(self.id)}/{self._token}{_READY}")
                for path in list(self._paths):
                    self.discard(path)
                self.store.prune(_folder(self.id))


@contextmanager
def staging(store: Store, id: str) -> Iterator[Stage]:
    """Hold an id, after finishing whatever move was interrupted."""
    with _locked(store, id) as alone:
        _finish_moves(store, id)
        if alone:
            store.delete_folder(_folder(id))
        stage = Stage(store, id)
        try:
            yield stage
        except BaseException:
            stage.abandon()
            raise
        store.delete_folder(_folder(id))


def pending(store: Store) -> set[str]:
    """The lower-case ids that have unfinished work."""
    return {name.removesuffix(_LOCK) for name in store.names(layout.STAGING)}


def recover(store: Store) -> None:
    """Finish or clear away the work of dead writers. Only a free lock proves one dead."""
    for id in sorted(pending(store)) if store.root.filesystem is None else ():
        with suppress(LakeError), _locked(store, id, wait=False) as alone:
            if alone:
                _finish_moves(store, id)
                store.delete_folder(_folder(id))
    store.prune(layout.STAGING)


def has_leftovers(store: Store, id: str, complete: set[str]) -> bool:
    if layout.safe_id(id) != id or id.casefold() in {other.casefold() for other in complete}:
        return False
    with store.reporting("read"):
        return id.lower() in pending(store) or bool(_files_of(store, id))


def erase(store: Store, id: str) -> None:
    """Remove all that there is of a recording."""
    with _locked(store, id):
        store.delete_folder(_folder(id))
        _withdraw(store, id, [])


def check_outside(store: Store, target: StrPath) -> None:
    """A stray file in one of the lake's folders would be read as part of its table."""
    folders = (*table_folders(store), layout.SIGNALS, layout.METADATA, layout.SOURCE)
    parent = os.path.dirname(os.path.realpath(target))
    if not store.root.filesystem and any(
        os.path.realpath(store.at(f).path) == parent for f in folders
    ):
        raise WriteError(f"{target} lies in one of the lake's own folders. Write it elsewhere.")
