"""What a protected lake refuses: any replacement that would give up an exact copy."""

import hashlib
from collections.abc import Iterable, Sequence

from edf2arrow.errors import LakeError
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import Document, KeptCompanion
from edf2arrow.lake.read.lake_feed import LakeFeed
from edf2arrow.lake.read.stored_groups import read_catalogue
from edf2arrow.lake.write.origin import companion_chunks
from edf2arrow.model.provenance import AlteredError, Bytes, OriginalFile
from edf2arrow.sources.scoring.own_rows import Companion, OwnRows
from edf2arrow.storage.stores import Store

# These bytes of a header hold the number of data records.
_RECORD_COUNT = slice(236, 244)


def _sha256_of_start(chunks: Iterable[Bytes], size: int, record_count: bytes | None = None) -> str:
    """Hash the first `size` bytes of a file, as if its header had this `record_count`."""
    digest = hashlib.sha256()
    for chunk in chunks:
        part = bytearray(chunk[:size])
        if record_count:
            part[_RECORD_COUNT] = record_count
            record_count = None
        digest.update(part)
        size -= len(part)
        if not size:
            break
    return digest.hexdigest()


def has_grown(store: Store, old: Document, new: OriginalFile) -> bool:
    """Tell whether the old source is the beginning of the new, apart from the record count."""
    try:
        header = next(LakeFeed(store, old.recording_id, old).original.content())
        count = bytes(header[_RECORD_COUNT])
        return _sha256_of_start(new.content(), old.source.size or 0, count) == old.source.sha256
    except AlteredError:
        return False


def lost_companions(
    old: Document, given: Sequence[Companion], carried: Sequence[KeptCompanion]
) -> list[str]:
    """List the kept companions that are not `carried` over, and that no `given` one begins with."""
    hashes = {each.sha256 for each in carried}

    def begins_with(file: Companion, kept: KeptCompanion) -> bool:
        return _sha256_of_start(companion_chunks(file), kept.size) == kept.sha256

    # A pipe has been read already, and neither it nor a table from Python is kept.
    files = [file for file in given if (file.path if isinstance(file, OwnRows) else file.state())]
    return [
        kept.path
        for kept in old.origin.companions
        if kept.sha256 not in hashes and not any(begins_with(file, kept) for file in files)
    ]


def why_not_replaced(
    store: Store, id: str, format: str, old: Document | None, new: OriginalFile | None, update: bool
) -> str | None:
    """Say why a recording's exact copy would be lost, or return None if it would not.

    `old` is None if there is no readable document, and `new` if the new recording is not exact.
    """
    if old is None:
        if not store.at(layout.table_path("recordings", id, format)).state():
            return None
        hashes = set(read_catalogue(store, "recordings", id, format)["source_sha256"].to_pylist())
        if hashes <= {None, new and new.known_sha256()}:
            return None
        return "its tables lack a readable document, and may be the only copy of another source"
    if not old.is_exact:
        return None
    if new is None:
        return "with these options, the new recording would not be exact"
    if update:
        return None if has_grown(store, old, new) else "its source has changed, and not just grown"
    if new.known_sha256() != old.source.sha256:
        return "this is another source. Only --update takes one, if it has grown"
    return None


def refusal(store: Store, id: str, reason: str) -> LakeError:
    return LakeError(
        f"{store.name} is protected, and keeps its exact copy of {id!r}: {reason}. Choose another "
        "--id. To replace it, save its files with `restore`, and only then `remove` the recording, "
        "which erases its scoring too."
    )
