"""Whole numbers at so many bits each, the lowest bit first."""

from functools import cache
from typing import Any

import numpy as np

from edf2arrow.parquet.columns import Array

WIDTHS = (*range(17), 20, 24, 28, 32, 64)
_ROW_WORDS = 8192


@cache
def _factors(dtype: np.dtype[Any], unused: int) -> Array:
    return np.tile(np.array([1 << unused, 1], dtype), _ROW_WORDS // 2)


def _joined_pairs(words: Array, width: int) -> Array:
    """In place: the first of each pair moves up against the second, and then both move down."""
    unused, whole = 8 * words.itemsize - width, len(words) // _ROW_WORDS * _ROW_WORDS
    factors, rows = _factors(words.dtype, unused), words[:whole].reshape(-1, _ROW_WORDS)
    rows *= factors
    if whole < len(words):
        words[whole:] *= factors[: len(words) - whole]
    pairs = words.view(f"<u{2 * words.itemsize}")
    pairs >>= unused
    return pairs


def pack(numbers: Array, width: int) -> Array:
    """Bytes from unsigned numbers in whole groups of eight, which it may overwrite.

    `width` is one of `WIDTHS`, but not 0.
    """
    words = numbers.astype(f"<u{1 << ((width - 1) // 8).bit_length()}", copy=False)
    size = len(words) * width // 8
    if width == 8 * words.itemsize:
        return words.view(np.uint8)
    # Drop the unused bits between neighbours, in pairs, then fours, until bytes are full.
    while width % 8 and words.itemsize < 8:
        words, width = _joined_pairs(words, width), 2 * width
    if width % 8:
        # The last pair takes 128 bits, for which numpy has no integer.
        words[::2] |= words[1::2] << width
        words[1::2] >>= 64 - width
        words, width = words.view("V16"), 2 * width
    # Each word is stored whole, and the next one overwrites its empty end.
    packed = np.empty(size + 16, np.uint8)
    np.ndarray(len(words), words.dtype, packed, 0, (width // 8,))[:] = words
    assert packed[: size : width // 8][:64].tobytes() == words[:64].tobytes()[:: words.itemsize]
    return packed[:size]
