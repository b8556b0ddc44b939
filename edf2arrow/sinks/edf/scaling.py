"""Choosing the limits that each signal is written with, and digitising its samples to them."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from operator import itemgetter

import numpy as np

from edf2arrow.edf import limits
from edf2arrow.edf.annotations import Annotation
from edf2arrow.edf.calibration import STRIDE, Calibration, Samples, is_digital, storable_range
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.edf.numbers import field_text, round_to_field, to_decimal
from edf2arrow.errors import WriteError
from edf2arrow.model.feed import Feed
from edf2arrow.model.given_annotations import MISSING, unrecorded_spans
from edf2arrow.model.values import physical
from edf2arrow.sinks.edf.value_ranges import ValueRange, value_ranges

# Errors are measured only until one comes this near to half a step, which none can exceed.
_NEARLY_ONE = 0.9992
# The first stride of samples is short, since it usually holds such an error already.
_FIRST_STRIDE = 1 << 13
# Rounded limits keep a signal's digital samples only if its gain grows by less than this factor.
_MAX_GAIN_RATIO = Fraction(1001, 1000)
# A value may pass a given limit by this share, since float32 cannot hit one such as 0.1 exactly.
_FLOAT32_SLACK = Fraction(1, 10**7)


@dataclass(frozen=True)
class Scaling:
    """How one signal is written: `source` is its header in the feed, `written` in the file.

    `exact` says that the digital samples are copied unchanged, and `fits` that every value is known
    to lie within the written limits. `fill` is the value written for nulls.
    """

    source: Signal
    written: Signal
    exact: bool
    fill: float | None = None
    fits: bool = False

    def digital(self, samples: Samples) -> tuple[Samples, float]:
        """Return the digital samples to store, and their largest error in the signal's unit."""
        if self.exact and is_digital(samples):
            return samples, 0.0
        written = self.written
        calibration = written.calibration
        assert calibration and written.digital_min is not None and written.digital_max is not None
        lowest = 0 if written.is_status else written.digital_min
        highest = 2**24 - 1 if written.is_status else written.digital_max
        fits_int16 = lowest >= -(2**15) and highest < 2**15
        result = np.empty(len(samples), np.int16 if fits_int16 else np.int32)
        error = 0.0
        if not len(samples):
            return result, error
        # A trigger channel that leaves BDF keeps its codes, and loses the system bits.
        drops_system_bits = self.source.is_status and not written.is_status
        is_linear = not drops_system_bits and calibration.log_slope is None
        half_step = abs(float(calibration.gain)) / 2
        edges = [0, *range(_FIRST_STRIDE, len(samples), STRIDE), len(samples)]
        for start, stop in pairwise(edges):
            values = samples[start:stop]
            if is_digital(values):
                values = physical(self.source, values)
            if self.fill is not None:
                values = np.where(np.isfinite(values), values, np.float64(self.fill))
            steps = calibration.steps(values % 2**16 if drops_system_bits else values)
            if self.fits and is_linear and (self.exact or error > _NEARLY_ONE * half_step):
                # No error can exceed half a step, so measuring more would tell nothing.
                result[start:stop] = np.rint(steps, out=steps)
                if error:
                    error = half_step
                continue
            nearest = np.rint(steps)
            if not self.fits:
                nearest.clip(float(lowest), float(highest), out=nearest)
            result[start:stop] = nearest
            if not self.exact:
                if is_linear:
                    deviations = (steps - nearest) * 2 * half_step
                else:
                    deviations = calibration.physical(nearest) - values
                error = max(error, float(np.abs(deviations).max()))
        return result, error


def _fits(written: Signal, found: ValueRange) -> bool:
    """Tell whether all the values `found` digitise to within the signal's digital limits."""
    assert written.calibration and written.digital_min is not None
    assert written.digital_max is not None
    ends = written.calibration.nearest(np.array([found.low, found.high]))
    return bool(
        float(written.digital_min) <= ends.min() <= ends.max() <= float(written.digital_max)
    )


def _declared_limits(signal: Signal, sample_bytes: int) -> tuple[int, int] | None:
    """Return the digital limits if all four limits can be written and give the signal's scale."""
    calibration = signal.calibration
    physical_min = signal.physical_min
    physical_max = signal.physical_max
    digital_min = signal.digital_min
    digital_max = signal.digital_max
    if calibration is None or physical_min is None or physical_max is None:
        return None
    if digital_min is None or digital_max is None:
        return None
    lowest, highest = storable_range(sample_bytes)
    are_integers = digital_min.denominator == digital_max.denominator == 1
    if not (are_integers and lowest <= digital_min < digital_max <= highest):
        return None
    if physical_min == physical_max or not (field_text(physical_min) and field_text(physical_max)):
        return None
    if calibration.log_slope is None and not signal.is_status:
        implied = Calibration.from_limits((physical_min, physical_max), (digital_min, digital_max))
        if calibration != implied:
            return None
    return int(digital_min), int(digital_max)


def _is_named_status(signal: Signal, sample_bytes: int) -> bool:
    """Tell whether readers would take the signal for BDF's Status channel, and not scale it."""
    return sample_bytes == 3 and signal.label.lower() == "status"


def _as_status(signal: Signal) -> Signal:
    """Return the signal as BDF's Status channel: unscaled, and with the full 24-bit range."""
    lowest, highest = storable_range(3)
    if _declared_limits(signal, 3) != (lowest, highest):
        physical_limits = (Fraction(lowest), Fraction(highest))
        signal = limits.with_limits(signal, physical_limits, (lowest, highest))
    return replace(signal, is_status=True, calibration=Calibration())


def _with_rounded_limits(signal: Signal, low: int, high: int) -> Signal | None:
    """Give a signal these digital limits, and physical ones rounded outward to eight characters.

    Return None if there are no such limits, or if they would make the signal's steps too coarse.
    """
    calibration = signal.calibration
    assert calibration
    rises = calibration.gain > 0
    physical_min = round_to_field(calibration.gain * low + calibration.offset, up=not rises)
    physical_max = round_to_field(calibration.gain * high + calibration.offset, up=rises)
    if physical_min is None or physical_max is None or low == high:
        return None
    rounded = limits.with_limits(signal, (physical_min, physical_max), (low, high))
    assert rounded.calibration
    return rounded if rounded.calibration.gain / calibration.gain < _MAX_GAIN_RATIO else None


def _keeping_digital_grid(signal: Signal, found: ValueRange, sample_bytes: int) -> Signal | None:
    """Return the signal with limits that hold the values `found` at its present scale, or None."""
    calibration = signal.calibration
    assert calibration
    low, high = sorted(calibration.nearest(np.array([found.low, found.high])).tolist())
    lowest, highest = storable_range(sample_bytes)
    if not lowest <= low <= high <= highest:
        return None
    declared = _declared_limits(signal, sample_bytes)
    if declared and declared[0] <= low and high <= declared[1]:
        return signal
    if calibration.log_slope is not None:
        physical_limits = (Fraction(lowest), Fraction(highest))
        widened = limits.with_limits(signal, physical_limits, (lowest, highest))
        return replace(widened, calibration=calibration)
    stated_low, stated_high = signal.narrow_range(sample_bytes) or (lowest, highest)
    low = max(int(min(low, stated_low)), lowest)
    high = min(int(max(high, stated_high)), highest)
    with_writable_limits = limits.with_writable_limits(signal, low, high, sample_bytes)
    return with_writable_limits or _with_rounded_limits(signal, low, high)


def _choose_limits(signal: Signal, found: ValueRange, sample_bytes: int, clip: bool) -> Signal:
    """Return the signal's header as it will be written, with limits for the values `found`."""
    if not found.count and not found.missing:
        found = ValueRange(low=0, high=0)
    # Status has an offset in EDF, whose digital values are signed.
    scale = signal.calibration
    has_unit_gain = scale and scale == Calibration(offset=Fraction(round(scale.offset)))
    holds_integers = found.whole or (has_unit_gain and found.on_grid == found.count)
    if _is_named_status(signal, sample_bytes):
        if holds_integers and found.low >= 0 and found.high < 2**24:
            return _as_status(signal)
        # Readers would not scale a signal of that name.
        signal = replace(signal, label=f"{signal.label}~2", is_status=False)
    elif signal.is_status:
        signal = replace(signal, is_status=False)
        if sample_bytes == 2:
            found = replace(found, low=0, high=2**16 - 1)
        codes = limits.with_unit_gain(signal, int(found.low), int(found.high), sample_bytes)
        if codes:
            return codes
    # If at least half of the samples are on the old digital grid, keep that grid.
    if signal.calibration and 2 * found.on_grid >= found.count:
        kept = _keeping_digital_grid(signal, found, sample_bytes)
        if kept:
            return kept
    low = Fraction(repr(found.low))
    high = Fraction(repr(found.high))
    # A signal with physical limits but no calibration has them from the user.
    given_min = signal.physical_min
    given_max = signal.physical_max
    if not signal.calibration and given_min is not None and given_max is not None:
        slack = max(abs(given_min), abs(given_max)) * _FLOAT32_SLACK
        if not clip and (low < given_min - slack or high > given_max + slack):
            raise WriteError(
                f"{signal.label!r} runs from {found.low:g} to {found.high:g}, beyond its range of "
                f"{float(given_min):g} to {float(given_max):g}. Widen the range, or allow --clip."
            )
        return limits.with_physical_range(signal, given_min, given_max, sample_bytes)
    if holds_integers:
        unscaled = limits.with_unit_gain(signal, int(low), int(high), sample_bytes)
        if unscaled:
            return unscaled
    return limits.with_physical_range(signal, low, high, sample_bytes)


def _missing_annotations(feed: Feed, signal: Signal, found: ValueRange) -> list[Annotation]:
    """Return an annotation for each run of a signal's missing samples, split at gaps."""
    per_record = signal.samples_per_record
    timeline = feed.timeline
    text = f"{MISSING}@@{signal.label}"
    annotations = []
    for start, stop in found.missing:
        for segment in timeline.within(Fraction(start, per_record), Fraction(stop, per_record)):
            onset = timeline.onset(segment)
            duration = timeline.end(segment) - onset
            annotations.append(Annotation(to_decimal(onset), to_decimal(duration), text))
    return annotations


def _outside_gaps(feed: Feed, signal: Signal, missing: list[Annotation]) -> list[Annotation]:
    """Return those runs of a signal's missing samples that no filled gap accounts for."""
    gaps = unrecorded_spans(feed)
    period = feed.header.record_duration / signal.samples_per_record
    outside = []
    for run in missing:
        # The middle of a sample is safe from the rounding of its time.
        first = Fraction(run.onset) + period / 2
        last = first + Fraction(run.duration or 0) - period
        index = bisect_right(gaps, first, key=itemgetter(0)) - 1
        if index < 0 or last >= gaps[index][1] + period:
            outside.append(run)
    return outside


def _gap_value(signal: Signal, found: ValueRange) -> float:
    """Return the value nearest to 0 that a signal can hold without wider limits."""
    if (holds_codes(signal) and not signal.calibration) or signal.is_status:
        return 0.0
    ends = [found.low, found.high] if found.count else [0.0]
    if signal.physical_min is not None and signal.physical_max is not None:
        ends = [float(signal.physical_min), float(signal.physical_max)]
    value = np.clip([0.0], min(ends), max(ends))
    if signal.calibration:
        value = signal.calibration.physical(signal.calibration.nearest(value))
    return float(value[0])


def _can_be_copied(feed: Feed, signal: Signal) -> bool:
    """Tell whether a signal's limits hold any sample it can have, so that none need be read."""
    sample_bytes = feed.header.sample_bytes
    return (
        feed.provenance.all_digital
        and _declared_limits(signal, sample_bytes) == storable_range(sample_bytes)
        and signal.is_status == _is_named_status(signal, sample_bytes)
    )


def _scale_to_values(
    feed: Feed, signal: Signal, found: ValueRange, fill: float | None, clip: bool
) -> tuple[Scaling, list[Annotation]]:
    """Return a scaling that suits the values `found`, and annotations of those that are missing."""
    missing = _missing_annotations(feed, signal, found)
    if missing and fill is None:
        missing = _outside_gaps(feed, signal, missing)
        if missing:
            total = sum(stop - start for start, stop in found.missing)
            raise WriteError(
                f"{feed.name}: {signal.label!r} has {total:,} null, NaN or infinite "
                f"value(s), the first at {float(missing[0].onset):g} s, and EDF cannot store "
                "those. --fill VALUE writes a value there and marks it with an annotation."
            )
        fill = _gap_value(signal, found)
    if found.missing and fill is not None:
        found.include(ValueRange(low=fill, high=fill, whole=float(fill).is_integer()))
    written = _choose_limits(signal, found, feed.header.sample_bytes, clip)
    has_same_scale = (
        written.calibration == signal.calibration and written.is_status == signal.is_status
    )
    scaling = Scaling(
        signal,
        _with_fitting_unit(written),
        exact=has_same_scale and found.on_grid == found.count and not missing,
        fill=fill if found.missing else None,
        fits=_fits(written, found),
    )
    return scaling, missing


def _with_fitting_unit(signal: Signal) -> Signal:
    """Give the unit "Filtered" to a logarithmic signal, and take it from any other.

    That unit sends readers to the prefilter field for a formula.
    """
    if signal.calibration and signal.calibration.log_slope is not None:
        return replace(signal, unit="Filtered")
    if signal.unit.lower() == "filtered":
        return replace(signal, unit="")
    return signal


def plan_scaling(
    feed: Feed, fill: float | None, clip: bool
) -> tuple[list[Scaling], list[Annotation]]:
    """Return how to write each signal, and annotations for the samples that are filled in."""
    if fill is not None and not math.isfinite(fill):
        raise WriteError(f"The fill value is {fill}; it must be a finite number.")
    to_measure = [signal for signal in feed.sampled_signals if not _can_be_copied(feed, signal)]
    ranges = value_ranges(feed, to_measure)
    scalings = []
    annotations: list[Annotation] = []
    for signal in feed.sampled_signals:
        if signal.index in ranges:
            scaling, missing = _scale_to_values(feed, signal, ranges[signal.index], fill, clip)
            annotations += missing
        else:
            scaling = Scaling(signal, _with_fitting_unit(signal), exact=True)
        scalings.append(scaling)
    return scalings, annotations
