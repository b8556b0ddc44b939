"""Nulls in place of the samples that lie beyond their digital limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edf2arrow.edf.calibration import Samples, is_digital
from edf2arrow.edf.header import Signal
from edf2arrow.model import values
from edf2arrow.model.feed import Cursor, Derived, Feed
from edf2arrow.model.provenance import SourceRelation


class NullsOutside(Derived):
    """Makes nulls of samples beyond the digital limits, which some devices write for no data."""

    def __init__(self, parent: Feed) -> None:
        super().__init__(parent, "out_of_range null", SourceRelation.RESTATED)
        self.provenance = replace(self.provenance, all_digital=False, nulls_outside=True)

    def _masked(self, signal: Signal, samples: Samples) -> Samples:
        limits = signal.narrow_range(self.header.sample_bytes)
        if limits is None or signal.calibration is None:
            return samples
        digital = samples if is_digital(samples) else signal.calibration.nearest(samples)
        beyond = (digital < limits[0]) | (digital > limits[1])
        if not beyond.any():
            return samples
        return np.where(beyond, np.nan, values.physical(signal, samples))

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        read, own = self.parent.cursor(signals), self.own(signals)
        return lambda start, stop: list(map(self._masked, own, read(start, stop)))
