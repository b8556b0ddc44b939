"""Where a feed came from, and what has been done to it since."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

from edf2arrow.edf.reader import FileLayout

Bytes = bytes | bytearray | memoryview


class SourceRelation(IntEnum):
    """How close a feed still is to the file that it came from."""

    CHANGED = 0  # samples were left out or altered, or the file must not be kept
    AMENDED = 1  # all samples are there; annotations or the start time are not the file's
    RESTATED = 2  # the file's content, under other names or in other units
    SAME = 3


class AlteredError(Exception):
    """The original file can no longer be rebuilt from what is stored."""


class CopiedFile(NamedTuple):
    size: int
    sha256: str | None


class OriginalFile(ABC):
    """The EDF or BDF file that a feed came from: itself, or as a lake can rebuild it."""

    name: str | None
    sha256: str | None = None

    @property
    @abstractmethod
    def size(self) -> int | None: ...

    @property
    @abstractmethod
    def layout(self) -> FileLayout | None: ...

    @abstractmethod
    def content(self) -> Iterator[Bytes]:
        """Yield the file's bytes. Raise AlteredError if they cannot be rebuilt."""

    @abstractmethod
    def capture(
        self, write: Callable[[Bytes], object] | None
    ) -> AbstractContextManager[Callable[[], str | None]]:
        """Hash the file, and pass its skeleton to `write`, while the feed is being read.

        The context gives a function that finishes both, and returns the SHA-256.
        """

    def copy(self, write: Callable[[Bytes], object] | None = None) -> CopiedFile:
        """Pass the file's bytes to `write`, if given, and check them against a known SHA-256."""
        digest = hashlib.sha256()
        size = 0
        for chunk in self.content():
            size += len(chunk)
            digest.update(chunk)
            if write:
                write(chunk)
        if self.sha256 not in (None, digest.hexdigest()):
            raise AlteredError("the SHA-256 is not the source's")
        return CopiedFile(size, digest.hexdigest())

    def known_sha256(self) -> str | None:
        """Return the recorded SHA-256, or else compute it. Without a layout, that gives None."""
        if self.sha256:
            return self.sha256
        return self.copy().sha256 if self.layout else None

    def check_unedited(self) -> None:  # noqa: B027
        """Raise AlteredError if the recording was edited, and so differs from the file."""

    def was_edited(self) -> bool:
        """Tell whether someone changed the stored tables on purpose, which is no damage."""
        return False

    def may_be(self, path: str) -> bool:
        """Tell whether a file that is not being read may be this one, and so must be spared."""
        return False

    def remarks(self) -> list[str]:
        """Return notes to show the user when the recording is written as EDF."""
        return []


def is_anonymous(history: Iterable[str]) -> bool:
    """Tell whether a recording with this history was de-identified."""
    return any(step.startswith("anonymize") for step in history)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """A feed's source and history. A source sets it; each transform makes a changed copy."""

    original: OriginalFile | None = None
    relation: SourceRelation = SourceRelation.CHANGED
    # The name that its id in a lake is made from, if it has one.
    file_name: str | None = None
    # The local files that it reads, which must not be written to.
    paths: tuple[str, ...] = ()
    # What was done to the source, in words that hold no patient data.
    history: tuple[str, ...] = ()
    # Whether every cursor gives digital samples.
    all_digital: bool = False
    # Whether nulls stand for samples outside the digital limits.
    nulls_outside: bool = False
    # Whether a writer should rather pad than choose another record duration.
    keeps_record_duration: bool = False
    # The start and stop in seconds, if the feed was cut to a window.
    window: tuple[Fraction | None, Fraction | None] | None = None

    def after(self, step: str | None, relation: SourceRelation) -> "Provenance":
        """Return a copy with `step` added to the history, and a relation of at most `relation`."""
        history = (*self.history, step) if step else self.history
        return replace(self, history=history, relation=min(relation, self.relation))

    def computed(self) -> "Provenance":
        """Return a copy for computed samples: physical values, whose nulls can have any cause."""
        return replace(self, all_digital=False, nulls_outside=False)
