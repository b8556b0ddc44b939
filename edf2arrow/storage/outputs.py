"""The one check of what a file named as output may replace, even with `--overwrite`."""

import os
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO, Literal

from edf2arrow.errors import LakeError, WriteError
from edf2arrow.storage import files
from edf2arrow.storage.files import StrPath, atomic_file, check_target, ending
from edf2arrow.storage.kinds import PathKind, kind_of
from edf2arrow.storage.lake_folders import OWN_FOLDER, OWN_FOLDER_DEPTH
from edf2arrow.storage.locations import Location, filesystem_errors, locate
from edf2arrow.urls import safe_cause, shown_name

OutputKind = Literal["recording", "table", "picture"]

_LAKE_ENDINGS = ("parquet", "feather", "json", "zst")
_UPLOAD_BYTES = 1 << 23


def _kind_of(path: StrPath) -> PathKind:
    return kind_of(Location(None, os.fspath(path), os.fspath(path)))


def _is_lake(folder: Path) -> bool:
    with suppress(OSError, LakeError):
        return _kind_of(folder) == "lake"
    return False


def lake_around(path: StrPath) -> Path | None:
    """Return the lake that has `path` in one of its own folders, also through a link, or None."""
    named = Path(os.path.abspath(path)).parent
    for folder in dict.fromkeys([named, named.resolve(), Path(path).resolve().parent]):
        for root in folder.parents[:OWN_FOLDER_DEPTH]:
            inside = folder.relative_to(root).as_posix().lower()
            if OWN_FOLDER.fullmatch(inside) and _is_lake(root):
                return root
    return None


def is_among(path: StrPath, others: Iterable[StrPath]) -> bool:
    """Tell whether `path` is the same file as one of `others`, even under another name."""
    for other in others:
        with suppress(OSError, ValueError):
            if os.path.samefile(path, other):
                return True
    return False


def lies_within(inner: Location, folder: Location) -> bool:
    """Tell whether `inner` is `folder` or lies at any depth below it. Local links are followed."""
    if not (inner.is_local and folder.is_local):
        if type(inner.filesystem) is not type(folder.filesystem):
            return False
        return PurePosixPath("/", inner.path).is_relative_to(PurePosixPath("/", folder.path))
    return Path(os.path.realpath(inner.path)).is_relative_to(os.path.realpath(folder.path))


def check_output(
    path: StrPath, kind: OutputKind, overwrite: bool, inputs: Iterable[StrPath]
) -> None:
    """Raise if writing a `kind` of output to `path` would destroy something by mistake.

    Even with `overwrite`, it refuses one of `inputs`, a part of a lake, and replacing a recording
    with anything else or a table with a recording.
    """
    check_target(path, overwrite=True)
    name = os.fspath(path)
    exists = os.path.exists(path)
    if is_among(path, inputs):
        raise WriteError(f"{name} is the source or another input, and is never written to.")
    # A new table would be read as part of the lake's own.
    would_join_lake = kind == "table" or ending(name) in _LAKE_ENDINGS
    if (exists or would_join_lake) and (lake := lake_around(path)):
        raise WriteError(
            f"{name} lies in one of the lake's own folders, in {lake}. Write it elsewhere."
        )
    if exists:
        try:
            existing = _kind_of(path)
        except OSError as error:
            raise WriteError(f"{name} exists, and cannot be read: {error.strerror}.") from error
        _check_replacement(name, existing, kind)
    check_target(path, overwrite)


def _check_replacement(name: str, existing: PathKind, kind: OutputKind) -> None:
    """Refuse to replace a recording with anything else, or a table with a recording."""
    would_lose_recording = existing == "recording" and kind != "recording"
    would_lose_table = existing == "table" and kind == "recording"
    if would_lose_recording or would_lose_table:
        raise WriteError(
            f"{name} is a {existing}, which is never replaced with a {kind}. The last path is "
            "the file to write: name another."
        )


@contextmanager
def reporting_write_errors(target: Location) -> Iterator[None]:
    """Turn the error of a filesystem or a store in the block into a WriteError."""
    try:
        yield
    except LakeError as error:
        raise WriteError(str(error)) from error
    except filesystem_errors() as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise WriteError(f"{target.shown} could not be written: {reason}.") from safe_cause(error)


def _parent(location: Location) -> Location:
    path = posixpath.dirname(location.path)
    return Location(location.filesystem, path, posixpath.dirname(location.shown))


def _remote_lake_around(target: Location) -> Location | None:
    """Return the lake that has `target` in one of its own folders, or None."""
    folder = _parent(target)
    root = folder
    for _ in range(OWN_FOLDER_DEPTH):
        root = _parent(root)
        inside = folder.path.removeprefix(root.path).strip("/").lower()
        if root.path and OWN_FOLDER.fullmatch(inside) and kind_of(root) == "lake":
            return root
    return None


def check_location(
    target: Location, kind: OutputKind, overwrite: bool, inputs: Iterable[StrPath] = ()
) -> None:
    """Make the checks of `check_output` for a file on any filesystem."""
    if target.is_local:
        check_output(target.path, kind, overwrite, inputs)
        return
    name = target.shown
    paths = [os.fspath(each) for each in inputs]
    if target.path in paths or name in map(shown_name, paths):
        raise WriteError(f"{name} is the source or another input, and is never written to.")
    with reporting_write_errors(target):
        if lake := _remote_lake_around(target):
            raise WriteError(
                f"{name} lies in one of the lake's own folders, in {lake.shown}. Write it "
                "elsewhere."
            )
        existing = kind_of(target)
    if existing in ("lake", "epochs", "folder") or name.endswith("/"):
        raise WriteError(f"{name} is a folder. Name the file to write.")
    _check_replacement(name, existing, kind)
    if existing != "nothing" and not overwrite:
        raise WriteError(f"{name} exists. Choose another name, or replace it with --overwrite.")


@contextmanager
def _uploaded_file(target: Location, overwrite: bool) -> Iterator[BinaryIO]:
    """Write to a temporary local file, and upload that only when the block ends without error."""
    import shutil
    import tempfile

    from edf2arrow.storage.open_store import store_at

    store = store_at(_parent(target))
    name = posixpath.basename(target.path)
    # An object store shows a file only once it is whole. Elsewhere it is moved to its name.
    first_name = name if store.is_object_store else files.partial_name(name)
    with reporting_write_errors(target), tempfile.TemporaryFile() as spool:
        with files.gzipping(spool) if files.is_named_gz(name) else nullcontext(spool) as stream:
            yield stream
        if not overwrite and target.state():
            raise WriteError(f"{target.shown} has been made meanwhile. Choose another name.")
        spool.seek(0)
        with store.create(first_name) as upload:
            shutil.copyfileobj(spool, upload, _UPLOAD_BYTES)
        if first_name != name:
            store.move(first_name, name)


def whole_file(
    target: Location, overwrite: bool, *, clear_partials: bool = True
) -> AbstractContextManager[BinaryIO]:
    """Open a file on any filesystem. It appears whole when the block ends, or not at all."""
    if target.is_local:
        return atomic_file(target.path, overwrite, clear_partials=clear_partials)
    return _uploaded_file(target, overwrite)


def output_file(
    path: StrPath,
    kind: OutputKind,
    overwrite: bool,
    inputs: Iterable[StrPath] = (),
    remote: bool = False,
) -> AbstractContextManager[BinaryIO]:
    """Check a path and open it as a `whole_file`. With `remote`, it may be a URL."""
    target = locate(path) if remote else Location(None, os.fspath(path), os.fspath(path))
    check_location(target, kind, overwrite, inputs)
    return whole_file(target, overwrite)
