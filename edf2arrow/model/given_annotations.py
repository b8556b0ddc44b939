"""Making annotations from a user's values, and the texts that mark padding and missing data."""

from fractions import Fraction
from typing import Any

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.numbers import to_decimal
from edf2arrow.errors import OptionError
from edf2arrow.model import clock
from edf2arrow.model.feed import Feed, lineage

PADDING = "Padding (no data)"
GAP = "Gap (no data)"
MISSING = "Missing data"
# MNE writes the last of these over its own padding, and over pauses in the acquisition.
UNRECORDED = (PADDING, GAP, "BAD_ACQ_SKIP")

_ABSENT = ("", "n/a", "na", "nan", "null")
_MAX_SECONDS = 10**15
_MAX_DECIMALS = 40


def is_absent(value: Any) -> bool:
    """Tell whether a cell has no value: it is None, NaN, empty, or a text such as `n/a`."""
    return value is None or value != value or (isinstance(value, str) and value.lower() in _ABSENT)


def make_annotation(onset: Any, duration: Any, text: Any, channel: str | None = None) -> Annotation:
    """Build an annotation from a user's values in seconds. Raise OptionError for bad times."""
    length = None if is_absent(duration) else clock.exact(duration, "The duration")
    if length is not None and length < 0:
        raise OptionError(f"The duration is {duration!r}, and cannot be negative.")
    start = clock.exact(onset, "The onset")
    if max(abs(start), length or 0) >= _MAX_SECONDS:
        raise OptionError(
            f"An onset of {onset!r} with a duration of {duration!r} is not in seconds."
        )
    return Annotation(
        to_decimal(round(start, _MAX_DECIMALS)),
        None if length is None else to_decimal(round(length, _MAX_DECIMALS)),
        "" if text is None else str(text),
        stated_channel=channel or None,
    )


def unrecorded_spans(feed: Feed) -> list[tuple[Fraction, Fraction]]:
    """Return the sorted, merged (start, stop) seconds in which the samples were never recorded.

    Annotations tell of them, also those that a transform has dropped since. Padding that names a
    signal counts only where every signal has it.
    """
    spans = []
    # For each time at which padding stops, this has the time at which it starts, by label.
    padded: dict[Fraction, dict[str, Fraction]] = {}
    marks = {
        each
        for ancestor in lineage(feed)
        for each in ancestor.annotations
        if each.text.startswith(UNRECORDED)
    }
    for mark in marks:
        start = Fraction(mark.onset)
        stop = start + Fraction(mark.duration or 0)
        if mark.channel:
            padded.setdefault(stop, {})[mark.channel] = start
        elif mark.text in UNRECORDED:
            spans.append((start, stop))
    for stop, by_label in padded.items():
        starts = [
            by_label.get(signal.label, by_label.get(signal.original_label.strip(), stop))
            for signal in feed.sampled_signals
        ]
        spans.append((max(starts, default=stop), stop))
    merged: list[tuple[Fraction, Fraction]] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], stop))
        elif start < stop:
            merged.append((start, stop))
    if not merged:
        return []
    first, last = feed.timeline.bounds
    return [(max(a, first), min(b, last)) for a, b in merged if a < last and b > first]
