"""Paths and URLs, on the local disk or on any pyarrow or fsspec filesystem."""

import os
import re
import sys
from stat import S_ISREG
from typing import IO, Any, NamedTuple

from edf2arrow.edf import source as sources
from edf2arrow.edf.source import Source
from edf2arrow.errors import OptionError, SourceError
from edf2arrow.files import StrPath

Readable = StrPath | bytes | bytearray | memoryview | IO[bytes]


class FileState(NamedTuple):
    """`time` is when it was last changed, in nanoseconds; 0 if the filesystem does not say."""

    size: int
    time: int


class Location(NamedTuple):
    """`filesystem` is a `pyarrow.fs.FileSystem`, or None for the local disk."""

    filesystem: Any
    path: str
    shown: str

    @property
    def is_in_process(self) -> bool:
        """Whether it may lie in this process's memory, as with some fsspec filesystems."""
        return bool(self.filesystem and self.filesystem.type_name.startswith(("py::", "subtree")))

    def state(self) -> FileState | None:
        """None unless it is an ordinary file."""
        if self.filesystem:
            info = self.filesystem.get_file_info(self.path)
            return FileState(info.size or 0, info.mtime_ns or 0) if info.is_file else None
        try:
            status = os.stat(self.path)
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return None
        return FileState(status.st_size, status.st_mtime_ns) if S_ISREG(status.st_mode) else None

    def absolute(self) -> "Location":
        """The same place from any working folder, and so for any worker."""
        return self if self.filesystem else self._replace(path=os.path.join(os.getcwd(), self.path))

    def is_missing(self) -> bool:
        return not self.filesystem and not os.path.lexists(self.path)

    def open(self) -> Any:
        """As a `pyarrow.NativeFile`."""
        from pyarrow import OSFile

        if self.filesystem:
            return self.filesystem.open_input_file(self.path)
        return OSFile(os.fsencode(self.path))


def locate(where: StrPath, filesystem: Any = None) -> Location:
    text = os.fspath(where)
    url = re.match(r"([a-zA-Z][a-zA-Z0-9+]+)://([^?]*)", text)
    if not url and filesystem is None:
        return Location(None, os.path.expanduser(text), text)
    from pyarrow import ArrowException, fs

    # Credentials in a URL must not reach messages or the lake.
    shown = f"{url[1]}://{re.sub('^[^/@]*:[^@]*@', '', url[2])}" if url else text
    if filesystem is None:
        try:
            filesystem, path = fs.FileSystem.from_uri(text.replace(" ", "%20"))
        except (ArrowException, OSError, ValueError, ImportError) as error:
            reason = str(error).replace(text, shown)
            raise SourceError(f"{shown} cannot be reached: {reason}") from None
    else:
        path = url[2] if url else text
        if not isinstance(filesystem, fs.FileSystem):
            if not hasattr(filesystem, "_strip_protocol"):
                raise OptionError(f"{filesystem!r} is neither a pyarrow nor an fsspec filesystem.")
            path = filesystem._strip_protocol(text)
            if type(filesystem).__name__ == "LocalFileSystem":
                return Location(None, path, shown)
            filesystem = fs.PyFileSystem(fs.FSSpecHandler(filesystem))
    return Location(None if type(filesystem) is fs.LocalFileSystem else filesystem, path, shown)


class RemoteSource(sources.FileSource):
    """A file on another filesystem, read by ranges."""

    seek_cost = 1 << 16

    def __init__(self, location: Location, state: tuple[int, int] | None = None) -> None:
        self._location = location
        super().__init__(location.shown, location.open())
        self.path = location.shown
        if state and state != self._state:
            raise self._changed()

    def _measure(self) -> tuple[int, int]:
        try:
            return self._location.state() or (0, 0)
        except OSError as error:
            raise SourceError(f"{self.name} could not be read: {error}") from error

    def close(self) -> None:
        super().close()
        self._file.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteSource, (self._location, self._state)


def open_source(source: Readable | Location, filesystem: Any = None) -> Source:
    """The bytes of a path, URL, `-`, bytes or binary file, unpacked if they are gzipped."""
    if isinstance(source, bytes | bytearray | memoryview):
        return sources.unpacked(sources.BytesSource("<bytes>", bytes(source)))
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise SourceError("`-` reads a recording from a pipe, and there is none.")
        return sources.unpacked(sources.SpooledSource("<stdin>", sys.stdin.buffer.read))
    if isinstance(source, str | os.PathLike):
        source = locate(source, filesystem)
    if not isinstance(source, Location):
        if not hasattr(source, "read"):
            kind = type(source).__name__
            raise OptionError(f"A source is a path, a URL, bytes or a binary file, not {kind}.")
        return sources.unpacked(sources.from_file(source))
    if source.filesystem is None:
        return sources.unpacked(sources.from_path(source.path, source.shown))
    try:
        return sources.unpacked(RemoteSource(source))
    except FileNotFoundError:
        raise SourceError(f"{source.shown} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise SourceError(f"{source.shown} cannot be opened: {error}") from error
