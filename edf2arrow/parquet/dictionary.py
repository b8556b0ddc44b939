"""From integer codes to a dictionary and its indexes, without hashing."""

from typing import NamedTuple

import numpy as np

from edf2arrow.parquet.columns import Array, Coded

_MAX_ENTRIES = 1 << 16
# Finding the codes that occur takes a flag for each that could.
_MAX_SPAN = 1 << 22


class Dictionary(NamedTuple):
    """`entries` run from the least code to the greatest. `indexes` are unsigned, of 16 bits."""

    entries: Array
    indexes: Array

    @property
    def bits(self) -> int:
        return (len(self.entries) - 1).bit_length()

    @property
    def width(self) -> int:
        """The bits to pack an index in. Even widths pack faster, and whole bytes compress."""
        return max(self.bits + self.bits % 2, 8)


def build_dictionary(column: Coded, low: int, high: int) -> Dictionary | None:
    """The dictionary for codes from `low` to `high`, or None where plain values are better."""
    codes, span = column.codes, high - low + 1
    if span <= min(len(codes) // 8, _MAX_ENTRIES):
        # Sixteen bits wrap around, and so give the right difference for any signed codes.
        copy = None if codes.dtype == np.int16 else codes.astype(np.uint16)
        words = codes.view(np.uint16) if copy is None else copy
        indexes = np.subtract(words, np.uint16(low & 0xFFFF), out=copy)
        return Dictionary(column.decode(np.arange(low, high + 1, dtype=codes.dtype)), indexes)
    if span > min(len(codes) * 16, _MAX_SPAN):
        return None
    # A few outliers stretch the range, so only the codes that occur get an entry.
    offsets = np.subtract(codes, low, dtype=np.intp)
    occurs = np.zeros(span, bool)
    occurs[offsets] = True
    used = np.flatnonzero(occurs)
    if len(used) > min(len(codes) // 3, _MAX_ENTRIES):
        return None
    ranks = np.empty(span, np.uint16)
    ranks[used] = np.arange(len(used))
    entries = column.decode((used + low).astype(codes.dtype))
    return Dictionary(entries, ranks.take(offsets, mode="wrap"))


def balance_bytes(indexes: Array, bits: int) -> Array:
    """Indexes of so many bits, with half of those in each of their two bytes.

    An entropy coder has one table for all bytes, and does best where they are alike.
    """
    upper: Array = indexes >> bits // 2
    upper *= 256 - (1 << bits // 2)
    upper += indexes
    return upper


def balanced(dictionary: Dictionary) -> Dictionary | None:
    """The same with balanced bytes, or None if the gaps in its entries would cost too much."""
    entries, indexes = dictionary
    slots = balance_bytes(np.arange(len(entries)), dictionary.bits)
    if slots[-1] > len(indexes):
        return None
    # The entries that are skipped repeat the first, and compress to nothing.
    padded = np.full(slots[-1] + 1, entries[0])
    padded[slots] = entries
    return Dictionary(padded, balance_bytes(indexes, dictionary.bits))
