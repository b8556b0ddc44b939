"""Many recordings by id, as a lake or a folder of files has them at one moment."""

import copy
import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import pyarrow as pa

from edf2arrow.batch.companions import CompanionOptions
from edf2arrow.batch.find_sources import select_by_ids
from edf2arrow.batch.found_source import FoundSource
from edf2arrow.batch.loop import RecordingLoop
from edf2arrow.errors import OptionError, UnknownIdError, warn
from edf2arrow.jobs.runner import Runner
from edf2arrow.model import arrays
from edf2arrow.model.attributes import Attributes, AttributeValues
from edf2arrow.model.naming import OWN_COLUMNS
from edf2arrow.storage.locations import FileState, Location
from edf2arrow.text import abbreviate, suggest
from edf2arrow.transforms.options import TransformOptions

ID_FIELD = pa.field("recording_id", pa.string())
_HASH_CHUNK_BYTES = 1 << 23


class Period(NamedTuple):
    """A range of time in seconds, with both ends included."""

    first: float = -math.inf
    last: float = math.inf

    def overlaps(self, first: float, last: float) -> bool:
        """Tell whether this period overlaps or touches the range from `first` to `last`."""
        return not (last < self.first or first > self.last)


class TableParts(NamedTuple):
    """A table in two parts: the rows that `read` gives, then those of some local Parquet files.

    Each call of `read` starts from the first row again.
    """

    schema: pa.Schema
    read: Callable[[], Iterable[pa.Table]]
    parquet_paths: Sequence[str] = ()


class RecordingSet(ABC):
    """What SQL, features and epochs need of a lake or an archive."""

    name: str
    # The ids are sorted.
    ids: list[str]
    # The reason for each source that is left out, by id, or by path if it has none.
    failed: Mapping[str, str] = {}
    # Whether signal tables have a row for each sample, and not a column for each signal.
    is_long = False
    # Whether a query has read signals that are digital.
    gave_digital = False
    # These attributes, by id, were given by `with_attributes` and are not stored.
    given_attributes: Mapping[str, Attributes] = {}
    # The sheets that attributes were read from.
    sheet_paths: Sequence[str] = ()
    # The encoding that was named for the sheet that `with_attributes` read.
    sheet_encoding: str | None = None

    @property
    def paths(self) -> list[str]:
        """The files outside any lake that the set reads, which must not be written to."""
        return list(self.sheet_paths)

    @abstractmethod
    def entry(self, id: str) -> FoundSource:
        """Return a recording in the form that the loop takes."""

    @abstractmethod
    def version(self, id: str) -> Callable[[], str]:
        """Return a function whose text differs wherever the recording's samples may differ.

        The function can be pickled. It may have to read the files, so call it only when needed.
        """

    @abstractmethod
    def groups(self) -> list[str]:
        """Return the rate groups of all recordings, fastest first."""

    @abstractmethod
    def small_table(self, name: str, ids: Sequence[str], in_memory: bool = False) -> TableParts:
        """Return a table such as `channels`, `findings` or the long `attributes`, with ids.

        With `in_memory`, it leaves no Parquet files for the caller to read.
        """

    @abstractmethod
    def signal_schemas(self, group: str) -> Mapping[str, pa.Schema]:
        """Return each recording's schema at this rate, by id. Equal schemas are one object."""

    @abstractmethod
    def read_signals(
        self, group: str, id: str, columns: Collection[str], period: Period
    ) -> Iterator[pa.Table]:
        """Yield some columns of a signal table, with at least the rows in a period."""

    def parquet_paths(self, group: str, ids: Sequence[str]) -> list[str] | None:
        """Return the signal tables' paths if they are local Parquet files, or else None."""
        return None

    def check_signals(self, groups: Sequence[str], ids: Sequence[str]) -> None:  # noqa: B027
        """Raise if these recordings' signals cannot share a column."""

    def digital_ids(self) -> list[str]:
        """Return the ids of the recordings whose signal tables hold digital values."""
        return []

    def rewritten(self, tables: Sequence[str]) -> set[str]:
        """Return the ids whose files of these tables or rate groups may hold other ids' rows."""
        return set()

    def changed(self) -> list[str]:
        """Return the ids of the recordings that were replaced or removed after they were read."""
        return []

    def choose(self, ids: str | Iterable[str] | None) -> list[str]:
        """Return each of these ids once, or by default all. Those that have failed count too."""
        known = [*self.ids, *self.failed]
        if ids is None:
            return known
        chosen = [ids] if isinstance(ids, str) else list(dict.fromkeys(ids))
        unknown = set(chosen).difference(known)
        for id in chosen:
            if id in unknown:
                hint = suggest(str(id), known)
                raise UnknownIdError(f"{self.name} has no recording {id!r}. {hint}")
        return chosen

    def _left_out(self, chosen: Collection[str]) -> list[FoundSource]:
        """Return the recordings other than the chosen ones, which a cohort's sheet may name too."""
        others = [self.entry(id) for id in set(self.ids).difference(chosen)]
        return others + [FoundSource(None, id, id) for id in self.failed]

    def _stored_attributes(self) -> dict[str, AttributeValues]:
        """Return the values of every recording that has attributes, by id."""
        stored: dict[str, dict[str, str | None]] = {}
        for table in self.small_table("attributes", self.ids, in_memory=True).read():
            columns = (table[key].to_pylist() for key in ("recording_id", "name", "text"))
            for id, name, text in zip(*columns, strict=True):
                stored.setdefault(id, {})[name] = text
        return dict(stored)

    def _with_given_attributes(self, entry: FoundSource) -> FoundSource:
        given = self.given_attributes.get(entry.id or "")
        return entry._replace(attributes=entry.attributes.updated(given)) if given else entry

    def with_attributes(self, companions: CompanionOptions) -> Self:
        """Return the set with the attributes that a call gives. Nothing is stored."""
        if companions.bids:
            raise OptionError(
                f"{self.name} is read already. Give --bids to `convert` or `open_archive`."
            )
        if not (companions.attributes or companions.path_fields):
            return self
        entries = [self._with_given_attributes(self.entry(id)) for id in self.ids]
        if companions.path_fields and not any(entry.relative_path for entry in entries):
            raise OptionError(f"{self.name} is a lake, so give --path-fields to `convert`.")
        failed = [FoundSource(None, id, id) for id in self.failed]
        entries = companions.add_attributes(entries, failed, self._stored_attributes())
        result = copy.copy(self)
        result.given_attributes = {entry.id: entry.attributes for entry in entries if entry.id}
        result.sheet_paths = [*self.sheet_paths, *companions.sheet_paths]
        if companions.attributes:
            result.sheet_encoding = companions.encoding
        return result

    def loop(
        self,
        ids: str | Iterable[str] | None,
        options: TransformOptions,
        companions: CompanionOptions,
        runner: Runner,
    ) -> RecordingLoop:
        """Prepare a loop over some recordings. Those known to be unreadable have failed already."""
        named = self.choose(ids)
        left_out = {id: self.failed[id] for id in named if id in self.failed}
        chosen = [id for id in named if id not in left_out]
        if companions.patterns:
            # All recordings take part in the matching, since any of them can claim a companion.
            entries = companions.add_matches([self.entry(id) for id in self.ids], options.strict)
            if ids is not None:
                by_id = {entry.id: entry for entry in select_by_ids(self.name, entries, chosen)}
                entries = [by_id[id] for id in chosen]
        else:
            entries = [self.entry(id) for id in chosen]
        scoring = replace(companions, attributes=None, path_fields=None)
        entries = scoring.add_files(entries, self._left_out(chosen) if companions else ())
        attributed = self.with_attributes(companions)
        entries = list(map(attributed._with_given_attributes, entries))
        warn_of_ignored_options(self.name, options, companions, attributed.sheet_encoding)
        if options.anonymize:
            warn(
                f"{self.name}: the results keep the ids as they are. If those tell who was "
                "recorded, use a lake made by `convert --anonymize`, which gives pseudonyms."
            )
        return RecordingLoop(
            entries, runner, options, failed=left_out, other_inputs=attributed.sheet_paths
        )


def warn_of_ignored_options(
    name: str,
    options: TransformOptions,
    companions: CompanionOptions,
    sheet_encoding: str | None = None,
) -> None:
    """Warn of the options for reading files, which a lake or an open archive has no use for.

    An encoding is of use if a sheet of attributes was read in it, as `sheet_encoding` tells.
    """
    useless = ["force"]
    if not companions:
        useless += ["annotation_columns", "stage_codes", "scoring_epoch"]
        if not options.channel_map and options.encoding != sheet_encoding:
            useless.insert(0, "encoding")
    given = options.as_json()
    flags = [f"--{option.replace('_', '-')}" for option in useless if option in given]
    if flags:
        warn(
            f"{name}: ignored {', '.join(flags)}. Its recordings are read already; say how to read "
            "files to `convert` or `open_archive`."
        )


def warn_of_mixed_units(what: str, names_and_units: Iterable[tuple[str, str | None]]) -> None:
    """Warn if one name stands for signals in several units. `what` is the result that has them."""
    units: dict[str, set[str]] = {}
    for name, unit in names_and_units:
        units.setdefault(name, set()).add(unit or "no unit")
    mixed = [
        f"{name!r} ({', '.join(sorted(found))})"
        for name, found in sorted(units.items())
        if len(found) > 1
    ]
    if mixed:
        warn(
            f"{what} mixes units under one name: {abbreviate(mixed)}. Bring them together with "
            "--to-units or a channel map, or tell them apart by `unit` in `channels`."
        )


def file_version(file: Location, listed: FileState | None, *more_facts: object) -> str:
    """Return a text that differs for any other file, and for this one once it has changed.

    `listed` is the file's state if a listing gave it, which spares a request to a store.
    """
    facts: list[object]
    if file.is_local:
        # Unpacking or copying over a file can keep its size and mtime, but never its ctime.
        status = os.stat(file.path)
        facts = [os.path.realpath(file.path), status.st_size]
        facts += [status.st_mtime_ns, status.st_ctime_ns]
    elif not file.is_in_process and (state := listed or file.state()) and state.time:
        facts = [file.shown, *state]
    else:
        # On an fsspec or a subtree filesystem, the path does not say which archive or folder the
        # file lies in, and many of those filesystems give no time.
        digest = hashlib.sha256()
        with file.open() as opened:
            while chunk := opened.read(_HASH_CHUNK_BYTES):
                digest.update(chunk)
        facts = [digest.hexdigest()]
    return repr([*facts, *more_facts])


def with_id_column(table: pa.Table, id: str) -> pa.Table:
    """Return the table with a `recording_id` column before its other columns."""
    return table.add_column(0, ID_FIELD, arrays.repeated(id, len(table)))


def fastest_first(groups: Iterable[str]) -> list[str]:
    """Sort the names of rate groups, such as `256hz`, from the highest rate to the lowest."""

    def rate_and_name(name: str) -> tuple[float, str]:
        rate = float(name.removesuffix("hz")) if name.endswith("hz") else 0
        return rate, name

    return sorted(groups, key=rate_and_name, reverse=True)


def names_a_signal(column: str) -> bool:
    """Tell whether a wide table's column is neither one of ours nor an index that pandas left."""
    return column not in OWN_COLUMNS and not column.startswith("__index_level_")
