"""Ways to look at results that several tests share."""

import io
import itertools
import os
import subprocess
import sys
from pathlib import Path

import edf2arrow as ea
from edf2arrow.transforms.options import OPTIONS

TRANSFORM_OPTIONS = ["annotations", *OPTIONS]
ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "edf2arrow"]


def run(*arguments, **options):
    """Run the command as a process of its own."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, timeout=120, **options
    )


def put(path, content):
    """Write bytes or text to a file, in folders that are made if need be, and return its path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def files_in(folder):
    """Return a folder's snapshot without the folders in it."""
    return {name: content for name, content in snapshot(folder).items() if content is not None}


def events(recording):
    return [(a["onset"], a["duration"], a["text"]) for a in recording.annotations().to_pylist()]


def codes(recording):
    return {finding.code for finding in recording.findings}


def column(table, name):
    return table[name].to_numpy()


def written(recording, **options):
    """Return the bytes that `write_edf` writes."""
    file = io.BytesIO()
    ea.write_edf(recording, file, **options)
    return file.getvalue()


def snapshot(folder):
    """Map each file to its bytes and each folder to None. The index holds mtimes, so skip it."""
    contents = {}
    for path in sorted(Path(folder).rglob("*")):
        if "_index" not in path.parts:
            name = path.relative_to(folder).as_posix()
            contents[name] = path.read_bytes() if path.is_file() else None
    return contents


def lake_of(source, folder, **options):
    """Convert the source into `folder`, check that nothing failed, and open the lake."""
    report = ea.convert(source, folder, **{"jobs": 1} | options)
    assert report.ok, report.failed
    return ea.open_lake(folder)


class Crash(BaseException):
    """Like the death of the process, it passes every handler of errors."""


def crash_at(step, patch):
    """Make every move or deletion from number `step` on raise `Crash`. With None, none does."""
    calls = itertools.count()

    def counted(function):
        def call(*arguments):
            if step is not None and next(calls) >= step:
                raise Crash
            return function(*arguments)

        return call

    patch.setattr(os, "replace", counted(os.replace))
    patch.setattr(os, "unlink", counted(os.unlink))
