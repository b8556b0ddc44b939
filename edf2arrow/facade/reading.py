"""Opening and checking files."""

import datetime as dt
from typing import Any, Literal

from edf2arrow.edf import validation
from edf2arrow.edf.findings import Finding
from edf2arrow.edf.reader import EdfFile
from edf2arrow.errors import check_choice
from edf2arrow.facade.recording import Recording
from edf2arrow.recording.feed import Feed
from edf2arrow.recording.file_feed import FileFeed
from edf2arrow.recording.locations import Location, Readable, open_source
from edf2arrow.recording.transforms.channels import NullsOutside
from edf2arrow.recording.transforms.windows import Restarted

OutOfRange = Literal["keep", "null"]
OUT_OF_RANGE = ("keep", "null")


def open_feed(
    source: Readable | Location, filesystem: Any, encoding: str | None, force: bool
) -> FileFeed:
    opened = open_source(source, filesystem)
    try:
        return FileFeed(EdfFile(opened, encoding or "latin-1", force))
    except BaseException:
        opened.close()
        raise


def corrected(feed: Feed, start_time: dt.datetime | str | None, out_of_range: OutOfRange) -> Feed:
    check_choice("out_of_range", out_of_range, OUT_OF_RANGE)
    feed = feed if start_time is None else Restarted(feed, start_time)
    return NullsOutside(feed) if out_of_range == "null" else feed


def open(
    source: Readable,
    *,
    filesystem: Any = None,
    encoding: str | None = None,
    force: bool = False,
    start_time: dt.datetime | str | None = None,
    out_of_range: OutOfRange = "keep",
) -> Recording:
    """Open a path, URL, bytes or binary file, gzipped or not. Only the header is read.

    `encoding` is for text that is not UTF-8 (Latin-1 by default), and `force` reads a file that
    looks damaged. `out_of_range="null"` makes nulls of the samples beyond their digital limits.
    """
    return Recording(
        corrected(open_feed(source, filesystem, encoding, force), start_time, out_of_range)
    )


def validate(source: Readable, *, filesystem: Any = None) -> list[Finding]:
    """Every way in which a file departs from EDF, EDF+ or BDF+. It conforms if there is none."""
    opened = open_source(source, filesystem)
    try:
        return validation.check(opened)
    finally:
        opened.close()
