"""The centre and the spread of each channel of a recording."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.errors import warn
from edf2arrow.model.feed import Derived, Feed
from edf2arrow.model.values import precise

Scale = Literal["robust", "standard"]
SCALES = ("robust", "standard")
# A median needs all samples at once. So many are held at a time, or one channel's if that is more.
_HELD_SAMPLES = 1 << 24


def _digital_step(feed: Feed, signal: Signal) -> float:
    """The finest among the signals that it may have been computed from. 0 if there is none."""
    steps = [
        abs(float(scale.gain))
        for source in ([signal] if signal.calibration else feed.sampled)
        if (scale := source.calibration) and scale.log_slope is None and source.unit == signal.unit
    ]
    if steps or not isinstance(feed, Derived):
        return min(steps, default=0)
    return _digital_step(feed.parent, signal)


def _measure(feed: Feed, signal: Signal, values: Samples, scale: Scale) -> tuple[float, float]:
    values = values if np.isfinite(values).all() else values[np.isfinite(values)]
    if holds_codes(signal) or not len(values):
        return 0, 1
    if scale == "standard":
        centre, spread = values.mean(), values.std()
    else:
        low, centre, high = np.percentile(values, [25, 50, 75], overwrite_input=True)
        spread = high - low
    # What rounding or a filter leaves of a flat channel must not be blown up.
    if spread > max(1e-9 * max(values.max(), -values.min()), 1e-3 * _digital_step(feed, signal)):
        return centre, spread
    warn(f"{feed.name}: {signal.label!r} is flat, or mostly so. It is centred, but not scaled.")
    return centre, 1


def centres_and_spreads(feed: Feed, signals: Sequence[Signal], scale: Scale) -> Samples:
    """As (2, channel, 1), over all samples that are not null. Codes stay as they are."""
    count, found = (
        feed.timeline.sample_count(signals[0].samples_per_record),
        list[tuple[float, float]](),
    )
    step = max(_HELD_SAMPLES // max(count, 1), 1)
    for first in range(0, len(signals), step):
        some = signals[first : first + step]
        held, row = np.empty((len(some), count)), 0
        for block in feed.blocks(some):
            for signal, samples, values in zip(some, block.samples, held, strict=True):
                values[row : row + len(samples)] = precise(feed.header, signal, samples)
            row += len(block.samples[0])
        found += [_measure(feed, s, values, scale) for s, values in zip(some, held, strict=True)]
    return np.array(found).T[..., None]
