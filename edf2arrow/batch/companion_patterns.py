"""Finding each recording's companion by a pattern such as `{stem}-Hypnogram.edf`."""

import glob
import os
import posixpath
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import takewhile

from edf2arrow.errors import OptionError
from edf2arrow.model.ids import stem_of
from edf2arrow.storage.locations import Location, child_of, file_key, is_clutter


class _Literal(str):
    """A stem that is cut to length first, and then kept from being read as a glob."""

    def __format__(self, specification: str) -> str:
        return glob.escape(format(str(self), specification))


def is_pattern(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and "{stem" in os.fspath(given)


def _filled(pattern: str, stem: str) -> str:
    """Put a recording's stem into a pattern, which gives a glob."""
    try:
        return pattern.format(stem=_Literal(stem))
    except (ValueError, LookupError, AttributeError, TypeError) as error:
        raise OptionError(
            f"The pattern {pattern!r} does not follow Python's format rules ({error}). It knows "
            "{stem}, and {stem:.6} for its first six letters."
        ) from None


def check_pattern(pattern: str) -> str:
    """Return the pattern unchanged, or raise if it cannot be filled in or is a URL."""
    _filled(pattern, "stem")
    if "://" in pattern:
        raise OptionError("A pattern starts at each recording's folder, so it cannot be a URL.")
    return pattern


def _listing(folder: Location) -> list[str]:
    """List the sorted names in a folder. One that cannot be listed has none."""
    with suppress(OSError):
        if folder.is_local:
            return sorted(os.listdir(folder.path))
        from pyarrow.fs import FileSelector

        infos = folder.filesystem.get_file_info(FileSelector(folder.path, allow_not_found=True))
        return sorted(info.base_name for info in infos)
    return []


def _parent(location: Location) -> Location:
    paths = os.path if location.is_local else posixpath
    return location._replace(
        path=paths.dirname(location.path), shown=paths.dirname(location.shown) or "."
    )


class CompanionFinder:
    """Finds the files that patterns match. It caches listings, so each folder is listed once."""

    def __init__(self) -> None:
        self._names: dict[str, list[str]] = {}

    def _matches(self, folder: Location, parts: list[str]) -> Iterator[Location]:
        """Yield the paths below `folder` that match a glob, given as its parts between slashes."""
        if not parts:
            yield folder
            return
        part, *rest = parts
        if part in ("", "."):
            yield from self._matches(folder, rest)
            return
        if part == "..":
            parent = child_of(folder, "..") if folder.is_local else _parent(folder)
            yield from self._matches(parent, rest)
            return
        if folder.path not in self._names:
            self._names[folder.path] = _listing(folder)
        names = self._names[folder.path]
        if part == "**":
            yield from self._matches(folder, rest)
            rest = parts
        # The names are sorted, so only those that begin with the glob's fixed start are tried.
        prefix = "".join(takewhile(lambda letter: letter not in "*?[", part))
        for index in range(bisect_left(names, prefix), len(names)):
            name = names[index]
            if not name.startswith(prefix):
                break
            if (name == part or fnmatchcase(name, part)) and not is_clutter(name):
                yield from self._matches(child_of(folder, name), rest)

    def find(self, recording: Location, pattern: str) -> list[Location]:
        """Return the files that a pattern matches for a recording, except the recording itself."""
        recording = recording.absolute()
        filled = _filled(pattern, stem_of(recording.name))
        filled = os.path.expanduser(filled).replace(os.sep, "/")
        start = _parent(recording)
        if os.path.isabs(filled):
            drive, filled = os.path.splitdrive(filled)
            start = Location(None, f"{drive}/", f"{drive}/")
        found = self._matches(start, filled.split("/"))
        return [file for file in found if file_key(file) != file_key(recording)]
