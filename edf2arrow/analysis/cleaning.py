"""What lies between filtering and training: dropping windows, and correcting their values."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import compress

import numpy as np

from edf2arrow.analysis.classes import SLACK, Classified, scored_stages
from edf2arrow.analysis.windows import Window, WindowReader
from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.edf.numbers import to_fraction
from edf2arrow.errors import OptionError, warn
from edf2arrow.model import clock
from edf2arrow.model.feed import BLOCK_SAMPLES, Feed

# Seconds from the event. None stands for the window's own start or end.
Baseline = tuple[clock.Seconds | None, clock.Seconds | None]


@dataclass(frozen=True)
class DropRule:
    """Which windows are dropped: by peak-to-peak amplitude, or by their distance from sleep."""

    reject: float | None = None
    flat: float | None = None
    trim_wake: Fraction | None = None

    def __bool__(self) -> bool:
        return self.reads_samples or self.trim_wake is not None

    @property
    def reads_samples(self) -> bool:
        return self.reject is not None or self.flat is not None


def _refuse_flag(value: object, name: str) -> None:
    """Refuse True and False, which read as switching an option on or off but count as 1 and 0."""
    if isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} is {value}. Give a number, or None to leave it off.")


def amplitude(value: float | None, name: str) -> float | None:
    """Check an optional amplitude that a user gave."""
    _refuse_flag(value, name)
    return None if value is None else float(clock.positive(value, name))


def drop_rule(
    reject: float | None, flat: float | None, trim_wake: clock.Seconds | None
) -> DropRule:
    """Check a user's options for dropping windows."""
    _refuse_flag(trim_wake, "trim_wake")
    margin = None if trim_wake is None else clock.exact(trim_wake, "trim_wake")
    if margin is not None and margin < 0:
        raise OptionError(f"trim_wake is {trim_wake!r}; give the seconds of wake to keep, from 0.")
    rule = DropRule(amplitude(reject, "reject"), amplitude(flat, "flat"), margin)
    if rule.reject and rule.flat and rule.flat >= rule.reject:
        raise OptionError(f"flat is {flat}, and must be below reject, which is {reject}.")
    return rule


def _only(placed: Classified, keep: Sequence[bool]) -> Classified:
    """Keep the marked windows, and take the others off the tally of targets."""
    targets = list(compress(placed.targets, keep))
    placed.tally.targets.subtract(Counter(placed.targets) - Counter(targets))
    return Classified(list(compress(placed.windows, keep)), targets, placed.tally)


def _near_sleep(
    feed: Feed, windows: Sequence[Window], seconds: Fraction, margin: Fraction
) -> list[bool]:
    """Tell for each window whether it lies wholly in the sleep period, widened by `margin`."""
    asleep = [scored for scored in scored_stages(feed) if scored.stage not in ("W", "?")]
    if not asleep:
        warn(f"{feed.name}: no sleep is scored, so --trim-wake leaves no epoch.")
        return [False] * len(windows)
    first_sleep = to_fraction(min(scored.onset for scored in asleep))
    last_sleep = to_fraction(max(scored.onset + scored.duration for scored in asleep))
    earliest = first_sleep - margin - SLACK
    latest = last_sleep + margin + SLACK - seconds
    return [earliest <= each.onset(feed.header.record_duration) <= latest for each in windows]


def _peak_to_peak(
    feed: Feed, signals: Sequence[Signal], windows: Sequence[Window], seconds: Fraction
) -> Iterator[tuple[slice, Samples]]:
    """Yield slices of the windows with their amplitudes, as (epoch, channel).

    Padding and nulls do not count, so a channel that has nothing else gets NaN.
    """
    read = WindowReader(feed, signals, seconds / feed.header.record_duration, np.dtype(np.float64))
    if not read.window_samples:
        return
    batch_size = max(BLOCK_SAMPLES // (read.window_samples * len(signals)), 1)
    for start in range(0, len(windows), batch_size):
        rows = slice(start, start + batch_size)
        data, mask = read(windows[rows])
        if not mask.all():
            data = np.where(mask[:, None], data, np.nan)
        yield rows, np.fmax.reduce(data, axis=-1) - np.fmin.reduce(data, axis=-1)


def drop_windows(
    feed: Feed,
    groups: Iterable[Sequence[Signal]],
    placed: Classified,
    seconds: Fraction,
    rule: DropRule,
) -> Classified:
    """Drop the windows that the rule refuses, and count each under its first reason.

    `groups` holds the signals of each rate whose amplitudes count, unless they hold codes.
    """
    dropped: Counter[str] = Counter()
    if rule.trim_wake is not None:
        is_near = _near_sleep(feed, placed.windows, seconds, rule.trim_wake)
        dropped["trim_wake"] = is_near.count(False)
        placed = _only(placed, is_near)
    if rule.reads_samples:
        is_large = np.zeros(len(placed.windows), bool)
        is_flat = np.zeros(len(placed.windows), bool)
        for group in groups:
            if signals := [signal for signal in group if not holds_codes(signal)]:
                for rows, amplitudes in _peak_to_peak(feed, signals, placed.windows, seconds):
                    is_large[rows] |= (amplitudes > (rule.reject or math.inf)).any(axis=1)
                    is_flat[rows] |= (amplitudes < (rule.flat or 0)).any(axis=1)
        dropped["reject"] = int(is_large.sum())
        dropped["flat"] = int((is_flat & ~is_large).sum())
        placed = _only(placed, (~is_large & ~is_flat).tolist())
    # Adding in place leaves out the reasons whose count is 0.
    placed.tally.dropped += dropped
    return placed


def baseline_span(
    baseline: Baseline, offset: Fraction, seconds: Fraction
) -> tuple[Fraction, Fraction]:
    """Check a user's baseline against a window of `seconds` that starts `offset` from its event."""
    ends = [] if isinstance(baseline, str) else list(baseline)
    if len(ends) != 2:
        raise OptionError(f"baseline is {baseline!r}; give its start and its end in seconds.")
    start = offset if ends[0] is None else clock.exact(ends[0], "The baseline's start")
    end = offset + seconds if ends[1] is None else clock.exact(ends[1], "The baseline's end")
    if not offset <= start <= end <= offset + seconds:
        raise OptionError(
            f"The baseline runs from {float(start):g} to {float(end):g} s. It must run forward, "
            f"within the epoch, which is from {float(offset):g} to {float(offset + seconds):g} s."
        )
    return start, end


def baseline_samples(
    span: tuple[Fraction, Fraction], offset: Fraction, rate: Fraction, window_samples: int
) -> slice:
    """Return the samples of a window that lie in the span, with both ends included as in MNE."""
    first_sample = math.floor(offset * rate + Fraction(1, 2))
    start = max(math.ceil(span[0] * rate) - first_sample, 0)
    stop = min(math.floor(span[1] * rate) - first_sample + 1, window_samples)
    if start >= stop:
        raise OptionError(f"The baseline holds no sample at {float(rate):g} Hz. Make it longer.")
    return slice(start, stop)


def baseline_means(data: Samples, mask: Samples, samples: slice) -> Samples:
    """Return the means as (epoch, channel, 1), without padding and nulls. Of nothing it is NaN."""
    values = data[..., samples]
    counts = mask[:, None, samples] & ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means: Samples = values.sum(axis=-1, where=counts) / counts.sum(axis=-1)
    return means[..., None]
