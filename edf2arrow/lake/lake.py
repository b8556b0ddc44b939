"""The public `Lake` and `open_lake`. Each method leaves its work to one of the lake's modules."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from edf2arrow.api.archive import Archive, Ids
from edf2arrow.api.recording import Recording, Sources
from edf2arrow.batch.find_sources import find_sources
from edf2arrow.errors import LakeError, OptionError
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.format import documents
from edf2arrow.lake.format.document import LakeFormat
from edf2arrow.lake.format.settings import LakeSettings, load_settings
from edf2arrow.lake.index import updating
from edf2arrow.lake.index.snapshot import Snapshot, settled_snapshot
from edf2arrow.lake.ingest import attachment, removal
from edf2arrow.lake.query import datasets
from edf2arrow.lake.query.lake_tables import LakeTables
from edf2arrow.lake.read.lake_feed import open_lake_feed
from edf2arrow.lake.restore import RestoreReport, restore
from edf2arrow.lake.verify import integrity
from edf2arrow.lake.verify.originals import warn_before_deletion
from edf2arrow.lake.write import staging
from edf2arrow.model.argument_types import checked
from edf2arrow.model.clock import Seconds
from edf2arrow.storage.files import StrPath
from edf2arrow.storage.kinds import kind_of
from edf2arrow.storage.open_store import open_store

if TYPE_CHECKING:
    import polars as pl


@checked
class Lake(Archive):
    """The complete recordings in a lake. It always shows the lake as it is now.

    `open_lake` makes one. `lake[id]` is a Recording; `len`, `in` and iteration are over the ids.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot.store.name, self._tables)
        self._store = snapshot.store
        self._cached_format = snapshot.lake_format

    @property
    def _lake_format(self) -> LakeFormat:
        """The format is remembered once the lake has a recording. Until then it is the default."""
        if self._cached_format is None:
            self._cached_format = Snapshot(self._store).lake_format
        return self._cached_format or documents.NEW_LAKE

    @property
    def format(self) -> str:
        """The format of the tables: "parquet" or "feather"."""
        return self._lake_format.format

    @property
    def layout(self) -> str:
        """Either "wide", with a column for each signal, or "long", with a row for each sample."""
        return self._lake_format.layout

    @property
    def settings(self) -> LakeSettings | None:
        """What `init_lake` has stored, or None if the lake was made without it."""
        return load_settings(self._store)

    @property
    def ids(self) -> list[str]:
        """The ids of the complete recordings."""
        return documents.ids(self._store)

    def __getitem__(self, id: str) -> Recording:
        return Recording(open_lake_feed(self._store, id))

    def _summary_phrases(self) -> list[str]:
        return [self.format, *super()._summary_phrases()]

    def _tables(self) -> LakeTables:
        return LakeTables(settled_snapshot(self._store))

    def dataset(self, name: str) -> Any:
        """Return one table of all recordings, as a `pyarrow.dataset.Dataset`.

        Columns come together by name, with nulls where a recording lacks one.

        name: A rate group from `groups`, or a table such as "annotations".
        """
        return datasets.dataset(self._tables(), name)

    def scan_polars(self, name: str) -> pl.LazyFrame:
        """Return one table of all recordings, as a Polars `LazyFrame`.

        name: A rate group from `groups`, or a table such as "annotations".
        """
        return datasets.scan_polars(self._tables(), name)

    def index(
        self, *, jobs: int | None = None, executor: Any = None, progress: bool = False
    ) -> int:
        """Build `metadata/_index/` anew, and return the number of recordings in it.

        `convert` and `remove` keep it current, so this is for a lake that was copied or edited, or
        written by release 0.1.0.

        jobs, executor, progress: As for `convert`.
        """
        return updating.build(self._store, Runner(jobs, executor, progress))

    def _chosen(self, ids: Ids | None, where: str | None) -> list[str] | None:
        """Return the ids that are named and meet the condition, or None if neither is given."""
        named = None if ids is None else documents.existing(self._store, ids)
        if where is None:
            return named
        from edf2arrow.sql.attributes_view import ids_where

        chosen = ids_where(self._tables(), where, named)
        if not chosen:
            raise OptionError(f"No recording of {self._store.name} meets the condition {where!r}.")
        return chosen

    def verify(
        self,
        ids: Ids | None = None,
        *,
        where: str | None = None,
        sources: Sources | None = None,
        jobs: int | None = None,
        executor: Any = None,
        progress: bool = False,
        source_filesystem: Any = None,
    ) -> integrity.VerifyReport:
        """Prove that recordings are whole and as written, and name leftovers. Writes nothing.

        ids: One id or several, to limit the proof to. By default all.
        where: A condition in SQL over `recordings` and `attributes`, which limits it too.
        sources: Files, folders, globs or URLs. If given, it proves instead, for each of those,
            whether the lake gives back exactly its bytes.
        jobs, executor, progress, source_filesystem: As for `convert`.
        """
        runner = Runner(jobs, executor, progress)
        chosen = self._chosen(ids, where)
        if sources is None:
            return integrity.verify_recordings(self._store, chosen, runner)
        found = find_sources(sources, source_filesystem, by_content=True)
        if not found.entries:
            raise OptionError("sources is empty, so there is nothing to prove. Name the originals.")
        warn_before_deletion(self._store, found)
        known = self.ids if chosen is None else chosen
        return integrity.verify_originals(self._store, known, found, runner)

    def attach(
        self,
        *,
        annotations: Any = None,
        attributes: Any = None,
        ids: Ids | None = None,
        where: str | None = None,
        replace_stages: bool = False,
        annotation_columns: str | Mapping[str, str | int] | None = None,
        stage_codes: str | Mapping[Any, str] | None = None,
        scoring_epoch: Seconds | None = None,
        pair: Sequence[str] | Sequence[Sequence[str]] | None = None,
        keep_annotations: str | None = None,
        keep_attributes: Iterable[str] | str | None = None,
        start_time: dt.datetime | str | None = None,
        encoding: str | None = None,
        strict: bool = False,
        jobs: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> attachment.AttachReport:
        """Add annotations or attributes to recordings, and rewrite no signal table.

        What a recording has already is not added again, so a repeat finishes an interrupted call.

        annotations: A scoring file for one recording; a sheet or DataFrame with a `recording_id`
            column; a pattern such as "{stem}.xml", from the working folder; or a list of them.
        attributes: A sheet or DataFrame, keyed by `recording_id` or by a stored attribute.
        ids, where: As for `verify`. By default all recordings.
        replace_stages: Put the new sleep stages in place of the stored ones. Off by default.
        annotation_columns, stage_codes, scoring_epoch, pair, keep_annotations: As for `convert`,
            but only for the new annotations.
        keep_attributes: The attributes that de-identified recordings get. By default those of the
            lake's settings, or none.
        start_time: One recording's true start, by which times of day are placed. It is not stored.
        encoding, strict, jobs, executor, progress: As for `convert`.
        """
        runner = Runner(jobs, executor, progress)
        keywords = {
            "annotations": annotations,
            "attributes": attributes,
            "annotation_columns": annotation_columns,
            "stage_codes": stage_codes,
            "scoring_epoch": scoring_epoch,
            "pair": pair,
            "keep_annotations": keep_annotations,
            "keep_attributes": keep_attributes,
            "start_time": start_time,
            "encoding": encoding,
            "strict": strict,
        }
        staging.recover(self._store)
        chosen = self._chosen(ids, where)
        return attachment.attach(self._store, chosen, runner, replace_stages, keywords)

    def restore(
        self,
        folder: StrPath,
        ids: Ids | None = None,
        *,
        where: str | None = None,
        jobs: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> RestoreReport:
        """Write the originals and their scoring files in their old subfolders. Replaces nothing.

        folder: Where the tree is written. It is made if need be.
        ids, where: As for `verify`. By default all recordings.
        jobs, executor, progress: As for `convert`.
        """
        runner = Runner(jobs, executor, progress)
        return restore(self._store, folder, self._chosen(ids, where), runner)

    def remove(self, ids: Ids | None = None, *, where: str | None = None) -> list[str]:
        """Erase recordings entirely, with any leftovers, and return their ids.

        ids: One id or several. If one is unknown, none is erased. A call that was interrupted is
            finished by another with the same ids.
        where: A condition in SQL over `recordings` and `attributes`. Only the recordings that meet
            it are erased, and it is an error if none does.
        """
        if where is not None:
            # A recording that an interrupted call left half erased meets no condition any more.
            staging.recover(self._store)
            chosen = self._chosen(ids, where) or []
        elif ids is not None:
            chosen = [ids] if isinstance(ids, str) else list(dict.fromkeys(ids))
        else:
            raise OptionError("Name the recordings to remove, by their ids or with --where.")
        removal.remove(self._store, chosen, were_typed=where is None)
        return chosen


@checked
def init_lake(
    path: StrPath,
    *,
    protect: bool = False,
    delta: bool = False,
    filesystem: Any = None,
    **options: Any,
) -> Lake:
    """Store a lake's settings, which every `convert` into it inherits, and return the lake.

    path: Its folder or URL. It may be new, or a lake whose recordings agree with the settings.
    protect: Let only `remove` lose an exact copy that the lake has. Off by default.
    delta: Make the tables Delta tables too. Off by default.
    filesystem: As for `open_lake`.
    options: `format`, `layout`, `compression`, `compact`, `values`, `timestamps`, `timezone`,
        `names`, `anonymize`, `keep`, `keep_attributes` and `keep_annotations`, as for `convert`.
    """
    from edf2arrow.lake.ingest import initialising

    initialising.init_lake(path, protect=protect, delta=delta, filesystem=filesystem, **options)
    return open_lake(path, filesystem=filesystem)


@checked
def open_lake(path: StrPath, *, filesystem: Any = None) -> Lake:
    """Open a lake that `convert` made.

    path: Its folder or URL.
    filesystem: The pyarrow or fsspec filesystem that it is on. By default the path decides.
    """
    store = open_store(path, filesystem)
    snapshot = Snapshot(store)
    if snapshot.ids:
        return Lake(snapshot)
    with store.reporting_errors("read"):
        kind = kind_of(store.root)
    if kind == "lake":
        return Lake(snapshot)
    if kind == "epochs":
        raise LakeError(f"{store.name} holds saved epochs, and is not a lake. Use open_epochs.")
    found = "holds no converted recording" if store.names("") else "is empty or does not exist"
    raise LakeError(f"{store.name} is not a lake: it {found}. `edf2arrow convert` makes one.")
