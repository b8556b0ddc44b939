"""From what a user names (files, folders, globs, a manifest, objects) to recordings with ids."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import pyarrow as pa

from edf2arrow.errors import OptionError, SourceError, TableError
from edf2arrow.facade.recording import Recording, feed_of
from edf2arrow.files import StrPath
from edf2arrow.lake import layout
from edf2arrow.recording.feed import Feed
from edf2arrow.recording.locations import Location, Readable, locate, open_source
from edf2arrow.recording.tables.sheets import read_sheet

RECORDING_NAME = re.compile(r"(?is)(?!\._).*\.(edf|bdf|rec)(\.gz)?")
_PATTERN = re.compile(r"[*?\[]")

Sources = Readable | Recording | Iterable[Readable | Recording]


class Entry(NamedTuple):
    """`id` is None where the source has no name. With a `problem` there is nothing to read."""

    source: Location | Feed | Readable | None
    shown: str
    id: str | None
    named: bool = False
    companions: tuple[Location, ...] = ()
    problem: str | None = None


def _child(folder: Location, relative: str) -> Location:
    filesystem, path, shown = folder
    return Location(filesystem, f"{path.rstrip('/')}/{relative}", f"{shown.rstrip('/')}/{relative}")


def _walk(folder: Location) -> list[str] | None:
    """The files below a folder, relative to it; None if it is no folder."""
    if folder.filesystem is None:
        return list(_walk_local(folder.path, "", set())) if os.path.isdir(folder.path) else None
    from pyarrow import fs

    base = folder.path.rstrip("/")
    if folder.filesystem.get_file_info(base).type != fs.FileType.Directory:
        return None
    infos = folder.filesystem.get_file_info(fs.FileSelector(base, recursive=True))
    return sorted(i.path.lstrip("/")[len(base.lstrip("/")) + 1 :] for i in infos if i.is_file)


def _walk_local(path: str, prefix: str, above: set[str]) -> Iterator[str]:
    """Links to folders are followed, but not in circles. A folder that is closed to us is named."""
    if (real := os.path.realpath(path)) in above:
        return
    try:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
    except OSError:
        yield prefix or "/"
        return
    for entry in entries:
        if entry.is_dir():
            yield from _walk_local(entry.path, f"{prefix}{entry.name}/", above | {real})
        else:
            yield prefix + entry.name


def _matches(pattern: Location) -> list[Location]:
    if pattern.filesystem is None:
        return [
            Location(None, path, path) for path in sorted(glob.glob(pattern.path, recursive=True))
        ]
    parts = pattern.path.split("/")
    fixed = next(place for place, part in enumerate(parts) if _PATTERN.search(part))
    rest = "/".join(parts[fixed:])
    base = Location(pattern.filesystem, "/".join(parts[:fixed]), pattern.shown.removesuffix(rest))
    return [
        _child(base, name)
        for name in _walk(base) or ()
        if ("**" in rest or name.count("/") == rest.count("/"))
        and fnmatchcase(name, rest.replace("**/", "*"))
    ]


def _file(location: Location, parts: list[str] | None = None) -> Entry:
    return Entry(
        location.absolute(),
        location.shown,
        layout.id_of_source(parts or [os.path.basename(location.path)]),
    )


def _failure(shown: str, problem: str) -> Entry:
    return Entry(None, shown, None, problem=f"{shown} {problem}")


def _below(location: Location) -> list[Entry]:
    names = _walk(location)
    if names is None:
        return [_file(location)]
    return [
        _failure(_child(location, name).shown, "cannot be searched. Check its permissions.")
        if name.endswith("/")
        else _file(_child(location, name), name.split("/"))
        for name in names
        if name.endswith("/") or RECORDING_NAME.fullmatch(name.rpartition("/")[2])
    ]


def _expand(text: StrPath, filesystem: Any) -> list[Entry]:
    shown = os.fspath(text).partition("?")[0]
    try:
        location = locate(text, filesystem)
        shown = location.shown
        if _PATTERN.search(location.path) and not location.state() and _walk(location) is None:
            found = [m for m in _matches(location) if not os.path.basename(m.path).startswith("._")]
            return [e for m in found for e in _below(m)] or [
                _failure(shown, "matches no recording.")
            ]
        return _below(location) or [_failure(shown, "holds no .edf, .bdf or .rec file.")]
    except SourceError as error:
        return [Entry(None, "a URL", None, problem=str(error))]
    except (OSError, pa.ArrowException) as error:
        return [_failure(shown, f"cannot be searched: {error}")]


def find_sources(sources: Sources, filesystem: Any = None) -> list[Entry]:
    single = isinstance(sources, str | bytes | bytearray | memoryview) or hasattr(sources, "read")
    entries = []
    given: Any = sources if isinstance(sources, Iterable) and not single else [sources]
    for source in given:
        if isinstance(source, Recording):
            feed = feed_of(source)
            entries.append(
                Entry(
                    feed,
                    feed.name,
                    layout.id_of_source([feed.file_name]) if feed.file_name else None,
                )
            )
        elif isinstance(source, str) and source == "-":
            entries.append(Entry(source, "<stdin>", None))
        elif isinstance(source, str | os.PathLike):
            entries += _expand(source, filesystem)
        elif isinstance(name := getattr(source, "name", None), str) and not name.startswith("<"):
            entries.append(Entry(source, name, layout.id_of_source([os.path.basename(name)])))
        else:
            entries.append(Entry(source, f"<{type(source).__name__}>", None))
    return entries


def read_manifest(path: StrPath, filesystem: Any, encoding: str | None) -> list[Entry]:
    """Paths are taken from the manifest's folder or, failing that, from the current one."""
    home = locate(path)
    columns = {"source": ("path", "file"), "id": ("recording_id",), "annotations": ("annotation",)}
    sheet = read_sheet(open_source(home), columns, ("source",), encoding)
    folder = home._replace(
        path=os.path.dirname(home.path) or ".", shown=os.path.dirname(home.shown) or "."
    )

    def place(cell: str) -> Location:
        given = locate(cell, filesystem)
        if given.filesystem or os.path.isabs(given.path):
            return given
        options = [_child(folder, cell), _child(folder, cell.replace("\\", "/")), given]
        return next((option for option in options if option.state()), options[0])

    entries = []
    for line, row in sheet.rows:
        try:
            if not row["source"]:
                raise OptionError("The source is empty.")
            entry = _file(place(row["source"]))
            if row["id"]:
                entry = entry._replace(id=layout.check_id(row["id"]), named=True)
        except OptionError as error:
            raise TableError(f"{sheet.name}, line {line}: {error}") from None
        entries.append(
            entry._replace(
                companions=(place(row["annotations"]).absolute(),) if row["annotations"] else ()
            )
        )
    if not entries:
        raise TableError(f"{sheet.name} lists no source.")
    return entries
