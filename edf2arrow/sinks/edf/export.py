"""Writing a feed out: the original file where it can be had, and else a conforming one."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import IO

from edf2arrow.errors import WriteError
from edf2arrow.model.feed import Feed
from edf2arrow.model.provenance import AlteredError, Bytes, CopiedFile, SourceRelation
from edf2arrow.sinks.edf.conforming import ConformingFile
from edf2arrow.storage.files import StrPath, atomic_file
from edf2arrow.storage.outputs import check_output


@dataclass(frozen=True)
class WriteReport:
    """What `write_edf` wrote.

    variant: The kind of file, as "EDF+C" or "BDF".
    size: In bytes.
    identical: Whether the result is the source, byte for byte.
    sha256: Its hash if so, and else None.
    quantisation_errors: The largest change of a value, by column and in its unit.
    notes: Sentences on anything else that was changed or left out.
    """

    variant: str
    size: int
    identical: bool
    sha256: str | None = None
    quantisation_errors: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _write_all(file: IO[bytes], chunk: Bytes) -> None:
    rest = memoryview(chunk)
    # An unbuffered file may take only a part.
    while rest:
        written = file.write(rest)
        rest = rest[len(rest) if written is None else written :]


def _write_chunks(chunks: Iterable[Bytes], file: IO[bytes], hashed: bool) -> CopiedFile:
    digest, size = hashlib.sha256(), 0
    for chunk in chunks:
        size += len(chunk)
        if hashed:
            digest.update(chunk)
        _write_all(file, chunk)
    return CopiedFile(size, digest.hexdigest() if hashed else None)


def export(
    feed: Feed,
    target: StrPath | IO[bytes],
    *,
    overwrite: bool,
    repair: bool,
    original: bool,
    fill: float | None,
    clip: bool,
) -> WriteReport:
    def write(fill_file: Callable[[IO[bytes]], CopiedFile]) -> CopiedFile:
        if not isinstance(target, str | os.PathLike):
            try:
                return fill_file(target)
            except (OSError, TypeError, AttributeError) as error:
                raise WriteError(f"The binary file could not be written: {error}.") from error
        with atomic_file(target, overwrite) as file:
            return fill_file(file)

    to_path, origin = isinstance(target, str | os.PathLike), feed.provenance.original
    notes = origin.remarks() if origin else []
    reason = "it was selected, de-identified, or had samples changed or nulled"
    if isinstance(target, str | os.PathLike):
        check_output(target, "recording", overwrite, feed.provenance.paths)
    if original and repair:
        raise WriteError("Ask for the original or for a repair, not both.")
    if (
        origin
        and not repair
        and feed.provenance.relation
        >= (SourceRelation.AMENDED if original else SourceRelation.SAME)
    ):
        try:
            if not original:
                origin.check_unedited()
            if origin.sha256 and not to_path:
                # What went to a file object cannot be taken back, so it is proved first.
                origin.copy()
            size, sha256 = write(lambda file: origin.copy(partial(_write_all, file)))
            return WriteReport(feed.header.variant, size, True, sha256, notes=notes)
        except AlteredError as error:
            reason = str(error)
            notes.append(f"The lake no longer gives the source: {reason}.")
    if original:
        raise WriteError(f"The original of {feed.name} cannot be had: {reason}.")
    conforming = ConformingFile(feed, repair=repair, fill=fill, clip=clip)
    known = origin.sha256 if origin else None
    size, sha256 = write(lambda file: _write_chunks(conforming.chunks(), file, hashed=bool(known)))
    same = bool(known) and sha256 == known
    notes += conforming.notes
    return WriteReport(
        conforming.header.variant, size, same, sha256 if same else None, conforming.errors, notes
    )
