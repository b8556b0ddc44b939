"""A scratch folder that DuckDB writes into, in place of the file or folder that a query names.

Whatever its options are, a statement can then replace or empty only what is in the scratch folder.
Each file that it leaves there is checked by `check_output` before any is moved into place.
"""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from edf2arrow.errors import QueryError, WriteError
from edf2arrow.storage.files import atomic_file, is_named_gz, sync_file, sync_folder
from edf2arrow.storage.outputs import check_output

# This empty file stands for the files that the target folder holds. DuckDB treats it as it would
# treat those: it refuses to go on, or adds to the folder, or deletes the file.
_STAND_IN = ".existing-files"
_NAME_LENGTH = 40
_GZIP_MAGIC = b"\x1f\x8b"


@contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[bool]:
    """Lock a folder until the block or the process ends. The result says if that succeeded."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        locked = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            locked = False
        yield locked
    finally:
        os.close(descriptor)


@contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """Make a hidden folder on the target's filesystem, and delete those that killed runs left."""
    if target.is_dir():
        target = target.resolve()
    home = target.parent
    if target.is_dir() and (os.path.ismount(target) or not os.access(home, os.W_OK)):
        home = target
    home.mkdir(parents=True, exist_ok=True)
    prefix = f".{target.name[:_NAME_LENGTH]}."
    for name in os.listdir(home):
        if re.fullmatch(re.escape(prefix) + r"[0-9a-f]{8}\.copy", name):
            # A running query holds the lock of its folder.
            with suppress(OSError), _locked(home / name, wait=False) as abandoned:
                if abandoned:
                    shutil.rmtree(home / name)
    with ExitStack() as stack:
        while True:
            folder = home.resolve() / f"{prefix}{secrets.token_hex(4)}.copy"
            folder.mkdir()
            # Until it is locked, another query may take the new folder for an abandoned one.
            with suppress(FileNotFoundError):
                stack.enter_context(_locked(folder, wait=True))
            if folder.exists():
                break
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder


def _move(written: Path, target: Path) -> None:
    """Move a written file to its target, and gzip it on the way if the name asks for that."""
    with open(written, "r+b") as file:
        if is_named_gz(target) and file.read(2) != _GZIP_MAGIC:
            # DuckDB gzips CSV and JSON by itself, but not Parquet. `atomic_file` does.
            file.seek(0)
            with atomic_file(target, overwrite=True) as packed:
                shutil.copyfileobj(file, packed)
            return
        sync_file(file.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(written, target)


class ScratchOutput:
    """This keeps one output of a query in a scratch folder until it is published.

    DuckDB writes to `path`, and `publish` moves that to `name`. The scratch folder is deleted when
    `stack` closes.
    """

    def __init__(self, name: str, inputs: Sequence[str], is_export: bool, stack: ExitStack) -> None:
        self.name = name
        self._target = Path(name)
        self._inputs = inputs
        self._is_export = is_export
        # This check only spares the user a long query whose result would be refused.
        self._check(self._target / _STAND_IN if self._target.is_dir() else self._target)
        folder = stack.enter_context(_scratch_folder(self._target))
        # DuckDB takes the format from the name's ending.
        self.path = folder / Path(os.path.abspath(name)).name
        self._mirror_target()

    def _check(self, target: Path) -> None:
        check_output(target, "table", True, self._inputs if target.exists() else ())

    def _mirror_target(self) -> None:
        """Make `path` a folder if the target is one, and a non-empty one if that holds files."""
        self._holds_files = any(files for _, _, files in os.walk(self._target))
        if self._target.is_dir() or self.name.endswith(("/", os.sep)):
            self.path.mkdir()
        if self._holds_files:
            (self.path / _STAND_IN).touch()

    def publish(self) -> None:
        """Move what has been written into place. If one file is refused, none is moved."""
        if self.path.is_file():
            self._check(self._target)
            _move(self.path, self._target)
            sync_folder(self._target.parent)
            self.path.unlink(missing_ok=True)
        elif self.path.is_dir():
            self._publish_folder()
            shutil.rmtree(self.path)
            self._mirror_target()

    def _publish_folder(self) -> None:
        """Check every file that was written below `path`, and then move them all to the target."""
        if self._holds_files and not (self.path / _STAND_IN).exists():
            raise QueryError(f"COPY would empty the folder {self.name}. Name a new one.")
        if self._target.is_file():
            raise WriteError(f"{self.name} is a file, and the query writes a folder. Name another.")
        (self.path / _STAND_IN).unlink(missing_ok=True)
        script = self.path / "load.sql"
        if self._is_export and script.exists():
            # The script that loads an exported database names the tables' files.
            old = str(self.path).replace("'", "''").encode()
            new = str(self._target).replace("'", "''").encode()
            script.write_bytes(script.read_bytes().replace(old, new))
        files = [path for path in self.path.rglob("*") if path.is_file()]
        targets = {path: self._target / path.relative_to(self.path) for path in files}
        for target in targets.values():
            self._check(target)
        self._target.mkdir(exist_ok=True)
        for written, target in targets.items():
            _move(written, target)
        for folder in {target.parent for target in targets.values()}:
            sync_folder(folder)
