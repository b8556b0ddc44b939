"""Decides which files in a lake's folders are ours, and so may be replaced or deleted.

A lake can share its folder with anything. A file is ours if a metadata document of ours lists it,
or if its content shows that we wrote it for the id in its name.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD
from edf2arrow.edf import fields
from edf2arrow.errors import LakeError
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import DamagedError, parse_document
from edf2arrow.lake.read.stored_groups import SCHEMAS, small_schema, table_folders, table_rows
from edf2arrow.storage.lake_folders import (
    COMPANIONS,
    DELTA_LOG,
    METADATA,
    OWN_FOLDER,
    is_lake_document,
)
from edf2arrow.storage.locations import Location
from edf2arrow.storage.stores import Store


class CollisionError(LakeError):
    """A file that is not ours lies where one of ours belongs."""

    def __init__(self, store: Store, path: str) -> None:
        super().__init__(
            f"{store.at(path).shown} is in the way. edf2arrow cannot show that it wrote that file, "
            "and so leaves it alone. Move it, or choose another lake or --id."
        )

    def __reduce__(self) -> tuple[type[LakeError], tuple[str]]:
        """Pickle it as a plain LakeError, which can be rebuilt from its message alone."""
        return LakeError, (str(self),)


def is_lake_file(store: Store, file: Location) -> bool:
    """Tell whether a file lies in the lake, under a name that one of ours could have."""
    path_in_lake = os.path.relpath(file.path, store.root.path).replace(os.sep, "/")
    folder, is_in_log, _ = path_in_lake.partition(f"/{DELTA_LOG}/")
    if is_in_log:
        return bool(OWN_FOLDER.fullmatch(folder))
    return bool(layout.owner(path_in_lake)) or path_in_lake.startswith(f"{METADATA}/")


def is_taken(store: Store, path: str) -> bool:
    """Tell whether a file has this path. On the local disk, a folder or broken link counts too."""
    location = store.at(path)
    if store.is_object_store:
        # Opening takes one request, where asking for a missing file's state takes up to three.
        with suppress(FileNotFoundError), location.open():
            return True
        return False
    if location.is_local:
        return not location.is_missing()
    return bool(location.state())


def _is_skeleton(store: Store, path: str) -> bool:
    """Tell whether a file is a zstd stream that starts like an EDF header."""
    with pa.CompressedInputStream(store.at(path).open(), "zstd") as stream:
        (header,) = fields.split(stream.read(fields.BLOCK_BYTES), fields.FILE_FIELDS)
    return header["signal_count"].strip(b" \0").isdigit()


def _holds_companions(store: Store, path: str) -> bool:
    signature = layout.COMPANIONS_SIGNATURE
    with pa.CompressedInputStream(store.at(path).open(), "zstd") as stream:
        return bool(stream.read(len(signature)) == signature)


def _is_our_table(store: Store, path: str) -> bool:
    """Tell whether a table's content shows that we wrote it for the id in its name."""
    folder, _, name = path.rpartition("/")
    id, _, format = name.rpartition(".")
    rows = table_rows(store.at(path), format)
    if rows.schema.metadata or rows.schema.names[:1] != [ID_FIELD.name]:
        return False
    if any(ids.unique().to_pylist() != [id] for (ids,) in rows.chunks([0])):
        return False
    if folder in SCHEMAS:
        return bool(rows.schema == small_schema(folder))
    if rows.creator.startswith("edf2arrow"):
        return True
    # Anyone can write a table with pyarrow, so our own channels table must list its columns.
    channels_path = layout.table_path("channels", id, format)
    if not is_ours_by_content(store, channels_path):
        return False
    channels = table_rows(store.at(channels_path), format).read_all().to_pylist()
    group = folder.rpartition("/")[2]
    listed = [row["column_name"] for row in channels if row["rate_group"] == group]
    found = [name for name in rows.schema.names[1:] if name not in ("time", "timestamp")]
    long_layout = ["channel", "value"]
    return bool(listed) and found in (listed, long_layout)


def is_ours_by_content(store: Store, path: str) -> bool:
    """Tell whether the content of a table, a skeleton or kept companions shows that we wrote it."""
    with suppress(LakeError, OSError, pa.ArrowException):
        if layout.owner(path) is None or not store.at(path).state():
            return False
        if path.startswith(f"{COMPANIONS}/"):
            return _holds_companions(store, path)
        if path.endswith(layout.SKELETON_ENDING):
            return _is_skeleton(store, path)
        return _is_our_table(store, path)
    return False


def leftovers_of(store: Store, id: str) -> list[str]:
    """Return the paths of the files that we wrote for an id, but for its document, by content."""
    candidates = [
        layout.table_path(folder, id, format)
        for folder in table_folders(store)
        for format in layout.FORMATS
    ]
    candidates += [layout.skeleton_path(id), layout.companions_path(id)]
    return [path for path in candidates if is_ours_by_content(store, path)]


def _listed_files(document_text: bytes, id: str) -> list[str] | None:
    """Return the files that a document lists, or None if it is too damaged to say.

    They are named for `id`, which differs from the document's own id if it has been renamed.
    """
    with suppress(DamagedError):
        document = parse_document(document_text, layout.document_path(id))
        own = [path for path in document.files if layout.owner(path) == document.recording_id]
        return [layout.path_with_id(path, id) for path in own]
    return None


def files_of(store: Store, id: str, *, search: bool) -> list[str]:
    """Return the paths of our files for an id, with the metadata document first.

    Files that it does not list are looked for only if `search`, or if the document is damaged.
    Raise CollisionError if something that is not ours has the document's path.
    """
    path = layout.document_path(id)
    if not is_taken(store, path):
        return leftovers_of(store, id) if search else []
    text = store.read(path) if store.at(path).state() else None
    if text is None:
        raise CollisionError(store, path)
    if is_lake_document(text):
        listed = _listed_files(text, id)
        paths = [path, *(listed or [])]
        if search or listed is None:
            paths += leftovers_of(store, id)
        return list(dict.fromkeys(paths))
    # An emptied or corrupt document counts as ours if our tables exist for its id.
    if not _is_json(text) and (leftovers := leftovers_of(store, id)):
        return [path, *leftovers]
    raise CollisionError(store, path)


def _is_json(text: bytes) -> bool:
    with suppress(ValueError):
        json.loads(text)
        return True
    return False


def check_folders(store: Store, paths: Iterable[str]) -> None:
    """Raise CollisionError if a local file has the name of a folder that these paths need."""
    if not store.has_local_paths:
        return
    folders: set[str] = set()
    for path in paths:
        names = path.split("/")
        folders.update("/".join(names[:depth]) for depth in range(1, len(names)))
    for folder in sorted(folders):
        if store.at(folder).state():
            raise CollisionError(store, folder)


def files_to_replace(store: Store, id: str, paths: Iterable[str]) -> list[str]:
    """Return our old files that must go before a recording can have these paths.

    Raise CollisionError if a file that is not ours is in the way.
    """
    paths = list(paths)
    check_folders(store, [*paths, layout.document_path(id)])
    ours = files_of(store, id, search=False)
    taken = [path for path in paths if path not in ours and is_taken(store, path)]
    if taken:
        ours = files_of(store, id, search=True)
        for path in taken:
            if path not in ours:
                raise CollisionError(store, path)
    return ours
