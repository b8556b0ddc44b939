"""Proving, for each original file, whether a lake gives back exactly its bytes."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import Literal, NamedTuple

from edf2arrow.batch.find_sources import SearchResult, packed_files_note
from edf2arrow.batch.found_source import CurrentRecording, FoundSource, HeldRecording
from edf2arrow.batch.loop import Failure, RecordingLoop, Success
from edf2arrow.edf.reader import RUN_BYTES
from edf2arrow.errors import LakeError, warn
from edf2arrow.jobs.runner import Runner
from edf2arrow.jobs.workers import Progress, no_progress
from edf2arrow.lake.format import documents
from edf2arrow.lake.format.document import DamagedError, SourceOrigin
from edf2arrow.lake.read.lake_feed import lake_entry
from edf2arrow.lake.write import origin
from edf2arrow.model.feed import Feed
from edf2arrow.model.provenance import AlteredError
from edf2arrow.storage import kinds
from edf2arrow.storage.locations import Location, Readable, open_source
from edf2arrow.storage.outputs import lies_within
from edf2arrow.storage.stores import Store

SourceStatus = Literal["held", "absent", "changed", "partial", "damaged", "unreadable"]
_FILES_PER_TASK = 64


@dataclass(frozen=True)
class SourceVerdict:
    """Whether the lake gives a source back. It does, from `id`, only if the status is "held".

    "absent": the lake has nothing of it. "changed": it has other bytes under its name. "partial":
    it has a selection, a window or a filtered copy. "damaged": it had all, and no longer gives it
    back. "unreadable": the source could not be read. A held source has a `reason` only if
    `restore` writes its bytes under another path.
    """

    source: str
    status: SourceStatus
    id: str | None = None
    sha256: str | None = None
    reason: str | None = None


class _Hashed(NamedTuple):
    sha256: str
    size: int
    is_text: bool


class Claim(NamedTuple):
    """What a document says of its source. `is_exact` means that the skeleton was kept."""

    id: str
    name: str | None
    size: int | None
    sha256: str | None
    is_exact: bool
    history: tuple[str, ...]
    origin: SourceOrigin


def hash_source(file: Location | Readable, progress: Progress = no_progress) -> _Hashed:
    """Read a source through, and return its SHA-256, its size and whether it is plain text."""
    with closing(open_source(file)) as source:
        digest = hashlib.sha256()
        size = source.size
        is_text = kinds.is_plain_text(source.read(0, min(size, kinds.HEAD_BYTES)))
        buffer = memoryview(bytearray(min(RUN_BYTES, size)))
        for offset in range(0, size, RUN_BYTES):
            part = buffer[: size - offset]
            source.read_exactly(offset, part)
            digest.update(part)
            progress(offset / size)
        source.check_unchanged()
    return _Hashed(digest.hexdigest(), size, is_text)


def _hash(recording: CurrentRecording) -> _Hashed:
    source = recording.entry.source
    assert source is not None
    assert not isinstance(source, Feed | HeldRecording)
    return hash_source(source, recording.progress)


def _give_back(recording: CurrentRecording) -> str | None:
    """Return the SHA-256 of what `rebuild --original` would write."""
    original = recording.source.provenance.original
    assert original
    try:
        return original.copy().sha256
    except AlteredError as error:
        raise LakeError(str(error)) from error


def read_claims(store: Store, ids: Sequence[str]) -> list[Claim]:
    """Read what each recording's document says of its source. Damaged ones are left out."""
    claims = []
    for id in ids:
        with suppress(DamagedError):
            if document := documents.load(store, id):
                facts = (document.is_exact, document.history, document.origin)
                claims.append(Claim(id, *document.source, *facts))
    return claims


def _not_held(
    entry: FoundSource, hashed: _Hashed, same_hash: list[Claim], same_name: list[Claim]
) -> SourceVerdict:
    """Return the verdict on a source of which the lake has no exact copy.

    `same_hash` are the claims with the source's SHA-256, and `same_name` those with its id or its
    file name.
    """
    verdict = partial(SourceVerdict, entry.shown, sha256=hashed.sha256)
    if hashed.is_text:
        return verdict("absent", reason="it is a text, and no recording keeps it as a companion")
    # A window is converted without a hash.
    windows = [claim for claim in same_name if not claim.sha256 and claim.size == hashed.size]
    if derived := same_hash or windows:
        claim = derived[0]
        steps = ", ".join(dict.fromkeys(step.split()[0] for step in claim.history))
        reason = f"{claim.id!r} holds only a part or a changed copy of it ({steps or 'rewritten'})"
        return verdict("partial", claim.id, reason=reason)
    for claim in same_name:
        if claim.id == entry.id or claim.size == hashed.size:
            return verdict("changed", claim.id, reason=f"{claim.id!r} was made from other bytes")
    return verdict("absent", reason="no recording that was checked has its SHA-256")


def warn_before_deletion(store: Store, found: SearchResult) -> None:
    """Warn of what else would be lost if the folders of the sources were deleted."""
    for note in packed_files_note(found):
        warn(note)
    if any(lies_within(store.root, folder) for folder in found.folders):
        warn(
            f"The lake {store.name} lies inside a folder of the sources, and would be deleted "
            "with it. Move the lake out first, or delete the originals one by one."
        )


def verify_sources(
    store: Store,
    ids: Sequence[str],
    claims: Sequence[Claim],
    entries: Sequence[FoundSource],
    runner: Runner,
) -> list[SourceVerdict]:
    """Say for each source whether one of the recordings `ids` gives back exactly its bytes.

    Each source is hashed, and each recording that claims such a hash is rebuilt and hashed.
    """
    known = set(ids)
    by_hash: dict[str | None, list[Claim]] = {}
    by_name: dict[str | None, list[Claim]] = {}
    by_id = {claim.id: claim for claim in claims}
    for claim in by_id.values():
        by_hash.setdefault(claim.sha256, []).append(claim)
        by_name.setdefault(claim.name, []).append(claim)
    hashes = list(RecordingLoop(entries, runner).run(_hash))
    to_rebuild = []
    for result in hashes:
        if isinstance(result, Success):
            claimants = by_hash.get(result.value.sha256, [])
            to_rebuild += [claim.id for claim in claimants if claim.is_exact]
    stored = [lake_entry(store, id) for id in dict.fromkeys(to_rebuild)]
    rebuilding = RecordingLoop(stored, runner, lake=store.root)
    rebuilt_hashes = dict(rebuilding.successes(_give_back))

    def verdict(result: Success[_Hashed] | Failure) -> SourceVerdict:
        """Judge one source, given the result of hashing it."""
        entry = result.entry
        if isinstance(result, Failure):
            return SourceVerdict(entry.shown, "unreadable", reason=result.reason)
        hashed = result.value
        # The recording with the source's own id goes first.
        same_hash = sorted(by_hash.get(hashed.sha256, []), key=lambda claim: claim.id != entry.id)
        exact_ids = [claim.id for claim in same_hash if claim.is_exact]
        for id in exact_ids:
            if rebuilt_hashes.get(id) == hashed.sha256:
                return SourceVerdict(entry.shown, "held", id, hashed.sha256)
        if exact_ids:
            id = exact_ids[0]
            fault = rebuilding.failed.get(id, "it was replaced")
            reason = f"{id!r} no longer gives it back: {fault}"
            return SourceVerdict(entry.shown, "damaged", id, hashed.sha256, reason)
        if entry.id in known and entry.id not in by_id:
            reason = f"the metadata document of {entry.id!r} is damaged"
            return SourceVerdict(entry.shown, "damaged", entry.id, hashed.sha256, reason)
        same_name = [by_id[entry.id]] if entry.id in by_id else []
        same_name += by_name.get(os.path.basename(entry.shown), [])
        return _not_held(entry, hashed, same_hash, same_name)

    return [verdict(result) for result in hashes]


def _hash_as_it_lies(sizes: set[int], recording: CurrentRecording) -> str | None:
    """Return a file's SHA-256 without unpacking it, or None if it has none of these sizes."""
    file = recording.entry.file
    assert file
    state = file.state()
    if not state or state.size not in sizes:
        return None
    return origin.sha256_of(origin.file_chunks(file))


def _tails(path: str) -> list[str]:
    """Return a path with forward slashes, and then without more and more of its first folders."""
    parts = PurePath(path).parts
    return ["/".join(parts[first:]) for first in range(len(parts))]


def verify_companions(
    store: Store, claims: Sequence[Claim], files: Sequence[Location], runner: Runner
) -> dict[str, SourceVerdict]:
    """Judge those files that have the bytes or the path of a kept companion. Key them by name.

    A sheet of which the lake has only each recording's own rows gets no verdict.
    """
    by_hash: dict[str | None, list[Claim]] = {}
    by_path: dict[str, Claim] = {}
    sizes = set()
    for claim in claims:
        for kept in claim.origin.companions:
            if not kept.own_rows:
                by_hash.setdefault(kept.sha256, []).append(claim)
                by_path[kept.path] = claim
                sizes.add(kept.size)
    if not files or not sizes:
        return {}

    def verdict(name: str, sha256: str | None) -> SourceVerdict | None:
        found = None
        owner = next(filter(None, map(by_path.get, _tails(os.path.abspath(name)))), None)
        keepers = by_hash.get(sha256, [])
        # Equal scoring files are common, so the recording that has this one's path goes first.
        if owner and any(kept.sha256 == sha256 for kept in owner.origin.companions):
            keepers = [owner, *keepers]
        for claim in keepers:
            try:
                origin.check_companions(store, claim.id, claim.origin)
                return SourceVerdict(name, "held", claim.id, sha256)
            except LakeError as error:
                found = SourceVerdict(name, "damaged", claim.id, sha256, str(error))
        if owner and not found:
            reason = f"{owner.id!r} keeps a companion of that name with other bytes"
            return SourceVerdict(name, "changed", owner.id, sha256, reason)
        return found

    verdicts = {}
    loop = RecordingLoop([FoundSource(file, file.shown, None) for file in files], runner)
    for result in loop.run(partial(_hash_as_it_lies, sizes), per_task=_FILES_PER_TASK):
        name = result.entry.shown
        if isinstance(result, Success) and (judged := verdict(name, result.value)):
            verdicts[name] = judged
    return verdicts


def point_out_copies(
    verdicts: Sequence[SourceVerdict], claims: Sequence[Claim]
) -> list[SourceVerdict]:
    """Give a reason to each held file that is only a copy of one that `restore` writes.

    A lake stores no absolute path. So a stored file stands for the held file whose path ends in its
    own, and among several for the shallowest.
    """
    held = [verdict for verdict in verdicts if verdict.status == "held"]
    tails = {verdict.source: _tails(os.path.abspath(verdict.source)) for verdict in held}
    by_tail: dict[tuple[str | None, str], str] = {}
    for verdict in sorted(held, key=lambda verdict: len(tails[verdict.source])):
        for tail in tails[verdict.source]:
            by_tail.setdefault((verdict.sha256, tail), verdict.source)
    copies = set(tails)
    for claim in claims:
        if claim.is_exact:
            copies.discard(by_tail.get((claim.sha256, claim.origin.path or claim.name or ""), ""))
        for kept in claim.origin.companions:
            # A companion from another folder is stored as if it lay beside its recording.
            matches = (by_tail.get((kept.sha256, tail)) for tail in _tails(kept.path))
            copies.discard(next(filter(None, matches), ""))
    reason = "restore writes its bytes only under another path"
    return [
        replace(verdict, reason=reason) if verdict.source in copies else verdict
        for verdict in verdicts
    ]
