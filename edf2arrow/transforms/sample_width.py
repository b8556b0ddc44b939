"""The same values in samples of 16 or 24 bits: as EDF or as BDF."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edf2arrow.edf.calibration import is_digital
from edf2arrow.edf.header import Signal
from edf2arrow.model import values
from edf2arrow.model.feed import Cursor, Derived, Feed


def with_sample_bytes(feed: Feed, sample_bytes: int) -> Feed:
    """The same values, to be written as EDF (2) or BDF (3)."""
    if feed.header.sample_bytes == sample_bytes:
        return feed
    return _AsBdf(feed) if sample_bytes == 3 else _AsEdf(feed)


class _AsBdf(Derived):
    def __init__(self, parent: Feed) -> None:
        super().__init__(parent, "to_bdf")
        self.header = replace(parent.header, variant="B" + parent.header.variant[1:])

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        read = self.parent.cursor(signals)
        return lambda start, stop: [
            part.astype(np.int32) if is_digital(part) else part for part in read(start, stop)
        ]


class _AsEdf(Derived):
    """Gives physical values, since 16 bits may not hold the digital ones; the writer decides."""

    def __init__(self, parent: Feed) -> None:
        super().__init__(parent, "to_edf")
        self.header = replace(parent.header, variant="E" + parent.header.variant[1:])
        self.provenance = replace(self.provenance, all_digital=False)
        self.set_channels([replace(s, is_float64=s.needs_float64(3)) for s in self.header.channels])

    def cursor(self, signals: Sequence[Signal]) -> Cursor:
        read, own = self.parent.cursor(signals), self.own(signals)
        return lambda start, stop: [
            part if signal.is_status else values.precise(self.parent.header, signal, part)
            for signal, part in zip(own, read(start, stop), strict=True)
        ]
