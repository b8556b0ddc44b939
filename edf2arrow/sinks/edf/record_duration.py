"""Choosing the record duration that needs the least padding, and padding to whole records."""

import math
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from edf2arrow.edf.fields import MAX_COUNT
from edf2arrow.edf.limits import (
    EDFLIB_SAMPLES,
    RECORD_SAMPLES,
    gives_exact_rates,
    is_writable_duration,
    shortest_duration,
)
from edf2arrow.errors import WriteError
from edf2arrow.model.feed import Derived, Feed, lineage
from edf2arrow.model.timeline import Timeline
from edf2arrow.text import plural
from edf2arrow.transforms.record_length import WithRecordDuration, extents, smallest_record_part

_MAX_TRIAL_DIVISOR = 10**5
# So many multiples of the shortest record are tried for one that gives the exact rates.
_MULTIPLES_TRIED = 100


def _divisors(number: int) -> set[int]:
    """Return the divisors up to `_MAX_TRIAL_DIVISOR`, and the number divided by each of them."""
    largest_trial = min(math.isqrt(number), _MAX_TRIAL_DIVISOR)
    small = [divisor for divisor in range(1, largest_trial + 1) if number % divisor == 0]
    return {*small, *(number // divisor for divisor in small)}


def _samples_in_a_record(feed: Feed) -> int:
    return sum(signal.samples_per_record for signal in feed.sampled_signals)


def _rates(feed: Feed) -> list[Fraction]:
    return [group.rate for group in feed.groups.values() if group.rate]


def _best_duration(feed: Feed) -> Fraction:
    """Return a record duration that gives other readers the exact rates, with little padding."""
    shortest = shortest_duration(smallest_record_part(feed) * feed.header.record_duration)
    rates = _rates(feed)
    for multiple in range(1, _MULTIPLES_TRIED + 1):
        for duration in _fitting_durations(feed, shortest * multiple):
            if gives_exact_rates(duration, rates):
                return duration
    return next(iter(_fitting_durations(feed, shortest)), shortest)


def _fitting_durations(feed: Feed, shortest: Fraction) -> list[Fraction]:
    """Return the multiples of `shortest` that need no more padding, nearest the present first."""
    present = feed.header.record_duration
    # Each segment's length is counted in the shortest records.
    lengths = [
        math.ceil((extent.stop - extent.start) * present / shortest) for _, extent in extents(feed)
    ]
    longest = max(present * Fraction(RECORD_SAMPLES, _samples_in_a_record(feed)), shortest)
    candidates = []
    for multiple in _divisors(math.gcd(*lengths)):
        duration = shortest * multiple
        record_count = sum(lengths) // multiple
        if is_writable_duration(duration) and duration <= longest and record_count <= MAX_COUNT:
            candidates.append(duration)

    def ratio_to_present(duration: Fraction) -> Fraction:
        return max(duration / present, present / duration)

    return sorted(candidates, key=ratio_to_present)


def _first_overlap(timeline: Timeline) -> Fraction | None:
    """Return the onset of the first segment that starts before the previous one ends, or None."""
    for before, after in pairwise(timeline.segments):
        if timeline.onset(after) < timeline.end(before):
            return timeline.onset(after)
    return None


class _WithoutOverlaps(Derived):
    """A feed in which a segment that starts before the previous one ends is moved to that end."""

    @cached_property
    def timeline(self) -> Timeline:
        old = self.parent.timeline
        segments = old.segments[:1]
        for segment in old.segments[1:]:
            overlap = max(old.end(segments[-1]) - old.onset(segment), Fraction(0))
            segments.append(segment._replace(shift=segment.shift + overlap))
        return Timeline(old.record_duration, segments)


def _records_can_stay(feed: Feed) -> bool:
    """Tell whether the feed's records are whole, and of a duration and size fit to be written."""
    is_too_large = _samples_in_a_record(feed) > EDFLIB_SAMPLES
    # Resampling puts new rates into records that were chosen for the old ones.
    is_resampled = any(step.startswith("resample") for step in feed.provenance.history)
    is_inexact = is_resampled and not gives_exact_rates(feed.header.record_duration, _rates(feed))
    if (is_too_large or is_inexact) and not feed.provenance.keeps_record_duration:
        return False
    return is_writable_duration(feed.header.record_duration) and all(
        segment.start.denominator == segment.stop.denominator == 1
        for segment in feed.timeline.segments
    )


def _padded(feed: Feed) -> WithRecordDuration:
    """Pad the segments to whole records, of a duration at which none runs into the next."""
    duration = feed.header.record_duration
    result = None
    if feed.provenance.keeps_record_duration and is_writable_duration(duration):
        result = WithRecordDuration(feed, duration, "pad")
    if result is None or _first_overlap(result.timeline) is not None:
        result = WithRecordDuration(feed, _best_duration(feed), "pad")
    if is_writable_duration(duration) and _first_overlap(result.timeline) is not None:
        result = WithRecordDuration(feed, duration, "pad", aligned=True)
    onset = _first_overlap(result.timeline)
    if onset is not None:
        raise WriteError(
            f"{feed.name}: the gap before {float(onset):g} s is too short to end a record of "
            f"{float(result.header.record_duration):g} s in. Use --fill-gaps, or write the rates "
            "apart."
        )
    return result


def _check_padding_fits(feed: Feed) -> None:
    """Refuse records that overlap because they were padded, which no repair may move."""
    for ancestor in lineage(feed):
        if isinstance(ancestor, WithRecordDuration) and (gap := ancestor.overfilled_gap()):
            start, stop = map(float, gap)
            raise WriteError(
                f"{feed.name}: the padding for records of "
                f"{float(ancestor.header.record_duration):g} s does not fit into the gap from "
                f"{start:g} to {stop:g} s. Use --fill-gaps, --remainder truncate, or shorter "
                "records."
            )


def in_whole_records(feed: Feed, repair: bool, notes: list[str]) -> Feed:
    """Return the feed with segments of whole records that do not overlap in time.

    Each change that this takes adds a sentence to `notes`.
    """
    onset = _first_overlap(feed.timeline)
    if onset is not None:
        _check_padding_fits(feed)
        if not repair:
            raise WriteError(
                f"{feed.name}: its records overlap at {float(onset):g} s, which EDF+ forbids. "
                "--repair moves each such record to the end of the one before."
            )
        notes.append(f"Records that overlap, the first at {float(onset):g} s, were moved later.")
        feed = _WithoutOverlaps(feed, "repair")
    duration = feed.header.record_duration
    if not duration:
        if any(signal.samples_per_record > 1 for signal in feed.sampled_signals):
            raise WriteError(f"{feed.name}: its records last 0 s, so its sample rates are unknown.")
        return feed
    if _records_can_stay(feed):
        return feed
    result = _padded(feed)
    if result.header.record_duration != duration:
        notes.append(f"Records last {float(result.header.record_duration):g} s, to fit the data.")
    if result.padding:
        seconds = sum(annotation.duration or 0 for annotation in result.padding)
        places = plural(len(result.padding), "place")
        notes.append(f"{float(seconds):g} s of padding fills the records, annotated in {places}.")
    return result
