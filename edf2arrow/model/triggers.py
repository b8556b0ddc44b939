"""Events from a trigger channel, such as BioSemi's `Status`."""

import operator
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.edf.numbers import to_decimal
from edf2arrow.errors import OptionError
from edf2arrow.model.feed import BLOCK_SAMPLES, Feed, records_within
from edf2arrow.model.naming import ChannelKey
from edf2arrow.model.timeline import Timeline
from edf2arrow.model.values import physical

MASKS = {"code": 0xFFFF, "new_epoch": 1 << 16, "cms_in_range": 1 << 20, "battery_low": 1 << 22}


class Trigger(NamedTuple):
    onset: Fraction
    duration: Fraction
    sample: int
    code: int


def status_signal(feed: Feed) -> Signal | None:
    return next((signal for signal in feed.sampled if signal.label.lower() == "status"), None)


def trigger_signal(feed: Feed) -> Signal | None:
    """`Status`, or else the only signal of codes. Of several others, none is guessed at."""
    codes = [signal for signal in feed.sampled if holds_codes(signal)]
    return status_signal(feed) or (codes[0] if len(codes) == 1 else None)


def mask_bits(mask: int | str) -> int:
    """The bits of a mask: a number, its text (as "255" or "0xFF"), or a name in `MASKS`."""
    try:
        text = mask.strip().lower() if isinstance(mask, str) else str(operator.index(mask))
        bits = MASKS.get(text) or int(text, 0)
    except (TypeError, ValueError):
        bits = 0
    if not 0 < bits < 2**31:
        raise OptionError(f"The mask is {mask!r}; give bits, such as 0xFF, or {', '.join(MASKS)}.")
    return bits


def find_triggers(feed: Feed, channel: ChannelKey | None, mask: int | str) -> Iterator[Trigger]:
    """Each stretch over which the masked value stays the same and is not 0. Gaps end a stretch."""
    signal = trigger_signal(feed) if channel is None else feed.signal(channel)
    if signal is None or not signal.samples_per_record:
        raise OptionError(f"{feed.name} has no Status signal. Name the channel with the triggers.")
    bits = mask_bits(mask)
    timeline, per_record = feed.timeline, signal.samples_per_record
    period, read, earlier = timeline.record_duration / per_record, feed.cursor([signal]), 0
    step = records_within([signal], BLOCK_SAMPLES)
    for segment in timeline.segments:
        onset = segment.shift + segment.samples(per_record).start * period
        changes, done = [(0, 0)], 0
        for span in Timeline(timeline.record_duration, [segment]).spans(step):
            values = np.nan_to_num(physical(signal, read(*span)[0]))
            codes = np.rint(values).astype(np.int64) & bits
            places = np.flatnonzero(np.diff(codes, prepend=changes[-1][1]))
            changes += zip((places + done).tolist(), codes[places].tolist(), strict=True)
            done += len(codes)
        for (first, code), (end, _) in zip(changes, [*changes[1:], (done, 0)], strict=True):
            if code:
                yield Trigger(onset + first * period, (end - first) * period, earlier + first, code)
        earlier += done


def trigger_annotations(feed: Feed, mask: int | str = "code") -> list[Annotation]:
    return [
        Annotation(to_decimal(onset), to_decimal(duration), f"Trigger {code}")
        for onset, duration, _, code in find_triggers(feed, None, mask)
    ]
