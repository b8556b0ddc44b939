"""Opening what a command's argument names: a file, a folder, a glob or a lake."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from edf2arrow.batch.companions import parse_options
from edf2arrow.batch.find_sources import (
    recordings_below,
    select_by_ids,
    single_source,
)
from edf2arrow.batch.found_source import CurrentRecording, FoundSource
from edf2arrow.cli.printing import on_terminal
from edf2arrow.errors import OptionError, SourceError, warn
from edf2arrow.storage.kinds import PathKind, kind_of
from edf2arrow.storage.locations import filesystem_errors, locate
from edf2arrow.text import choices
from edf2arrow.urls import safe_cause

if TYPE_CHECKING:
    from edf2arrow.batch.recording_set import RecordingSet

# These say how to read files, and so are needed as soon as the files' headers are read.
_FOR_FILES = (
    "annotations",
    "annotation_columns",
    "stage_codes",
    "scoring_epoch",
    "encoding",
    "force",
)
_FOR_ATTRIBUTES = ("attributes", "path_fields", "bids")


def kind_of_source(source: str) -> PathKind:
    """Judge a command's source. Saved epochs are refused, since no command reads them."""
    if source == "-":
        return "stream"
    location = locate(source)
    try:
        kind = kind_of(location, open_files=False)
    except filesystem_errors() as error:
        raise location.failure("cannot be opened", error) from safe_cause(error)
    if kind == "epochs" and not recordings_below(location):
        raise SourceError(
            f"{location.shown} holds saved epochs, which `open_epochs` reads in Python. Name a "
            "recording, a folder of them, or a lake."
        )
    return kind


def _entry_in_lake(source: str, id: str | None) -> FoundSource:
    """Find a lake's recording by its id. Without an id, raise an error that lists some."""
    from edf2arrow.lake.format import documents
    from edf2arrow.lake.read.lake_feed import lake_entry
    from edf2arrow.storage.open_store import open_store

    store = open_store(source)
    if id is None:
        ids = documents.ids(store)
        raise OptionError(f"{store.name} is a lake. Name a recording with --id. {choices(ids)}")
    return lake_entry(store, id)


def _entry_among_files(source: str, id: str, entries: list[FoundSource]) -> FoundSource:
    """Find the one file of a folder or a glob that has this id."""
    if len(entries) == 1 and entries[0].file and not entries[0].file.state():
        raise SourceError(f"{entries[0].shown} is not a lake, a folder or a file. Check the path.")
    first, *others = select_by_ids(source, entries, [id])
    if others:
        raise OptionError(f"{first.shown} and {others[0].shown} have one id. Name the file.")
    return first


def open_one(source: str, id: str | None, keywords: dict[str, Any]) -> CurrentRecording:
    """Open a file or, with an id, one recording of a lake, a folder or a glob."""
    options, companions = parse_options(keywords)
    others = []
    if kind_of_source(source) == "lake":
        from edf2arrow.batch.recording_set import warn_of_ignored_options

        if any(keywords.get(name) for name in _FOR_ATTRIBUTES):
            raise OptionError("One recording of a lake has the attributes that `convert` gave it.")
        entry = _entry_in_lake(source, id)
        warn_of_ignored_options(source, options, companions)
    elif id is None:
        entry = companions.find(source).entries[0] if companions.bids else single_source(source)
    else:
        others = companions.find(source).entries
        entry = _entry_among_files(source, id, others)
    entries = companions.add_matches([entry], options.strict)
    (entry,) = companions.add_files(entries, others if companions.attributes else ())
    for note in entry.notes:
        warn(f"{entry.shown}: {note}.")
    return CurrentRecording(entry, options)


def open_many(source: str, options: dict[str, Any], ids: Sequence[str] = ()) -> "RecordingSet":
    """Open a lake, or else files: all, or those with `ids`.

    The options of attributes, and for files those that say how to read them, are taken out of
    `options`.
    """
    from edf2arrow.batch.file_set import open_files
    from edf2arrow.jobs.runner import Runner
    from edf2arrow.lake.index.snapshot import settled_snapshot
    from edf2arrow.lake.query.lake_tables import LakeTables
    from edf2arrow.storage.open_store import open_store

    attributes = {name: options.pop(name, None) for name in _FOR_ATTRIBUTES}
    if kind_of_source(source) == "lake":
        snapshot = settled_snapshot(open_store(source))
        if snapshot.ids or not recordings_below(snapshot.store.root):
            _, companions = parse_options(attributes | {"encoding": options.get("encoding")})
            return LakeTables(snapshot).with_attributes(companions)
    for_files = {name: options.pop(name) for name in _FOR_FILES if options.get(name)}
    for_files["strict"] = options.get("strict")
    if options.get("channel_map"):
        options["encoding"] = for_files.get("encoding")
    runner = Runner(jobs=options.get("jobs"), progress=on_terminal())
    return open_files(source, *parse_options(for_files | attributes), runner, ids=ids)


def warn_of_unused_options(recordings: "RecordingSet", keywords: dict[str, Any]) -> None:
    """Warn of the options for reading files that `open_many` left, since it opened a lake."""
    from edf2arrow.batch.recording_set import warn_of_ignored_options

    options, companions = parse_options(keywords)
    warn_of_ignored_options(recordings.name, options, companions, recordings.sheet_encoding)
