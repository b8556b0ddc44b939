"""The corrections that a user can ask for on opening a recording."""

import datetime as dt
from typing import Literal

from edf2arrow.errors import check_choice
from edf2arrow.model.feed import Feed
from edf2arrow.transforms.nulls_outside import NullsOutside
from edf2arrow.transforms.slices import WithStartTime

OutOfRange = Literal["keep", "null"]
OUT_OF_RANGE = ("keep", "null")


def corrected(feed: Feed, start_time: dt.datetime | str | None, out_of_range: OutOfRange) -> Feed:
    check_choice("out_of_range", out_of_range, OUT_OF_RANGE)
    feed = feed if start_time is None else WithStartTime(feed, start_time)
    return NullsOutside(feed) if out_of_range == "null" else feed
