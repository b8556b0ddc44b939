"""The metadata document of one recording: its text, and what it says as immutable values."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

from edf2arrow.edf.findings import Finding
from edf2arrow.edf.header import Header
from edf2arrow.edf.reader import FileLayout
from edf2arrow.errors import LakeError
from edf2arrow.lake.format import layout
from edf2arrow.model.metadata import Json, header_from_json
from edf2arrow.model.naming import rate_groups
from edf2arrow.model.provenance import SourceRelation, is_anonymous
from edf2arrow.model.timeline import Position, Segment, Timeline
from edf2arrow.model.values import VALUES, Values
from edf2arrow.storage.lake_folders import OPTIONAL_TABLES, SMALL_TABLES

T = TypeVar("T")
# This ends the step of an `attach` whose scoring the lake holds only as rows.
NO_FILE_KEPT = " (no file kept)"
_FIRST_RELEASE = "edf2arrow 0.1.0"


class DamagedError(LakeError):
    """A document is not as it was written."""


class LakeFormat(NamedTuple):
    """How tables are stored. A document states this first, so it can be read without the rest."""

    format: str
    layout: str
    values: str


class SourceFacts(NamedTuple):
    """The source file. All is None for a de-identified recording; a window has no `sha256`."""

    name: str | None
    size: int | None
    sha256: str | None


class KeptCompanion(NamedTuple):
    """A companion whose bytes the lake keeps. `path` is relative to the source's folder.

    With `own_rows`, the bytes are only this recording's rows of the sheet that `path` names.
    """

    path: str
    size: int
    sha256: str
    own_rows: bool


class SourceOrigin(NamedTuple):
    """Where the source lay below its folder, if that is known, and the companions that it had."""

    path: str | None = None
    gzipped: bool = False
    companions: tuple[KeptCompanion, ...] = ()


class Identity(NamedTuple):
    """The digests by which a rerun recognises a recording.

    `file` covers the source's path, size and mtime, `options` the options of the conversion, and
    `content` the source's SHA-256.
    """

    file: str | None
    options: str
    content: str | None = None


class WrittenGroup(NamedTuple):
    """A rate group as it was written.

    `row_counts` has the number of sample times in each part (row group or batch) of its table.
    `checksums` is keyed by signal index.
    """

    samples_per_record: int
    row_counts: tuple[int, ...]
    checksums: Mapping[int, str]


@dataclass(frozen=True, kw_only=True)
class Document:
    """A parsed metadata document.

    `text` is its JSON, which `schemas/metadata.schema.json` describes. `files` maps the path of
    each of the recording's other files to its size. `table_checksums` names the small tables that
    it has.
    """

    text: bytes
    recording_id: str
    generator: str
    format: str
    layout: str
    options: Json
    values: Values
    compression: str
    timestamps: bool
    timezone: str | None
    source: SourceFacts
    origin: SourceOrigin
    identity: Identity
    header: Header
    columns: Mapping[int, str]
    findings: tuple[Finding, ...]
    files: Mapping[str, int]
    relation: SourceRelation
    source_layout: FileLayout | None
    history: tuple[str, ...]
    nulls_outside: bool
    first_stamp: Fraction
    timeline: Timeline
    table_checksums: Mapping[str, str]
    groups: Mapping[str, WrittenGroup]

    @property
    def lake_format(self) -> LakeFormat:
        return LakeFormat(self.format, self.layout, self.values)

    @property
    def is_exact(self) -> bool:
        """Whether the skeleton was kept, so that the lake can give the source back."""
        return self.source_layout is not None

    @property
    def is_anonymous(self) -> bool:
        return is_anonymous(self.history)

    @property
    def was_given_scoring(self) -> bool:
        """Whether its conversion added annotations, other than triggers, to those of the source."""
        has_added = any(step.split()[0] == "add" for step in self.history)
        return has_added and not self.options.get("triggers")

    @property
    def lacks_scoring_files(self) -> bool:
        """Whether it is known to have scoring whose bytes were not kept, as from a DataFrame."""
        if self.was_given_scoring and not self.origin.companions:
            return True
        return any(step.endswith(NO_FILE_KEPT) for step in self.history)

    @property
    def has_wrong_resampling(self) -> bool:
        """Whether release 0.1.0 resampled it, which bent the edges and made offsets into tones."""
        resampled = any(step.startswith("resample") for step in self.history)
        return resampled and self.generator == _FIRST_RELEASE

    def is_as_written(self) -> bool:
        """Tell whether the document matches its checksum. Those of 0.1.0 have none, and pass."""
        content = json.loads(self.text)
        if "checksum" not in content["storage"]:
            return self.generator == _FIRST_RELEASE
        return bool(content["storage"]["checksum"] == _checksum(content))

    def row_counts(self, group: str, size: int) -> list[int] | None:
        """Return the number of sample times in each part of a rate group's table.

        `size` is the file's size now. Return None if another tool may have rewritten the file.
        """
        path = layout.table_path(layout.group_folder(group), self.recording_id, self.format)
        # Without compression, other values can take the very same room.
        if self.compression == "none" or self.files.get(path) != size:
            return None
        return list(self.groups[group].row_counts)


def _checksum(content: Json) -> str:
    """Hash a document's values, not its text, so that a tool may reformat it or put 5 for 5.0."""
    storage = {key: value for key, value in content["storage"].items() if key != "checksum"}
    values = json.loads(json.dumps(content | {"storage": storage}), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def new_document(content: Json, header: Header) -> Document:
    """Add a checksum to `content`, and return it as a document.

    The text has a line for each key, and for each item of a list. `header` is the one that
    `content` describes.
    """
    as_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode

    def as_lines(value: object) -> str:
        if isinstance(value, list) and value:
            return "[\n  " + ",\n  ".join(map(as_json, value)) + "\n]"
        return as_json(value)

    storage = content["storage"] | {"checksum": _checksum(content)}
    content = content | {"storage": storage}
    body = ",\n".join(f"{as_json(key)}: {as_lines(value)}" for key, value in content.items())
    text = f"{{\n{body}\n}}\n".encode(errors="backslashreplace")
    return _document(text, content, header)


def parse_document(text: bytes, name: str) -> Document:
    """Parse a document, or raise DamagedError. `name` is the file's name for messages."""
    try:
        content = json.loads(text)
        if content["format_version"] > layout.FORMAT_VERSION:
            raise LakeError(
                f"{name} has format version {content['format_version']}, and this edf2arrow "
                f"reads up to {layout.FORMAT_VERSION}. Upgrade edf2arrow."
            )
        return _document(text, content, header_from_json(content["header"]))
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise DamagedError(
            f"{name} is damaged ({type(error).__name__}: {error}). Restore it, or convert the "
            "recording again with --overwrite."
        ) from error


def _checked(value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r} is no {kind.__name__}")
    return value


def _optional(value: Any, kind: type[T]) -> T | None:
    return None if value is None else _checked(value, kind)


def _one_of(value: Any, choices: tuple[str, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{value!r} is none of {', '.join(choices)}")
    return value


def _position(text: str) -> Position:
    """Parse a count of data records, which is a whole number or a fraction such as "7/2"."""
    return Fraction(text) if "/" in text else int(text)


def _groups(header: Header, columns: Mapping[int, str], stored: Json) -> dict[str, WrittenGroup]:
    """Pair each of the header's rate groups with the row counts and checksums stored for it."""
    groups = {}
    for name, group in rate_groups(header).items():
        indexes = [signal.index for signal in group.signals]
        if missing := set(indexes) - columns.keys():
            raise KeyError(f"the column of signal {min(missing)}")
        groups[name] = WrittenGroup(
            _checked(group.samples_per_record, int),
            tuple(_checked(count, int) for count in stored[name]["parts"]),
            dict(zip(indexes, stored[name]["checksums"], strict=True)),
        )
    return groups


def _origin(stored: Json | None) -> SourceOrigin:
    """Parse the origin. De-identified recordings and those of earlier releases have none."""
    if stored is None:
        return SourceOrigin()
    companions = tuple(
        KeptCompanion(
            _checked(each["path"], str),
            _checked(each["size"], int),
            _checked(each["sha256"], str),
            _checked(each["own_rows"], bool),
        )
        for each in stored["companions"]
    )
    return SourceOrigin(
        _optional(stored["path"], str), _checked(stored["gzipped"], bool), companions
    )


def _document(text: bytes, content: Json, header: Header) -> Document:
    """Build a document from its parsed JSON. A missing or wrong value raises a built-in error."""
    storage = content["storage"]
    options = content["options"]
    source = content["source"]
    columns = {
        channel["signal_index"]: _checked(channel["column_name"], str)
        for channel in content["channels"]
        if channel["column_name"] is not None
    }
    files = {_checked(file["path"], str): _checked(file["size"], int) for file in content["files"]}
    tables = [*SMALL_TABLES, *(name for name in OPTIONAL_TABLES if name in storage["tables"])]
    source_layout = storage["source_layout"]
    if source_layout:
        numbers = [_checked(source_layout[key], int) for key in FileLayout._fields]
        source_layout = FileLayout(*numbers)
    segments = (
        Segment(Fraction(onset), _position(start), _position(stop))
        for onset, start, stop in storage["segments"]
    )
    return Document(
        text=text,
        recording_id=_checked(content["recording_id"], str),
        generator=content["generator"],
        format=_one_of(content["format"], layout.FORMATS),
        layout=_one_of(content["layout"], layout.LAYOUTS),
        values=_one_of(content["values"], VALUES),
        options=options,
        compression=options["compression"],
        timestamps=options["timestamps"],
        timezone=_optional(options["timezone"], str),
        source=SourceFacts(
            _optional(source["name"], str),
            _optional(source["size"], int),
            _optional(source["sha256"], str),
        ),
        origin=_origin(content.get("origin")),
        identity=Identity(*(content["identity"][key] for key in Identity._fields)),
        header=header,
        columns=columns,
        findings=tuple(Finding(**finding) for finding in content["findings"]),
        files=files,
        relation=SourceRelation[storage["relation_to_source"].upper()],
        source_layout=source_layout,
        history=tuple(_checked(step, str) for step in storage["history"]),
        nulls_outside=storage["nulls_outside"],
        first_stamp=Fraction(storage["first_stamp"]),
        timeline=Timeline(header.record_duration, segments),
        table_checksums={name: storage["tables"][name] for name in tables},
        groups=_groups(header, columns, storage["signals"]),
    )
