"""From integer codes to a dictionary and its indexes, without hashing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_MAX_ENTRIES = 1 << 16
# Finding the codes that occur takes a flag for each that could.
_MAX_SPAN = 1 << 22


class Coded(NamedTuple):
    """Values given as integer `codes`. `decode` gives the values of any codes, monotonically."""

    codes: Array
    decode: Callable[[Array], Array]


class Dictionary(NamedTuple):
    """`indexes` are uint8 or uint16, which are their own bit-packed form."""

    entries: Array
    indexes: Array


def build(column: Coded, low: int, high: int, entropy_coded: bool) -> Dictionary | None:
    """The dictionary for codes from `low` to `high`, or None where plain values are better."""
    codes, span = column.codes, high - low + 1
    if span <= min(len(codes) // 8, _MAX_ENTRIES):
        entries = column.decode(np.arange(low, high + 1))
        # Sixteen bits wrap around, and so give the right difference for any signed codes.
        indexes = codes.astype(np.uint16)
        indexes -= low & 0xFFFF
    elif span <= min(len(codes) * 16, _MAX_SPAN):
        # A few outliers stretch the range, so only the codes that occur get an entry.
        offsets = np.subtract(codes, low, dtype=np.intp)
        occurs = np.zeros(span, bool)
        occurs[offsets] = True
        used = np.flatnonzero(occurs)
        if len(used) > min(len(codes) // 3, _MAX_ENTRIES):
            return None
        ranks = np.empty(span, np.uint16)
        ranks[used] = np.arange(len(used))
        entries, indexes = column.decode(used + low), ranks.take(offsets, mode="wrap")
    else:
        return None
    if len(entries) <= 256:
        return Dictionary(entries, indexes.astype(np.uint8))
    return _balanced(entries, indexes) if entropy_coded else Dictionary(entries, indexes)


def _balanced(entries: Array, indexes: Array) -> Dictionary:
    """Share each index's bits evenly between its two bytes.

    An entropy coder has one table for all bytes, and does best where they are alike. This gives
    smaller pages than packing to a narrower bit width, in less time. The entries that it skips
    repeat the first, and compress to nothing.
    """
    bits = (len(entries) - 1).bit_length() // 2
    rows = -(-len(entries) >> bits)
    if bits == 8 or rows * 256 > len(indexes):
        return Dictionary(entries, indexes)
    places = np.arange(len(entries))
    places += (places >> bits) * (256 - (1 << bits))
    spread = np.full(places[-1] + 1, entries[0])
    spread[places] = entries
    upper = indexes >> bits
    upper *= 256 - (1 << bits)
    indexes += upper
    return Dictionary(spread, indexes)
