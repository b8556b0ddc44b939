"""Opening what a command's argument names: a file, a folder, a glob or a lake."""

import os
from typing import TYPE_CHECKING, Any

from edf2arrow.cli.printing import on_terminal
from edf2arrow.errors import OptionError
from edf2arrow.model.feed import Feed
from edf2arrow.text import choices
from edf2arrow.transforms.steps import Steps

if TYPE_CHECKING:
    from edf2arrow.model.many import RecordingSet


_FOR_FILES = (
    "annotations",
    "annotation_columns",
    "stage_codes",
    "scoring_epoch",
    "encoding",
    "force",
)


def open_recording(source: str, id: str | None, steps: Steps) -> Feed:
    """A file or, with an id, a recording in a lake."""
    if id is None and not os.path.isdir(os.path.join(source, "metadata")):
        return steps.open(source)
    from edf2arrow.api.recording import feed_of
    from edf2arrow.lake.lake import open_lake

    lake = open_lake(source)
    if id is None:
        raise OptionError(f"{source} is a lake. Name a recording with --id. {choices(lake.ids)}")
    steps.warn_of_ignored(source)
    return feed_of(lake[id])


def open_many(source: str, options: dict[str, Any]) -> "RecordingSet":
    """A lake, or else files. For those, it takes the options that say how to read them."""
    from edf2arrow.api.archive import recordings_of
    from edf2arrow.api.open_archive import open_archive
    from edf2arrow.lake.lake import lake_tables

    if tables := lake_tables(source):
        return tables
    taken = {name: options.pop(name) for name in _FOR_FILES if options.get(name)}
    if options.get("channel_map"):
        options["encoding"] = taken.get("encoding")
    archive = open_archive(source, jobs=options.get("jobs"), progress=on_terminal(), **taken)
    return recordings_of(archive)
