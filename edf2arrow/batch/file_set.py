"""EDF and BDF files as a set of recordings, without converting them."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial
from typing import Any, NamedTuple

import pyarrow as pa

from edf2arrow.batch.attribute_tables import ATTRIBUTE_SCHEMAS, attribute_tables
from edf2arrow.batch.companions import CompanionOptions
from edf2arrow.batch.find_sources import (
    Source,
    packed_files_note,
    select_by_ids,
    without_repeats,
)
from edf2arrow.batch.found_source import (
    CurrentRecording,
    FoundSource,
    HeldRecording,
    open_transformed,
)
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.batch.recording_set import (
    ID_FIELD,
    Period,
    RecordingSet,
    TableParts,
    fastest_first,
    file_version,
    with_id_column,
)
from edf2arrow.errors import (
    OptionError,
    SourceError,
    warn,
    warn_of_each,
)
from edf2arrow.jobs.runner import Runner
from edf2arrow.model import arrays, metadata, statistics
from edf2arrow.model.feed import Feed
from edf2arrow.sinks.arrow import batches, catalogue
from edf2arrow.sinks.arrow.batches import ColumnOptions, GroupTable
from edf2arrow.sinks.arrow.findings_table import FINDINGS, findings_table
from edf2arrow.storage.locations import Location
from edf2arrow.text import plural
from edf2arrow.transforms.options import TransformOptions
from edf2arrow.transforms.slices import Slice
from edf2arrow.urls import shown_name

_FROM_HEADERS = ("recordings", "channels", "segments")
_FROM_RECORDS = ("annotations", "findings")
# A worker takes this many files at a time. Reading them takes about as long as starting it.
_FILES_PER_TASK = 100
# Each failure has a warning of its own, up to this many.
_WARNINGS = 20
# A period is widened by this many seconds, so that rounding drops no sample at its ends.
_MARGIN = Fraction(1, 10**6)
# A bound of at least this many seconds counts as no bound.
_UNBOUNDED = 1e18


@dataclass(frozen=True)
class _ArchivedFile(HeldRecording):
    """A file, with the companions and the options that its archive was opened with."""

    entry: FoundSource
    options: TransformOptions

    @property
    def location(self) -> Location:
        assert isinstance(self.entry.source, Location)
        return self.entry.source

    @property
    def file(self) -> Location:
        return self.location

    def open(self) -> Feed:
        return open_transformed(self.entry, self.options)


class _Described(NamedTuple):
    """`tables` are small tables by name, and `schemas` are serialized schemas by rate group."""

    tables: dict[str, pa.Table]
    schemas: dict[str, bytes]


def _small_table(feed: Feed, name: str) -> pa.Table:
    """Build a recording's annotations, findings, channels, segments or recordings table."""
    if name == "annotations":
        return catalogue.annotation_table(feed.annotations)
    if name == "findings":
        return findings_table(feed.findings)
    if name == "channels":
        rows = metadata.channel_rows(feed, statistics.known_outside(feed))
    elif name == "segments":
        rows = metadata.segment_rows(feed)
    else:
        original = feed.provenance.original
        source = {"name": original and original.name, "size": original and original.size}
        rows = [metadata.recording_row(feed, source | {"sha256": None})]
    return arrays.table_of_rows(rows, catalogue.SCHEMAS[name])


def _describe(names: Sequence[str], recording: CurrentRecording) -> _Described:
    """Read the small tables of these names, and the schemas of the signal tables."""
    feed = recording.transformed(check_findings=False)
    recording.warn_of_companions(feed)
    assert recording.entry.id
    tables = {name: with_id_column(_small_table(feed, name), recording.entry.id) for name in names}
    if feed.attributes:
        for name, table in attribute_tables(feed).items():
            tables[name] = with_id_column(table, recording.entry.id)
    schemas = {}
    for name, group in feed.groups.items():
        schema = GroupTable(feed, group, ColumnOptions()).schema.insert(0, ID_FIELD)
        schemas[name] = bytes(schema.serialize())
    return _Described(tables, schemas)


def _slice_around(feed: Feed, period: Period) -> Feed:
    """Cut a feed to a period and a small margin at each end."""
    start = None
    if abs(period.first) < _UNBOUNDED:
        start = Fraction(period.first)
        if start != 0:
            start -= _MARGIN
    stop = None
    if abs(period.last) < _UNBOUNDED:
        stop = Fraction(period.last) + _MARGIN
    return Slice(feed, start, stop)


class FileSet(RecordingSet):
    """A set of EDF and BDF files, whose headers are read when the set is made.

    A source that fails is listed in `failed`, by its path if it has no id.
    """

    def __init__(
        self, name: str, entries: Sequence[FoundSource], options: TransformOptions, runner: Runner
    ) -> None:
        self.name = name
        self.failed: dict[str, str] = {}
        self._options = options
        self._runner = runner
        self._entries: dict[str, FoundSource] = {}
        self._tables: dict[str, dict[str, pa.Table]] = {
            name: {} for name in (*_FROM_HEADERS, *_FROM_RECORDS, *ATTRIBUTE_SCHEMAS)
        }
        self._schemas: dict[str, dict[str, pa.Schema]] = {}
        self._admit(entries)
        self._read(sorted(self._entries), _FROM_HEADERS).warn()

    def _admit(self, entries: Sequence[FoundSource]) -> None:
        """Keep the entries that have an id of their own and no problem, and fail the others."""
        holders: dict[str, FoundSource] = {}
        for entry in entries:
            if not entry.id:
                self._fail(entry, entry.problem or f"{entry.shown} has no name to take an id from.")
                continue
            holder = holders.setdefault(entry.id.casefold(), entry)
            if holder is not entry:
                clash = f"its id {entry.id!r} is also that of {holder.shown}."
                self._fail(entry._replace(id=None), clash)
            elif entry.problem:
                self._fail(entry, entry.problem)
            else:
                self._entries[entry.id] = entry

    def _fail(self, entry: FoundSource, reason: str) -> None:
        """Record why an entry is left out, and warn of it unless too many have failed."""
        key = entry.id or entry.shown
        if key in self.failed:
            return
        self.failed[key] = entry.with_name(reason)
        if len(self.failed) <= _WARNINGS:
            warn(f"Left out: {self.failed[key]}")
        elif len(self.failed) == _WARNINGS + 1:
            warn("More files are left out. `edf2arrow validate` lists all.")

    def _read(self, ids: Sequence[str], names: Sequence[str]) -> RecordingLoop:
        """Read some small tables of some recordings, and drop the recordings that fail."""
        loop = RecordingLoop([self._entries[id] for id in ids], self._runner, self._options)
        # Equal schemas become one object, which saves memory and makes them quick to compare.
        parse_schema = cache(lambda raw: pa.ipc.read_schema(pa.py_buffer(raw)))
        for id, described in loop.successes(partial(_describe, names), per_task=_FILES_PER_TASK):
            for name, table in described.tables.items():
                self._tables[name][id] = table
            for group, raw in described.schemas.items():
                self._schemas.setdefault(group, {}).setdefault(id, parse_schema(raw))
        for id, reason in loop.failed.items():
            self._fail(self._entries.pop(id), reason)
            for tables in self._tables.values():
                tables.pop(id, None)
        self.ids = sorted(self._entries)
        return loop

    @property
    def paths(self) -> list[str]:
        loop = RecordingLoop(list(self._entries.values()), self._runner, self._options)
        return [*loop.inputs, *self.sheet_paths]

    def entry(self, id: str) -> FoundSource:
        found = self._entries[id]
        held = _ArchivedFile(found, self._options)
        return FoundSource(held, found.shown, id, relative_path=found.relative_path)

    def version(self, id: str) -> Callable[[], str]:
        entry = self._entries[id]
        assert entry.file
        return partial(file_version, entry.file, entry.state)

    def groups(self) -> list[str]:
        return fastest_first(self._schemas)

    def small_table(self, name: str, ids: Sequence[str], in_memory: bool = False) -> TableParts:
        tables = self._tables[name]
        unread = [id for id in ids if id in self._entries and id not in tables]
        if unread and name in _FROM_RECORDS:
            self._read(unread, _FROM_RECORDS)
        schema = {**catalogue.SCHEMAS, **ATTRIBUTE_SCHEMAS, "findings": FINDINGS}[name]
        return TableParts(
            schema.insert(0, ID_FIELD), lambda: [tables[id] for id in ids if id in tables]
        )

    def signal_schemas(self, group: str) -> Mapping[str, pa.Schema]:
        return self._schemas[group]

    def check_signals(self, groups: Sequence[str], ids: Sequence[str]) -> None:
        """Read the findings of the recordings that have these rates, and drop those that fail.

        Only its annotation bytes show that a file's samples are out of place.
        """
        with_signals = [id for id in ids if any(id in self._schemas[group] for group in groups)]
        self.small_table("findings", with_signals)

    def read_signals(
        self, group: str, id: str, columns: Collection[str], period: Period
    ) -> Iterator[pa.Table]:
        if id not in self._entries:
            return
        with closing(open_transformed(self._entries[id], self._options)) as whole:
            feed = _slice_around(whole, period)
            signals = feed.groups[group].signals
            wanted = tuple(signal for signal in signals if feed.columns[signal.index] in columns)
            if not wanted:
                # A table needs one signal, even if only its times are asked for.
                wanted = signals[:1]
            table = GroupTable(feed, feed.groups[group]._replace(signals=wanted), ColumnOptions())
            for _, batch in batches.stream([table], None):
                yield with_id_column(pa.Table.from_batches([batch]), id)


def open_files(
    sources: Source | Iterable[Source],
    options: TransformOptions,
    companions: CompanionOptions,
    runner: Runner,
    filesystem: Any = None,
    ids: Sequence[str] = (),
) -> FileSet:
    """Find recordings and read their headers. With `ids`, no other recording is read."""
    found = companions.find(sources, filesystem)
    if any(not entry.file and not entry.problem for entry in found.entries):
        raise OptionError("An archive is made of files: give paths, folders, globs or URLs.")
    entries = companions.add_matches(without_repeats([], found.entries), options.strict)
    if isinstance(sources, str | os.PathLike):
        name = shown_name(os.fspath(sources))
    else:
        name = plural(len(entries), "file")
    everyone = entries
    if ids:
        entries = select_by_ids(name, entries, ids)
    else:
        warn_of_each(packed_files_note(found))
    entries = companions.add_files(entries, everyone)
    if len(entries) == 1 and entries[0].problem:
        raise SourceError(entries[0].problem)
    files = FileSet(name, entries, options, runner)
    files.sheet_paths = companions.sheet_paths
    if not files.ids:
        first = next(iter(files.failed.values()), "No source was given.")
        raise SourceError(f"{name} has no recording that can be read. {first}")
    return files
