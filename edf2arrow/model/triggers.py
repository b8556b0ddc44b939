"""Events from a trigger channel, such as BioSemi's `Status`."""

import operator
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal, holds_triggers
from edf2arrow.edf.numbers import to_decimal
from edf2arrow.errors import OptionError
from edf2arrow.model.feed import BLOCK_SAMPLES, Feed, lineage, records_within
from edf2arrow.model.naming import ChannelKey
from edf2arrow.model.timeline import Timeline
from edf2arrow.model.values import physical

MASKS = {"code": 0xFFFF, "new_epoch": 1 << 16, "cms_in_range": 1 << 20, "battery_low": 1 << 22}


class Trigger(NamedTuple):
    """A stretch of one code. Times are in seconds, and `sample` is its first row in the signal."""

    onset: Fraction
    duration: Fraction
    sample: int
    code: int


def status_signal(feed: Feed) -> Signal | None:
    return next(
        (signal for signal in feed.sampled_signals if signal.label.lower() == "status"), None
    )


def trigger_signal(feed: Feed) -> Signal | None:
    """Return `Status`, or else the only signal of codes, or None if there is no single one."""
    codes = [signal for signal in feed.sampled_signals if holds_triggers(signal)]
    codes = codes or [signal for signal in feed.sampled_signals if signal.is_codes]
    only_one = codes[0] if len(codes) == 1 else None
    return status_signal(feed) or only_one


def mask_bits(mask: int | str) -> int:
    """Return the bits of a mask: a number, its text (as "255" or "0xFF"), or a name in `MASKS`."""
    try:
        text = mask.strip().lower() if isinstance(mask, str) else str(operator.index(mask))
        bits = MASKS.get(text) or int(text, 0)
    except (TypeError, ValueError):
        bits = 0
    if not 0 < bits < 2**31:
        raise OptionError(f"The mask is {mask!r}; give bits, such as 0xFF, or {', '.join(MASKS)}.")
    return bits


def _codes(signal: Signal, samples: Samples, bits: int) -> NDArray[np.int64]:
    codes: NDArray[np.int64] = np.rint(np.nan_to_num(physical(signal, samples))).astype(np.int64)
    return codes & bits


def _code_before(feed: Feed, signal: Signal, time: Fraction, bits: int) -> int:
    """Return the code of the sample just before `time` if a slice has cut that off, and else 0."""
    for ancestor in lineage(feed):
        same = next((each for each in ancestor.sampled_signals if each.index == signal.index), None)
        if same is None or same.original_label != signal.original_label:
            break
        period = ancestor.header.record_duration / same.samples_per_record
        for segment in ancestor.timeline.window(time - period, time).segments:
            (samples,) = ancestor.cursor([same])(segment.start, segment.stop)
            if len(samples):
                return int(_codes(same, samples, bits)[-1])
    return 0


def find_triggers(feed: Feed, channel: ChannelKey | None, mask: int | str) -> Iterator[Trigger]:
    """Yield each stretch in which the masked value stays the same and is not 0. A gap ends it.

    A stretch that began before a slice is left out of it, since its onset lies outside.
    """
    signal = trigger_signal(feed) if channel is None else feed.signal(channel)
    if signal is None or not signal.samples_per_record:
        raise OptionError(f"{feed.name} has no Status signal. Name the channel with the triggers.")
    bits = mask_bits(mask)
    timeline = feed.timeline
    per_record = signal.samples_per_record
    period = timeline.record_duration / per_record
    read = feed.cursor([signal])
    block_records = records_within([signal], BLOCK_SAMPLES)
    rows_before = 0
    for segment in timeline.segments:
        segment_onset = segment.shift + segment.samples(per_record).start * period
        # Each change is a sample's index in the segment, and the code from there on.
        changes = [(0, 0)]
        samples_read = 0
        for span in Timeline(timeline.record_duration, [segment]).spans(block_records):
            codes = _codes(signal, read(*span)[0], bits)
            _, last_code = changes[-1]
            indexes = np.flatnonzero(np.diff(codes, prepend=last_code))
            changes += zip((indexes + samples_read).tolist(), codes[indexes].tolist(), strict=True)
            samples_read += len(codes)
        changes.append((samples_read, 0))
        for (first, code), (end, _) in pairwise(changes):
            if not code:
                continue
            onset = segment_onset + first * period
            row = rows_before + first
            if row > 0 or code != _code_before(feed, signal, onset, bits):
                yield Trigger(onset, (end - first) * period, row, code)
        rows_before += samples_read


def trigger_annotations(feed: Feed, mask: int | str = "code") -> list[Annotation]:
    """Return an annotation such as `Trigger 5` for each trigger that the feed has none for."""
    # Onsets are compared to the microsecond, since a file holds them rounded.
    present = {(each.text, round(float(each.onset), 6)) for each in feed.annotations}
    annotations = []
    for onset, duration, row, code in find_triggers(feed, None, mask):
        text = f"Trigger {code}"
        start = to_decimal(onset)
        # A file that was cut within a trigger may hold its annotation, which has the true onset.
        began_earlier = row == 0 and any(
            each.text == text and each.onset < start < each.onset + (each.duration or 0)
            for each in feed.annotations
        )
        if not began_earlier and (text, round(float(start), 6)) not in present:
            annotations.append(Annotation(start, to_decimal(duration), text))
    return annotations
