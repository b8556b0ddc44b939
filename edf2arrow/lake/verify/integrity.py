"""Proving that a lake's recordings are whole and as they were written."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from edf2arrow.batch.find_sources import SearchResult
from edf2arrow.batch.found_source import CurrentRecording
from edf2arrow.batch.loop import Failure, RecordingLoop
from edf2arrow.errors import Edf2ArrowError, LakeError, OptionError
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.delta import log
from edf2arrow.lake.format import documents, layout
from edf2arrow.lake.format.document import Document
from edf2arrow.lake.format.settings import SETTINGS_PATH
from edf2arrow.lake.index.index_entry import folder_of
from edf2arrow.lake.index.shards import INDEX
from edf2arrow.lake.read.lake_feed import LakeFeed, lake_entry
from edf2arrow.lake.read.stored_groups import table_folders
from edf2arrow.lake.verify.index_check import index_problems
from edf2arrow.lake.verify.key_columns import altered_keys
from edf2arrow.lake.verify.originals import (
    SourceVerdict,
    point_out_copies,
    read_claims,
    verify_companions,
    verify_sources,
)
from edf2arrow.lake.write import origin, ownership, staging
from edf2arrow.model.feed import Feed
from edf2arrow.model.provenance import AlteredError
from edf2arrow.storage.lake_folders import (
    COMPANIONS,
    DELTA_LOG,
    DELTA_MERGED,
    DELTA_PENDING,
    METADATA,
    OPTIONAL_TABLES,
)
from edf2arrow.storage.locations import is_clutter
from edf2arrow.storage.stores import Store
from edf2arrow.text import abbreviate


@dataclass(frozen=True)
class Verdict:
    """What was found of one recording. `sha256` is the source's, if the lake gave it back."""

    id: str
    problems: list[str] = field(default_factory=list)
    sha256: str | None = None


@dataclass(frozen=True)
class VerifyReport:
    """What `Lake.verify` found.

    `recordings` has a verdict for each, with its `id`, `problems` and `sha256`.
    `leftovers` are files that an interrupted run left. `foreign` are other files in the lake's own
    folders; they count against `ok` only if engines would read them as tables.
    `sources` has a verdict for each original, and `other_files` names the files beside those in
    a folder that are neither recordings nor their companions. `index_problems` says what is wrong
    with the index, and `delta_problems` with the Delta logs.
    """

    recordings: list[Verdict]
    leftovers: list[str]
    foreign: list[str] = field(default_factory=list)
    sources: list[SourceVerdict] = field(default_factory=list)
    other_files: list[str] = field(default_factory=list)
    index_problems: list[str] = field(default_factory=list)
    delta_problems: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether all was proved."""
        return not (
            self.leftovers
            or self.index_problems
            or self.delta_problems
            or any(map(layout.is_read_as_table, self.foreign))
            or any(verdict.problems for verdict in self.recordings)
            or any(verdict.status != "held" for verdict in self.sources)
        )


class _Checked(NamedTuple):
    """A recording's verdict, and the files that its document lists, or None if that is damaged."""

    verdict: Verdict
    files: list[str] | None


def _examine(store: Store, id: str, document: Document, problems: list[str]) -> str | None:
    """Check a recording's files against its document, and add what is wrong to `problems`.

    Return the source's SHA-256 if the lake gives that file back, and otherwise None.
    """
    files = map(store.at, document.files)
    problems += [f"{file.shown} is missing" for file in files if not file.state()]
    if document.recording_id != id:
        problems.append(f"it was written as {document.recording_id!r}, and renamed")
    if not document.is_as_written():
        problems.append(f"{store.at(layout.document_path(id)).shown} was changed")
    if problems:
        return None
    feed = LakeFeed(store, id, document)
    problems += feed.changes
    for name in document.table_checksums:
        if not feed.original.table_is_as_written(name):
            table = store.at(layout.table_path(name, id, document.format))
            problems.append(f"{table.shown} was changed")
    if feed.changes:
        return None
    for group in feed.groups.values():
        problems += altered_keys(store, feed, group, document)
    failure = None
    if document.source_layout and not problems:
        try:
            return feed.original.copy().sha256
        except AlteredError as error:
            failure = str(error)
    for table_index, name in feed.written.altered_signals():
        table_name = feed.written.stored_groups[table_index].rows.name
        problems.append(f"values of {name!r} in {table_name} were changed")
    if failure and not problems:
        problems.append(f"it does not give its source back: {failure}")
    return None


def _check(store: Store, recording: CurrentRecording) -> _Checked:
    """Verify one recording. An error in reading it becomes one of its problems."""
    id = recording.entry.id
    assert id
    problems: list[str] = []
    document = None
    sha256 = None
    try:
        if document := documents.load(store, id):
            sha256 = _examine(store, id, document, problems)
            if not problems:
                origin.check_companions(store, id, document.origin)
        else:
            problems.append("its metadata document is gone")
    except (Edf2ArrowError, pa.ArrowException) as error:
        problems.append(str(error))
    verdict = Verdict(id, problems, None if problems else sha256)
    return _Checked(verdict, list(document.files) if document else None)


def _stray_files(
    store: Store, listed: Mapping[str, Sequence[str] | None], only_listed_ids: bool
) -> tuple[list[str], list[str]]:
    """Find the files in the lake's folders that no document lists. Return ours, and the others.

    `listed` has each recording's files, or None where they are not known. With `only_listed_ids`,
    only files that are named for those recordings count.
    """
    expected = {INDEX, COMPANIONS, SETTINGS_PATH}
    for id, files in listed.items():
        expected.add(layout.document_path(id))
        expected.update(files or ())

    def is_stray(path: str, name: str) -> bool:
        if path in expected or path.startswith(layout.REMOVAL_MARKER) or is_clutter(name):
            return False
        if name in (DELTA_LOG, DELTA_MERGED, DELTA_PENDING):
            return False
        owner = layout.owner(path)
        if owner and owner in listed:
            # If the document is damaged, any file with its id may belong to it.
            return listed[owner] is not None
        return not only_listed_ids

    strays = []
    for folder in (*table_folders(store), *layout.KEPT_ENDINGS, METADATA):
        for name in store.names(folder):
            path = f"{folder}/{name}"
            if is_stray(path, name):
                strays.append(path)
    ours = {path for path in strays if ownership.is_ours_by_content(store, path)}
    leftovers = sorted(ours)
    lower_case_ids = {id.lower() for id in listed}
    for id, staged_paths in staging.unfinished(store).items():
        if id in lower_case_ids or not only_listed_ids:
            leftovers += staged_paths
    # Until a lake has attributes, a folder of that name is not one of its own.
    unused = set(OPTIONAL_TABLES).difference(map(folder_of, expected))
    others = [path for path in strays if path not in ours and folder_of(path) not in unused]
    return leftovers, others


def _without_document(store: Store, paths: Sequence[str], complete: Collection[str]) -> list[str]:
    """Find the ids of the stray files that no interrupted run accounts for."""
    owners = {id for id in map(layout.owner, paths) if id and id not in complete}
    staged = staging.ids_with_staged_files(store) if owners else set()
    return sorted(id for id in owners if id.lower() not in staged)


def _lost_document(store: Store, id: str, strays: Sequence[str]) -> Verdict:
    """Return the verdict on a recording whose files are among `strays`, without a document."""
    files = [path for path in strays if layout.owner(path) == id]
    problem = (
        f"its metadata document {store.at(layout.document_path(id)).shown} is missing. Its other "
        f"files may be the only copy of its samples, so keep them ({abbreviate(files, 3)}). "
        "Restore the document from a backup, or convert the source again"
    )
    return Verdict(id, [problem])


def _delta_problems(store: Store) -> list[str]:
    """Say what is wrong with the Delta logs, if the lake's settings ask for them."""
    try:
        return log.problems(store) if log.is_kept(store) else []
    except LakeError as error:
        return [str(error)]


def verify_recordings(store: Store, ids: Sequence[str] | None, runner: Runner) -> VerifyReport:
    """Verify some recordings, or with None all, and check the index and look for stray files."""
    chosen = documents.ids(store) if ids is None else ids
    loop = RecordingLoop([lake_entry(store, id) for id in chosen], runner, lake=store.root)
    checked = []
    for result in loop.run(partial(_check, store)):
        if isinstance(result, Failure):
            checked.append(_Checked(Verdict(chosen[result.index], [result.reason]), None))
        else:
            checked.append(result.value)
    loop.warn()
    listed = {verdict.id: files for verdict, files in checked}
    verdicts = [each.verdict for each in checked]
    sound = [verdict.id for verdict in verdicts if not verdict.problems]
    try:
        index = index_problems(store, sound, whole_index=ids is None, runner=runner)
    except LakeError as error:
        index = [str(error)]
    ours, foreign = _stray_files(store, listed, only_listed_ids=ids is not None)
    lost = _without_document(store, ours, listed)
    verdicts += [_lost_document(store, id, ours) for id in lost]
    leftovers = [path for path in ours if layout.owner(path) not in lost]
    delta = _delta_problems(store)
    return VerifyReport(verdicts, leftovers, foreign, index_problems=index, delta_problems=delta)


def verify_originals(
    store: Store, ids: Sequence[str], found: SearchResult, runner: Runner
) -> VerifyReport:
    """Say for each source, and each companion among the files, whether `ids` give it back."""
    if any(isinstance(entry.source, Feed) for entry in found.entries):
        raise OptionError("sources are the original files: give paths or URLs, not Recordings.")
    claims = read_claims(store, ids)
    verdicts = verify_sources(store, ids, claims, found.entries, runner)
    others = [file for file in found.others if not ownership.is_lake_file(store, file)]
    # A companion can be an EDF+ file, or be named itself, and is then among the entries.
    pairs = zip(found.entries, verdicts, strict=True)
    files = [entry.file for entry, verdict in pairs if entry.file and verdict.status != "held"]
    companions = verify_companions(store, claims, [*files, *others], runner)
    other_files = [file.shown for file in others if file.shown not in companions]
    verdicts = [companions.get(verdict.source, verdict) for verdict in verdicts]
    verdicts += [companions[file.shown] for file in others if file.shown in companions]
    return VerifyReport([], [], sources=point_out_copies(verdicts, claims), other_files=other_files)
