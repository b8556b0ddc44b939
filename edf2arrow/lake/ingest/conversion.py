"""`convert`: many recordings into a lake, in parallel, and safely again."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Literal

from edf2arrow.api.recording import Sources
from edf2arrow.batch.companions import parse_options
from edf2arrow.batch.find_sources import packed_files_note, without_repeats
from edf2arrow.batch.found_source import FoundSource
from edf2arrow.batch.manifest import read_manifest
from edf2arrow.errors import OptionError
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.format import documents
from edf2arrow.lake.format.settings import (
    LAKE_OPTIONS,
    load_settings,
    table_settings,
)
from edf2arrow.lake.index import updating
from edf2arrow.lake.index.snapshot import Snapshot
from edf2arrow.lake.ingest import initialising, lake_sources, planning, privacy
from edf2arrow.lake.ingest.identity import Fingerprints
from edf2arrow.lake.ingest.initialising import Unstated
from edf2arrow.lake.ingest.job import ConversionJob, check_fits
from edf2arrow.lake.ingest.reports import ConvertReport, Outcome, json_log
from edf2arrow.lake.ingest.running import Conversion
from edf2arrow.lake.write import staging
from edf2arrow.model.argument_types import checked
from edf2arrow.model.ids import check_id
from edf2arrow.model.values import Values
from edf2arrow.storage.files import StrPath
from edf2arrow.storage.locations import locate
from edf2arrow.transforms.options import OPTIONS
from edf2arrow.transforms.steps import input_paths

# These defaults give way to a lake's settings, whereas the same words from a caller do not.
_ZSTD: Any = Unstated("zstd")
_FLOAT32: Any = Unstated("float32")
_LABEL: Any = Unstated("label")


@checked
def convert(
    sources: Sources,
    lake: StrPath,
    *,
    id: str | None = None,
    manifest: StrPath | None = None,
    where: str | None = None,
    format: Literal["parquet", "feather"] | None = None,
    layout: Literal["wide", "long"] | None = None,
    compression: str = _ZSTD,
    compact: bool = False,
    values: Values = _FLOAT32,
    timestamps: bool = False,
    timezone: str | None = None,
    names: Literal["label", "safe"] = _LABEL,
    writer: Literal["fast", "pyarrow"] = "fast",
    key: str | bytes | None = None,
    overwrite: bool = False,
    update: bool = False,
    dry_run: bool = False,
    jobs: int | None = None,
    executor: Any = None,
    progress: bool = False,
    log: StrPath | Callable[[Outcome], object] | None = None,
    source_filesystem: Any = None,
    lake_filesystem: Any = None,
    **steps: Any,
) -> ConvertReport:
    """Convert recordings into a lake, as `edf2arrow convert` does.

    A source that fails is listed in the report, and does not stop the others. What the lake already
    has from the same source and options is skipped, but gets the attributes that the call gives.
    Every flag is off by default. A lake that `init_lake` has set up supplies the options of its
    tables and of de-identification, and refuses others.

    sources: A file, folder, glob, URL, Recording or another lake's path, or a list of them.
    lake: The lake's folder or URL. It is made if need be.
    id: For a single recording. By default ids come from file names, and paths below a folder.
    manifest: A CSV file of source, id and annotations, which adds to `sources`.
    where: A condition in SQL over `recordings` and `attributes`, which chooses among the recordings
        of a lake that is a source. By default all are converted.
    format: "parquet" or "feather". By default the lake's, or for a new one Parquet.
    layout: "wide", or "long" with a row for each sample. By default the lake's, or wide.
    compression: "zstd" (the default), "lz4" or "none"; for Parquet also "snappy", "gzip" or
        "brotli".
    compact: Take longer, and write the smallest files. Spark 3.5 cannot read those of Parquet.
    values: "float32" (the default), "float64", or "digital" for the stored integers.
    timestamps: Add a `timestamp` column on the recorder's clock.
    timezone: That clock's zone, as "Europe/Berlin"; none by default. Implies `timestamps`.
    names: Column names: "label" (the default), or "safe" for `[a-z][a-z0-9_]*`.
    writer: What writes signal tables: "fast" (the default) or "pyarrow".
    key: The secret under which `anonymize` makes ids into pseudonyms. By default $EDF2ARROW_KEY.
    overwrite: Replace recordings that the lake already has.
    update: Replace those whose source has changed, and skip the rest.
    dry_run: Report the plan, and write nothing.
    jobs: Recordings at a time. By default one for each core.
    executor: A Dask client or any `concurrent.futures.Executor`. By default our own workers.
    progress: Show a progress bar on stderr.
    log: A file to which a JSON line is added as each recording ends, or a function that is given
        each such outcome. None by default.
    source_filesystem, lake_filesystem: The pyarrow or fsspec filesystems that they are on. By
        default the paths decide.

    Three of `steps` give the recordings attributes. Where two give the same, the later one counts.

    bids: Read the sources as BIDS data sets, with their ids, events and attributes.
    path_fields: A pattern for each source's path below its folder, as "{diagnosis}/{subject}_*".
    attributes: A sheet or DataFrame. Its first column is the key: `recording_id`, or an attribute
        such as `subject`.

    The others are these transforms, in the order in which they apply. None is on by default.

    encoding, force, start_time, out_of_range: As for `open`.
    strict: Fail a recording that has any finding.
    triggers: Add the triggers in BioSemi's `Status` to the annotations.
    trigger_mask: The bits of those that count, as for `Recording.triggers`. The low 16 by default.
    annotations: One scoring file or several, to add to a single recording; or patterns with
        `{stem}`, as "{stem}.xml", which find each recording's own from its folder; or a sheet or
        DataFrame with a `recording_id` column, which gives each recording its own rows.
    annotation_columns: A scoring sheet's headings, or column numbers from 1, as
        "onset=A,duration=B,text=C" or a dict.
    stage_codes: What the codes of stages mean: "aasm", "rk", or as "0=W,S1=N1".
    scoring_epoch: The seconds of each stage in a file with one for each epoch; 30 by default.
    pair: Two regexes, `(start, end)`, as for `Recording.pair_annotations`; or a list of such pairs.
    code_channels: More signals that hold codes, and so are never filtered or interpolated.
    drop_bad: Count the channels whose attribute `status` is "bad" as missing.
    channels, exclude: The signals to keep and to drop, by label, column name or index.
    channel_map: A CSV file of label, name and unit.
    montage: Derivations, as for `Recording.montage`.
    missing: For a channel or an entry that a recording lacks: "error" (the default), "skip" or
        "null".
    to_units: A unit such as "uV", to which every signal is converted that can be.
    notch: One frequency to remove or several, in Hz.
    highpass, lowpass, bandpass: Butterworth cutoffs in Hz; for `bandpass`, `(low, high)`.
    filter_order: The order of the Butterworth filters; 4 by default.
    filter_channels: The signals to filter. By default all but channels of codes.
    causal: Filter forward only, not with zero phase.
    resample: The rate in Hz for all signals but `Status`.
    start, stop: The window to keep: seconds, "hh:mm:ss" elapsed, or a date and time.
    fill_gaps: Fill the gaps with nulls, as `Recording.fill_gaps` does.
    keep_annotations: A regex. Annotations in which it is not found are dropped.
    anonymize: Remove the patient's details and the date.
    keep: Which of "age", "sex" and "time" (of day) `anonymize` spares. With "intervals" it moves
        all dates of one `subject` by the same secret number of days.
    keep_attributes: The attributes that `anonymize` spares. `subject` becomes a pseudonym, and all
        others are dropped.
    """
    runner = Runner(jobs, executor, progress)
    if update and overwrite:
        raise OptionError("--update replaces what has changed, and --overwrite all. Give only one.")
    store = initialising.open_target(lake, lake_filesystem)
    if not dry_run:
        staging.recover(store)
    unfinished = staging.ids_with_staged_files(store)
    snapshot = Snapshot(store)
    stored = load_settings(store) if snapshot.has_settings else None
    tables: dict[str, Any] = {
        "format": format or None,
        "layout": layout or None,
        "compression": compression,
        "compact": compact,
        "values": values,
        "timestamps": timestamps,
        "timezone": timezone,
        "names": names,
    }
    if stored:
        tables = initialising.inherit(store, stored, initialising.stated(tables | steps))
        steps |= {name: tables[name] for name in LAKE_OPTIONS if name in OPTIONS}
    else:
        held = snapshot.lake_format or documents.NEW_LAKE
        defaults = LAKE_OPTIONS | {"format": held.format, "layout": held.layout}
        tables = defaults | initialising.stated(tables)
    options, companions = parse_options(steps, tables["timezone"])
    settings = table_settings(tables, writer, delta=bool(stored and stored.delta))
    check_fits(store, snapshot.lake_format, settings)
    options = options.with_key(privacy.key_for(options, key))
    if stored and options.key:
        initialising.check_key(store, stored, options.key)
    fingerprints = Fingerprints(settings, options, companions, options.key)

    listed = []
    if manifest is not None:
        listed = read_manifest(manifest, source_filesystem, options.encoding)
    found = companions.find(sources, source_filesystem)
    entries = without_repeats(
        listed, lake_sources.with_lakes_opened(found, store, companions, where)
    )
    if where is not None:
        lake_sources.check_where_applies(entries)
    entries = companions.add_matches(entries, options.strict)
    if id is not None:
        entries = _with_chosen_id(entries, id)
    entries = companions.add_files(entries)
    if executor is not None and any(entry.shown == "<stdin>" for entry in entries):
        raise OptionError("A pipe cannot be read on a cluster. Leave --scheduler out.")
    known = set(snapshot.ids)
    if not known:
        planning.point_out_recordings(store, entries)

    def job_for(entry: FoundSource) -> ConversionJob:
        if entry.id is None:
            raise OptionError(f"{entry.shown} has no file name to take an id from. Give --id.")
        id_in_lake = entry.id
        if options.anonymize and not entry.named:
            id_in_lake = fingerprints.pseudonym(entry.id)
        return ConversionJob(
            entry,
            id_in_lake,
            store,
            settings,
            options,
            fingerprints,
            overwrite=overwrite,
            update=update,
            protect=bool(stored and stored.protect),
            dry_run=dry_run,
            had_document=id_in_lake in known,
            had_no_staged_files=id_in_lake.lower() not in unfinished,
        )

    with ExitStack() as stack:
        if isinstance(log, str | os.PathLike):
            if options.anonymize:
                privacy.warn_if_inside(store.root, locate(log), privacy.LOG_RISK)
            inputs = input_paths(options, [file for each in entries for file in each.companions])
            log = stack.enter_context(json_log(log, [*inputs, *companions.sheet_paths]))
        plan = planning.plan(entries, snapshot, job_for)
        coming = planning.ids_to_convert(plan)
        updating.warn_of_vanished(snapshot, coming)
        if where is None and id is None:
            lake_sources.warn_of_removed(snapshot, entries, fingerprints)
        is_anonymous = options.anonymize or lake_sources.are_anonymous(entries)
        privacy.warn_of_mixture(snapshot, set(coming), is_anonymous)
        if options.anonymize:
            privacy.warn_of_private_files(store, entries)
        notes = packed_files_note(found) + planning.mixed_values_note(
            snapshot, plan, tables["values"]
        )
        if stored and options.key and not stored.key_fingerprint and coming and not dry_run:
            initialising.remember_key(store, options.key)
        return Conversion(snapshot, plan, options, runner, log).carry_out(dry_run, notes)


def _with_chosen_id(entries: list[FoundSource], id: str) -> list[FoundSource]:
    """Give the only source the id that the user chose. Several sources are an error."""
    if len(entries) > 1:
        raise OptionError(
            f"--id is for one recording, and there are {len(entries):,}. Name their ids in a "
            "--manifest."
        )
    return [entry._replace(id=check_id(id), named=True) for entry in entries]
