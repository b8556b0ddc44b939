"""Keeps where a source lay and the bytes of its companions, so that both can be given back.

The document's `origin` has the paths, sizes and hashes. The bytes of all companions of a recording
follow each other in one zstd stream. New ones are only ever appended, so while an amendment is
being moved in, the old document still fits the new file.
"""

import hashlib
import os
import posixpath
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import PurePath

import pyarrow as pa

from edf2arrow.batch.found_source import FoundSource
from edf2arrow.errors import TableError, collecting_warnings
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import Document, KeptCompanion, SourceOrigin
from edf2arrow.lake.read.kept_companions import kept_chunks
from edf2arrow.lake.write.staging import Stage
from edf2arrow.model.feed import Feed
from edf2arrow.model.ids import id_of_source
from edf2arrow.model.metadata import Json
from edf2arrow.model.provenance import is_anonymous
from edf2arrow.sources.scoring.own_rows import Companion, OwnRows
from edf2arrow.storage.files import is_named_gz
from edf2arrow.storage.locations import Location, filesystem_errors
from edf2arrow.storage.stores import Store

_CHUNK_BYTES = 1 << 22
_GZIP_MAGIC = b"\x1f\x8b"


def sha256_of(chunks: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


def file_chunks(file: Location, size: int = _CHUNK_BYTES) -> Iterator[bytes]:
    """Yield a file's bytes as they lie, also if they are gzipped."""
    try:
        with file.open() as opened:
            while chunk := opened.read(size):
                yield bytes(chunk)
    except filesystem_errors() as error:
        raise file.failure("cannot be read", error) from None


def _all_kept_chunks(store: Store, id: str, origin: SourceOrigin) -> Iterator[bytes]:
    for index in range(len(origin.companions)):
        yield from kept_chunks(store, id, origin, index)


def check_companions(store: Store, id: str, origin: SourceOrigin) -> None:
    """Raise LakeError unless the lake gives back each companion of a recording."""
    for _ in _all_kept_chunks(store, id, origin):
        pass


def companion_chunks(companion: Companion) -> Iterable[bytes]:
    """Return the bytes that a lake keeps of a companion."""
    return [companion.content] if isinstance(companion, OwnRows) else file_chunks(companion)


def is_file(companion: Companion) -> bool:
    """Tell whether it can be given back as a file, which a pipe or a table in Python cannot."""
    if isinstance(companion, OwnRows):
        return companion.path is not None
    return not companion.is_local or companion.state() is not None


def _own_part(companion: Companion, id: str, file_name: str) -> Companion:
    """Cut a cohort's sheet that was found for just one recording down to that recording's rows."""
    from edf2arrow.sources.scoring.any_scoring import read_cohort_sheet

    if isinstance(companion, OwnRows):
        return companion
    # What is wrong with the file is reported when its annotations are read.
    with suppress(TableError), collecting_warnings():
        sheet = read_cohort_sheet(companion, None)
        if sheet and not sheet.has_one_id:
            keys = [sheet.key_of(name, None) for name in (id_of_source([file_name]), id)]
            rows = next((sheet.contents[key] for key in keys if key in sheet.contents), b"")
            return OwnRows(sheet.name, rows, companion.path)
    return companion


def _to_keep(companions: Sequence[Companion], id: str, origin: SourceOrigin) -> list[Companion]:
    """Return what to store of these companions, without those that `origin` has by that name."""
    file_name = posixpath.basename(origin.path or id)
    parts = [_own_part(each, id, file_name) for each in companions if is_file(each)]
    known = {(posixpath.basename(kept.path), kept.sha256) for kept in origin.companions}
    if not known:
        return parts
    return [
        part
        for part in parts
        if (os.path.basename(part.name), sha256_of(companion_chunks(part))) not in known
    ]


def _path_of(companion: Companion, source: Location | None, source_path: str | None) -> str:
    """Return a companion's path below the source's folder, or else a path beside the source."""
    name = os.path.basename(companion.name)
    if source and source_path and isinstance(companion, Location):
        folder = PurePath(os.path.normpath(source.path))
        for _ in source_path.split("/"):
            folder = folder.parent
        parent = PurePath(os.path.normpath(companion.path)).parent
        if type(companion.filesystem) is type(source.filesystem) and parent.is_relative_to(folder):
            return (parent.relative_to(folder) / name).as_posix()
    return posixpath.join(posixpath.dirname(source_path or ""), name)


def _stage(
    stage: Stage,
    origin: SourceOrigin,
    old_chunks: Iterable[bytes],
    companions: Sequence[Companion],
    source: Location | None = None,
) -> Json:
    """Stage the companions of `origin`, whose bytes are `old_chunks`, and then further ones."""
    kept = list(origin.companions)
    if kept or companions:
        codec = pa.Codec("zstd")
        with stage.create(layout.companions_path(stage.id)) as file:
            for chunk in chain([layout.COMPANIONS_SIGNATURE], old_chunks):
                file.write(codec.compress(chunk, asbytes=True))
            for companion in companions:
                digest = hashlib.sha256()
                size = 0
                for chunk in companion_chunks(companion):
                    file.write(codec.compress(chunk, asbytes=True))
                    digest.update(chunk)
                    size += len(chunk)
                path = _path_of(companion, source, origin.path)
                own_rows = isinstance(companion, OwnRows)
                kept.append(KeptCompanion(path, size, digest.hexdigest(), own_rows))
    return {"origin": origin._asdict() | {"companions": [each._asdict() for each in kept]}}


def _is_gzipped(file: Location) -> bool:
    """Judge a local file by its first bytes. Any other is judged by its name, to save a request."""
    if file.is_local and file.state():
        return next(file_chunks(file, len(_GZIP_MAGIC)), b"") == _GZIP_MAGIC
    return is_named_gz(file.name)


def stage_origin(stage: Stage, entry: FoundSource, anonymize: bool) -> Json:
    """Stage the companions of a source, and return the keys to add to its document."""
    history = entry.source.provenance.history if isinstance(entry.source, Feed) else ()
    if anonymize or is_anonymous(history):
        return {}
    origin = (
        SourceOrigin(entry.relative_path, _is_gzipped(entry.file)) if entry.file else SourceOrigin()
    )
    return _stage(stage, origin, (), _to_keep(entry.companions, stage.id, origin), entry.file)


def copy_origin(
    stage: Stage, keepers: Sequence[tuple[Store, Document]], companions: Sequence[Companion] = ()
) -> Json:
    """Do as `stage_origin` for a recording that lakes hold, with any further `companions`.

    The first of `keepers` gives the path, and the others add the companions that it lacks.
    """
    _, document = keepers[0]
    if document.is_anonymous:
        return {}
    kept: list[KeptCompanion] = []
    streams = []
    for store, keeper in keepers:
        for index, each in enumerate(keeper.origin.companions):
            if keeper is document or each not in kept:
                kept.append(each)
                streams.append(kept_chunks(store, keeper.recording_id, keeper.origin, index))
    origin = document.origin._replace(companions=tuple(kept))
    new = _to_keep(companions, document.recording_id, origin)
    return _stage(stage, origin, chain.from_iterable(streams), new)


def origin_with(stage: Stage, document: Document, companions: Sequence[Companion]) -> Json:
    """Add companions to those that a recording keeps. Return no keys if none of them is new."""
    new = _to_keep(companions, document.recording_id, document.origin)
    return copy_origin(stage, [(stage.store, document)], new) if new else {}
