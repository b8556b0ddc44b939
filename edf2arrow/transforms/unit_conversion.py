"""Converting signals to other units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from edf2arrow.edf.calibration import Samples, is_digital
from edf2arrow.edf.header import Signal, holds_codes
from edf2arrow.edf.numbers import field_text
from edf2arrow.edf.units import conversion_factor, is_convertible, normal_unit
from edf2arrow.errors import OptionError
from edf2arrow.model import values
from edf2arrow.model.feed import Cursor, Derived, Feed
from edf2arrow.model.naming import ChannelKey
from edf2arrow.model.provenance import SourceRelation
from edf2arrow.transforms.channels import by_index


def _in_unit(signal: Signal, unit: str, factor: Fraction) -> Signal:
    scale = signal.calibration.scaled(factor) if signal.calibration else None
    if scale and scale.log_slope is not None:
        slope = field_text(Fraction(repr(scale.log_slope)))
        prefilter = f"sign*LN[sign*({unit:8})/({field_text(scale.gain)!s:8})]/({slope!s:8})"
        return replace(signal, unit=unit, calibration=scale, prefilter=prefilter)
    low, high = signal.physical_min, signal.physical_max
    limits = {"physical_min": low and low * factor, "physical_max": high and high * factor}
    return replace(signal, unit=unit, calibration=scale, **limits)  # type: ignore[arg-type]


class InUnits(Derived):
    """Converts signals to other units by changing their calibration, not their digital samples."""

    def __init__(self, parent: Feed, units: Mapping[ChannelKey, str]) -> None:
        wanted = {index: normal_unit(unit) for index, unit in by_index(parent, units).items()}
        super().__init__(parent, f"to_units {wanted}", SourceRelation.RESTATED)
        self._factors: dict[int, Fraction] = {}
        channels = []
        for signal in parent.header.channels:
            unit = wanted.get(signal.index, signal.unit)
            factor = conversion_factor(signal.unit, unit)
            if factor is None or (signal.is_status and factor != 1):
                raise OptionError(
                    f"{parent.name}: {signal.label!r} cannot be converted from {signal.unit!r} to "
                    f"{unit!r}. Only SI prefixes of one unit convert, as uV to mV."
                )
            self._factors[signal.index] = factor
            channels.append(signal if unit == signal.unit else _in_unit(signal, unit, factor))
        self.set_channels(channels)

    def _rescale(self, signal: Signal, samples: Samples) -> Samples:
        factor = self._factors[signal.index]
        if factor == 1 or is_digital(samples):
            return samples
        exact = values.digital(self.parent.header, signal, samples)
        if exact is not None and values.present(samples) is None:
            return exact
        wide = values.precise(self.parent.header, signal, samples)
        return np.asarray(wide * factor.numerator / factor.denominator)

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        read, before = self.parent.cursor(signals), self.parent.own(signals)
        return lambda start, stop: list(map(self._rescale, before, read(start, stop)))


def converts_to(signal: Signal, unit: str) -> bool:
    """Whether a unit that is asked of many signals applies to this one. Codes have no unit."""
    return not holds_codes(signal) and conversion_factor(signal.unit, normal_unit(unit)) is not None


def check_unit(unit: str) -> str:
    """The usual spelling of a unit that is asked of many signals."""
    normal = normal_unit(unit.strip())
    if not is_convertible(normal):
        raise OptionError(f"Nothing converts to {unit!r}. Give an SI unit, such as uV, mV or kPa.")
    return normal


def to_units(feed: Feed, units: str | Mapping[ChannelKey, str]) -> Feed:
    """One unit converts every signal that can be. A mapping must convert each that it names."""
    if isinstance(units, Mapping) and all(isinstance(unit, str) for unit in units.values()):
        return InUnits(feed, units)
    if not isinstance(units, str):
        raise OptionError(f"The units are {units!r}; give 'uV', or a mapping as {{'ECG': 'uV'}}.")
    unit = check_unit(units)
    chosen = [s.index for s in feed.header.channels if s.unit != unit and converts_to(s, unit)]
    return InUnits(feed, dict.fromkeys(chosen, unit)) if chosen else feed
