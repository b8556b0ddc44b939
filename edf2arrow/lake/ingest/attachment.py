"""`attach`: more annotations and attributes for the recordings that a lake has already."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from edf2arrow.batch.companion_patterns import CompanionFinder
from edf2arrow.batch.companions import CompanionOptions, parse_options
from edf2arrow.batch.found_source import CurrentRecording, FoundSource, check_strict
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.edf.annotations import Annotation
from edf2arrow.errors import OptionError, warn
from edf2arrow.jobs.runner import Runner
from edf2arrow.lake.format import layout
from edf2arrow.lake.format.document import Document
from edf2arrow.lake.format.settings import LakeSettings, load_settings
from edf2arrow.lake.index.index_entry import IndexEntry
from edf2arrow.lake.index.snapshot import Snapshot
from edf2arrow.lake.index.updating import IndexWriter
from edf2arrow.lake.ingest import amendment, initialising
from edf2arrow.lake.query.lake_tables import LakeTables
from edf2arrow.lake.read.as_written import AsWritten
from edf2arrow.lake.read.lake_feed import LakeFeed, lake_entry
from edf2arrow.lake.write import staging
from edf2arrow.model.attributes import Attributes
from edf2arrow.model.feed import Feed, WithAttributes
from edf2arrow.model.ids import stem_of
from edf2arrow.model.stages import scored_stages, stage_marks
from edf2arrow.sinks.arrow.catalogue import annotation_table
from edf2arrow.sources.scoring.own_rows import OwnRows
from edf2arrow.storage.locations import Location
from edf2arrow.storage.stores import Store
from edf2arrow.text import abbreviate, plural
from edf2arrow.transforms import annotation_edits
from edf2arrow.transforms.corrections import WithStartTime
from edf2arrow.transforms.options import parse_option

_NAMES_WARNING = (
    "The lake is de-identified, and no longer knows its patients' names, so it cannot take them "
    "out of attached texts. Check the `annotations` table, or choose with --keep-annotations."
)


@dataclass(frozen=True)
class AttachReport:
    """What `Lake.attach` did with the recordings for which it was given something.

    changed: The ids of those that got something new.
    unchanged: The ids of those that had all of it already.
    failed: The reason for each that failed, by id.
    """

    changed: list[str]
    unchanged: list[str]
    failed: dict[str, str]

    @property
    def ok(self) -> bool:
        """Whether no recording failed."""
        return not self.failed


def _overlap(first: Sequence[Annotation], second: Sequence[Annotation], end: float) -> bool:
    """Tell whether the sleep stages of two scorings cover some of the same time."""
    starts = []
    stops = []
    for annotations in (first, second):
        stages = scored_stages(annotations, end)
        if not stages:
            return False
        starts.append(stages[0].onset)
        stops.append(max(stage.onset + stage.duration for stage in stages))
    return max(starts) < min(stops)


@dataclass(frozen=True)
class _AttachJob:
    """Amends one recording when it is called."""

    store: Store
    replace_stages: bool
    keep_attributes: tuple[str, ...]

    def _given(self, recording: CurrentRecording, document: Document) -> Feed:
        """Return a feed on the recording's clock, with only what this run gives to it."""
        entry = recording.entry
        options = recording.options
        if self.keep_attributes and not document.is_anonymous:
            raise OptionError(
                f"{entry.shown} is not de-identified, so it would get all attributes. Leave "
                "--keep-attributes out."
            )
        feed: Feed = AsWritten(self.store, document.recording_id, document)
        if options.start_time:
            feed = WithStartTime(feed, options.start_time)
        elif document.is_anonymous:
            # The stored start is not the true one, and would put times of day in the wrong place.
            feed.header = replace(feed.header, start=None)
        feed = WithAttributes(feed, entry.attributes)
        scoring_format = replace(options.scoring_format, timezone=document.timezone)
        for companion in entry.companions:
            feed = annotation_edits.with_scoring(feed, companion, scoring_format)
        for start, end in options.pair:
            feed = annotation_edits.PairedAnnotations(feed, start, end)
        if options.keep_annotations is not None:
            feed = annotation_edits.FilteredAnnotations(feed, options.keep_annotations, keep=True)
        check_strict(options, entry.shown, feed.findings)
        for finding in feed.findings:
            warn(f"{entry.shown}: {finding}")
        return self._deidentified(feed) if document.is_anonymous else feed

    def _deidentified(self, given: Feed) -> Feed:
        """Scrub the texts of all that the given files and attributes tell of the patient."""
        from edf2arrow.transforms.anonymize.anonymous import Anonymous, scrubbed

        feed = Anonymous(given, (), self.keep_attributes)
        names = given.attributes.values.keys() - feed.attributes.values.keys()
        if dropped := abbreviate(sorted(map(repr, names))):
            warn(f"The lake is de-identified, so these attributes are left out: {dropped}.")
        if feed.annotations:
            warn(_NAMES_WARNING)
        if (changed := scrubbed(feed)) and changed.words:
            warn(f"{given.name}: these words became X: {abbreviate(changed.words, 20)}.")
        return feed

    def _annotations(self, stored: Feed, added: list[Annotation]) -> list[Annotation]:
        """Join the stored and the added annotations, and warn of a second set of stages."""
        kept = stored.annotations
        if self.replace_stages and stage_marks(added):
            old_marks = {mark for mark, _ in stage_marks(kept)}
            kept = [each for each in kept if each not in old_marks]
        elif self.replace_stages:
            warn(f"{stored.name} is given no sleep stages, so --replace-stages replaces none.")
        joined = annotation_edits.joined_annotations(kept, added)
        has_more_stages = len(stage_marks(joined)) > len(stage_marks(kept))
        if has_more_stages and _overlap(kept, added, float(stored.timeline.bounds[1])):
            warn(
                f"{stored.name} now has two sets of sleep stages, and `stages` has the rows of "
                "both. To keep only the new set, attach it again with --replace-stages."
            )
        return joined

    def _tables(self, recording: CurrentRecording, document: Document) -> dict[str, pa.Table]:
        """Return the small tables that change."""
        id = document.recording_id
        given = self._given(recording, document)
        # Only the values count, since attaching never erases an attribute.
        attributes = Attributes(given.attributes.values)
        tables = amendment.updated_attribute_tables(self.store, id, attributes, document)
        if recording.entry.companions:
            stored = LakeFeed(self.store, id, document)
            table = annotation_table(self._annotations(stored, given.annotations))
            if _rows(table) != _rows(annotation_table(stored.annotations)):
                tables["annotations"] = table
        return tables

    def __call__(self, recording: CurrentRecording) -> tuple[IndexEntry | None, bool]:
        """Return the recording's entry for the index, and whether the recording has changed."""
        id = recording.entry.id
        assert id
        companions = recording.entry.companions
        if recording.options.keep_annotations is not None:
            # Their bytes would hold all that was filtered out.
            companions = ()
        path = layout.document_path(id)
        before = self.store.read(path)
        entry = amendment.amend(self.store, id, partial(self._tables, recording), companions)
        return entry, self.store.read(path) != before


def _rows(table: pa.Table) -> Counter[tuple[Any, ...]]:
    return Counter(zip(*table.to_pydict().values(), strict=True))


def _cells(tables: LakeTables, name: str, columns: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Yield the id and some columns of each row of a small table."""
    for table in tables.small_table(name, tables.ids, in_memory=True).read():
        yield from zip(*table.select(["recording_id", *columns]).to_pydict().values(), strict=True)


def _in_working_folder(id: str, name: str) -> FoundSource:
    """Let a recording pose as a file of the working folder, from which patterns then start."""
    return FoundSource(Location(None, os.path.abspath(name), name), name, id)


def _stand_ins(
    tables: LakeTables, ids: Sequence[str], patterns: Sequence[str]
) -> tuple[list[FoundSource], list[FoundSource]]:
    """Return stand-ins for the files of the recordings `ids`, and for those of the others.

    Each has its source's name. It has its id if that name is lost, is shared or finds nothing.
    """
    names = {id: f"{id}.edf" for id in tables.ids}
    for id, name in _cells(tables, "recordings", ["source_name"]):
        names[id] = os.path.basename(name or "") or names[id]
    uses = Counter(stem_of(names[id]) for id in ids)
    finder = CompanionFinder()
    chosen = []
    for id in ids:
        entry = _in_working_folder(id, names.pop(id))
        assert entry.file
        finds_something = any(finder.find(entry.file, pattern) for pattern in patterns)
        if patterns and (uses[stem_of(entry.shown)] > 1 or not finds_something):
            entry = _in_working_folder(id, f"{id}.edf")
        chosen.append(entry)
    others = [
        _in_working_folder(id, f"{id}.edf" if stem_of(name) in uses else name)
        for id, name in names.items()
    ]
    return chosen, others


def _entries(
    snapshot: Snapshot, ids: Sequence[str], companions: CompanionOptions, strict: bool
) -> list[FoundSource]:
    """Return those of the recordings `ids` that are given something, each with what it is given."""
    tables = LakeTables(snapshot)
    chosen, others = _stand_ins(tables, ids, companions.patterns)
    if companions.patterns:
        wanted = set(ids)
        matched = companions.add_matches([*chosen, *others], strict)
        chosen = [entry for entry in matched if entry.id in wanted]
        if unmatched := [repr(entry.id) for entry in chosen if entry.notes]:
            count = plural(len(unmatched), "recording")
            warn(f"A pattern matches no file for {count}: {abbreviate(unmatched)}.")
    stored: dict[str, dict[str, str | None]] = {}
    for id, name, text in _cells(tables, "attributes", ["name", "text"]):
        stored.setdefault(id, {})[name] = text
    chosen = companions.add_attributes(chosen, others, stored)
    try:
        chosen = replace(companions, attributes=None).add_files(chosen, others)
    except OptionError as error:
        advice = str(error).replace("a file for each in a --manifest", "the recording with --id")
        raise OptionError(advice) from None
    entries = []
    for each in chosen:
        assert each.id
        # A recording that a cohort's sheet does not name has an empty part of it.
        files = [file for file in each.companions if not isinstance(file, OwnRows) or file.content]
        if files or each.attributes or each.problem:
            entry = lake_entry(snapshot.store, each.id)
            entry = entry._replace(companions=tuple(files), attributes=each.attributes)
            entries.append(entry._replace(problem=each.problem))
    return entries


def _allowed_attributes(store: Store, settings: LakeSettings | None, given: Any) -> tuple[str, ...]:
    """Return the attributes that de-identified recordings may get: as given, or as in `init`."""
    names: tuple[str, ...] = parse_option("keep_attributes", given or ())
    if not settings or not settings.options["anonymize"]:
        return names
    allowed = tuple(settings.options["keep_attributes"])
    if others := {*map(str.lower, names)} - {*map(str.lower, allowed)}:
        raise OptionError(
            f"The settings of {store.name} do not keep {abbreviate(sorted(map(repr, others)))}. "
            "Leave --keep-attributes out."
        )
    return names or allowed


def attach(
    store: Store,
    ids: Sequence[str] | None,
    runner: Runner,
    replace_stages: bool,
    keywords: Mapping[str, Any],
) -> AttachReport:
    """Amend the recordings `ids`, or all. `keywords` are those of `convert` that apply here."""
    steps = dict(keywords)
    settings = load_settings(store)
    allowed = _allowed_attributes(store, settings, steps.pop("keep_attributes"))
    if settings:
        inherited = initialising.inherit(store, settings, initialising.stated(steps))
        steps["keep_annotations"] = inherited["keep_annotations"]
    job = _AttachJob(store, replace_stages, allowed)
    options, companions = parse_options(steps)
    if not (companions or companions.attributes):
        raise OptionError("Name what to attach, with --annotations or --attributes.")
    snapshot = Snapshot(store)
    entries = _entries(snapshot, snapshot.ids if ids is None else ids, companions, options.strict)
    if not entries:
        raise OptionError(f"Nothing that was given is for a chosen recording of {store.name}.")
    if options.start_time and len(entries) > 1:
        raise OptionError("--start-time is that of one recording. Name it with --id.")
    loop = RecordingLoop(entries, runner, options, lake=store.root)
    report = AttachReport([], [], loop.failed)
    index = IndexWriter(snapshot)
    try:
        for id, (entry, has_changed) in loop.successes(job):
            (report.changed if has_changed else report.unchanged).append(id)
            if entry and (has_changed or id not in snapshot.current):
                index.add(entry)
    finally:
        staging.recover(store)
        index.flush()
    loop.warn()
    return report
