"""`Archive`: many recordings by id, for SQL and analysis. `Lake` adds to it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from edf2arrow.analysis.chosen_attributes import check_one_target, choose_attributes, column_names
from edf2arrow.analysis.classes import Classes, class_rule
from edf2arrow.analysis.cleaning import Baseline, drop_rule
from edf2arrow.analysis.features.feature_file import FeatureReport, write_features
from edf2arrow.analysis.features.feature_table import Function, feature_set
from edf2arrow.api import display
from edf2arrow.api.recording import Recording, Sources
from edf2arrow.batch.attribute_tables import typed_attributes
from edf2arrow.batch.companions import parse_options
from edf2arrow.batch.file_set import open_files
from edf2arrow.batch.found_source import open_transformed
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.batch.recording_set import RecordingSet
from edf2arrow.errors import OptionError, UnknownIdError
from edf2arrow.jobs.runner import Runner
from edf2arrow.model.argument_types import checked
from edf2arrow.storage.files import StrPath
from edf2arrow.text import plural
from edf2arrow.transforms.options import TransformOptions

if TYPE_CHECKING:
    from edf2arrow.analysis.epochs.epochs import Epochs
    from edf2arrow.analysis.epochs.feed_epochs import Short
    from edf2arrow.analysis.epochs.normalising import Scale
    from edf2arrow.analysis.features.measures import Bands
    from edf2arrow.analysis.labels import Texts
    from edf2arrow.model.clock import Seconds
    from edf2arrow.model.values import Values

Ids = str | Iterable[str]


@checked
class Archive:
    """Many recordings, as `open_archive` finds them in files and folders.

    `archive[id]` is a Recording; `len`, `in` and iteration are over the ids.
    """

    def __init__(self, name: str, recordings: Callable[[], RecordingSet]) -> None:
        self._name = name
        self._recordings = recordings

    @property
    def ids(self) -> list[str]:
        """The ids of the recordings, sorted."""
        return list(self._recordings().ids)

    @property
    def groups(self) -> list[str]:
        """The rate groups of all recordings, fastest first."""
        return self._recordings().groups()

    @property
    def failed(self) -> dict[str, str]:
        """The reason for each file that was found unreadable and is left out; none in a lake.

        The key is its id, or its path if it has no id of its own.
        """
        return dict(self._recordings().failed)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[str]:
        return iter(self.ids)

    def __contains__(self, id: object) -> bool:
        return id in self.ids

    def __getitem__(self, id: str) -> Recording:
        recordings = self._recordings()
        recordings.choose([id])
        if id in recordings.failed:
            raise UnknownIdError(f"{self._name} has no recording {id!r}: {recordings.failed[id]}")
        return Recording(open_transformed(recordings.entry(id), TransformOptions()))

    def _summary_phrases(self) -> list[str]:
        """Return the phrases that follow the number of recordings in the `repr`."""
        return [", ".join(self.groups) or "no signals"]

    def _summary(self) -> str:
        parts = ", ".join([plural(len(self), "recording"), *self._summary_phrases()])
        return f"{type(self).__name__} {self._name!r}: {parts}"

    def __repr__(self) -> str:
        return f"<{self._summary()}>"

    def _repr_html_(self) -> str:
        return display.html_table(self._summary(), ["recording_id"], [[id] for id in self.ids])

    def sql(
        self,
        query: str,
        parameters: Any = None,
        *,
        tables: Mapping[str, Any] | None = None,
        physical: bool = False,
    ) -> pa.Table:
        """Run a query on the views.

        query: SQL, as DuckDB has it.
        parameters: A list for its `?` placeholders, or a dict for `$name` ones. By default none.
        tables: pandas or Polars DataFrames or Arrow tables to join, by the names that the query
            gives them. By default none.
        physical: Give physical values also of recordings that are stored as digital ones. Off by
            default.
        """
        from edf2arrow.sql.connection import run_query
        from edf2arrow.sql.physical import as_physical

        recordings = as_physical(self._recordings()) if physical else self._recordings()
        with run_query(recordings, query, parameters, tables) as reader:
            return reader.read_all()

    def _loop(
        self, ids: Ids | None, where: str | None, steps: dict[str, Any], runner: Runner
    ) -> tuple[RecordingSet, RecordingLoop]:
        """Return all recordings, and a loop over those that both `ids` and `where` choose."""
        transforms, companions = parse_options(steps)
        recordings = self._recordings().with_attributes(companions)
        companions = replace(companions, attributes=None, path_fields=None)
        if where is not None:
            from edf2arrow.sql.attributes_view import ids_where

            ids = ids_where(recordings, where, None if ids is None else recordings.choose(ids))
            if not ids:
                raise OptionError(f"No recording of {recordings.name} meets the condition {where}")
        return recordings, recordings.loop(ids, transforms, companions, runner)

    def features(
        self,
        path: StrPath | None = None,
        epoch: Seconds = 30,
        *,
        ids: Ids | None = None,
        where: str | None = None,
        columns: str | Iterable[str] | None = None,
        target: StrPath | None = None,
        step: Seconds | None = None,
        labels: Texts | None = None,
        bands: Bands | None = None,
        functions: Mapping[str, Function] | None = None,
        classes: Classes | None = None,
        min_overlap: float | None = None,
        background: int | None = None,
        reject: float | None = None,
        flat: float | None = None,
        trim_wake: Seconds | None = None,
        overwrite: bool = False,
        jobs: int | None = None,
        executor: Any = None,
        progress: bool = False,
        **steps: Any,
    ) -> FeatureReport:
        """Write `Recording.features` of every recording to one Parquet file, in parallel.

        path: The path or URL of that file.
        epoch: The length of an epoch in seconds; 30 by default.
        ids: One id or several. By default all.
        where, columns: As for `epochs`.
        target: The attribute that gives the column `target`, as for `epochs`. By default none.
            In a call without `path` it is the path, as it was in earlier releases.
        step, labels, bands, functions, classes, min_overlap, background: As for
            `Recording.features`.
        reject, flat, trim_wake: As for `Recording.epochs`.
        overwrite: Replace a table that is already there. Off by default.
        jobs, executor, progress: As for `convert`.
        steps: Transforms to apply first, as for `convert`.
        """
        if path is None:
            if target is None:
                raise OptionError("Name the Parquet file that the features are written to.")
            if target in typed_attributes(self._recordings()).column_names:
                raise OptionError(
                    f"{target!r} is an attribute. Name the Parquet file too, as the first argument."
                )
            path = target
            target = None
        target_attribute = None if target is None else str(target)
        rule = class_rule(classes, min_overlap, background)
        check_one_target(target_attribute, rule)
        drop = drop_rule(reject, flat, trim_wake)
        wanted = feature_set(epoch, step, labels, bands, functions, rule, drop)
        own_names = ["recording_id", *wanted.schema.names]
        if target_attribute is not None and "target" in map(str.casefold, own_names):
            raise OptionError("Two columns would be named 'target'. Rename the function.")
        names = column_names(columns, [*own_names, "target"])
        recordings, loop = self._loop(ids, where, steps, Runner(jobs, executor, progress))
        chosen = choose_attributes(recordings, loop, names, target_attribute)
        return write_features(loop, wanted, chosen, path, overwrite, recordings.paths)

    def epochs(
        self,
        seconds: Seconds,
        *,
        ids: Ids | None = None,
        where: str | None = None,
        columns: str | Iterable[str] | None = None,
        target: str | None = None,
        step: Seconds | None = None,
        group: str | float | None = None,
        around: Texts | None = None,
        offset: Seconds = 0,
        labels: Texts | None = None,
        classes: Classes | None = None,
        min_overlap: float | None = None,
        background: int | None = None,
        scale: Scale | None = None,
        reject: float | None = None,
        flat: float | None = None,
        trim_wake: Seconds | None = None,
        baseline: Baseline | None = None,
        clip: float | None = None,
        short: Short = "drop",
        values: Values = "float32",
        batch_size: int | None = None,
        jobs: int | None = None,
        executor: Any = None,
        progress: bool = False,
        **steps: Any,
    ) -> Epochs:
        """Cut windows of one shape from all recordings, without their channels of codes.

        Headers and annotations are read now, and samples when they are asked for. A recording that
        fails, or has other channels or another rate than most, is warned of and left out.

        seconds: The length of a window.
        ids: One id or several. By default all.
        where: A condition in SQL on the columns of `recordings` and `attributes`, which chooses
            among them, as "age >= 18". By default all are used.
        columns: Attributes to add to the items and to `table`, as a list or as "subject,age". By
            default none.
        target: The attribute that is the `target` of all epochs of a recording. Numbers stay as
            they are, and texts are numbered in the order of `class_names`. By default none.
        around: A regex or a list of exact texts, whose annotations get a window each. By default
            windows are evenly spaced.
        step, group, offset, labels, classes, min_overlap, background, scale, short, values: As
            for `Recording.epochs`.
        reject, flat, trim_wake, baseline, clip: As for `Recording.epochs`.
        batch_size: Windows in a batch, when iterating. By default some two million samples' worth.
        jobs, executor, progress: As for `convert`.
        steps: Transforms to apply first, as for `convert`. So `annotations` names scoring files
            here, and is not the flag of `Recording.epochs`.
        """
        from edf2arrow.analysis.epochs import feed_epochs, gathering
        from edf2arrow.analysis.epochs.epochs import Epochs
        from edf2arrow.analysis.epochs.events import EventTable

        if isinstance(around, EventTable | Mapping):
            raise OptionError(
                "around is a table, whose onsets fit one recording. For many, give a regex or a "
                "list of texts; or give the table to that recording's `epochs`."
            )
        if steps.get("annotations") is True:
            raise OptionError(
                "For many recordings, annotations names scoring files, as for `convert`. Give "
                "labels or classes here, or annotations=True to one recording's `epochs`."
            )
        options = feed_epochs.epoch_options(
            seconds,
            step=step,
            group=group,
            around=around if isinstance(around, str | None) else list(around),
            offset=offset,
            labels=labels,
            drop=drop_rule(reject, flat, trim_wake),
            baseline=baseline,
            clip=clip,
            classes=class_rule(classes, min_overlap, background),
            scale=scale,
            short=short,
            values=values,
        )
        check_one_target(target, options.classes)
        names = column_names(columns, gathering.OWN_NAMES)
        recordings, loop = self._loop(ids, where, steps, Runner(jobs, executor, progress))
        sources = gathering.sources_of_many(recordings, loop, options, names, target)
        return Epochs(sources, batch_size)


@checked
def open_archive(
    sources: Sources,
    *,
    annotations: Any = None,
    annotation_columns: Any = None,
    stage_codes: Any = None,
    scoring_epoch: float | None = None,
    attributes: Any = None,
    path_fields: str | None = None,
    bids: bool = False,
    encoding: str | None = None,
    force: bool = False,
    jobs: int | None = None,
    progress: bool = False,
    filesystem: Any = None,
) -> Archive:
    """Open recordings where they lie, with the ids that `convert` would give them.

    Their headers are read now. A file that cannot be read is warned of, and left out.

    sources: A file, folder, glob or URL, or a list of them.
    annotations: A pattern with `{stem}` that finds each recording's companion, or a sheet or
        DataFrame with a `recording_id` column. By default none.
    annotation_columns, stage_codes, scoring_epoch, encoding, force: As for `convert`.
    attributes, path_fields, bids: The sources of attributes, as for `convert`.
    jobs: Worker processes that read headers. By default one for each core.
    progress: Show a progress bar on stderr. Off by default.
    filesystem: The pyarrow or fsspec filesystem that they are on. By default the paths decide.
    """
    options, companions = parse_options(
        {
            "annotations": annotations,
            "annotation_columns": annotation_columns,
            "stage_codes": stage_codes,
            "scoring_epoch": scoring_epoch,
            "attributes": attributes,
            "path_fields": path_fields,
            "bids": bids,
            "encoding": encoding,
            "force": force,
        }
    )
    files = open_files(sources, options, companions, Runner(jobs, None, progress), filesystem)
    return Archive(files.name, lambda: files)
