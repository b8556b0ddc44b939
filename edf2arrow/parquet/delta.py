"""DELTA_BINARY_PACKED: integers as differences, in blocks that each take the bits they need."""

from functools import cache
from typing import NamedTuple

import numpy as np

from edf2arrow.parquet import bit_packing
from edf2arrow.parquet.columns import Array
from edf2arrow.parquet.thrift import i64, varint


class Blocks(NamedTuple):
    """How many differences share a width, and the widths to choose from, in ascending order.

    Each block is a single miniblock. With `centred`, a difference gives the same bytes in most
    blocks of a width, which is what an entropy coder needs.
    """

    size: int
    widths: tuple[int, ...]
    centred: bool = False


QUICK = Blocks(256, bit_packing.WIDTHS)
# Tight widths suit wide and bursty signals; whole bytes suit the entropy coder.
ALTERNATIVES = (
    Blocks(128, bit_packing.WIDTHS),
    Blocks(128, (0, *bit_packing.WIDTHS[8:]), centred=True),
    Blocks(512, (0, 8, 16, 24, 32, 64), centred=True),
)


@cache
def _limits(widths: tuple[int, ...]) -> tuple[Array, Array]:
    """The widths, and the greatest number of each."""
    return np.array(widths), np.array([(1 << width) - 1 for width in widths], np.uint64)


def _differences(values: Array, size: int) -> Array:
    """In whole blocks. They wrap around at 32 and 64 bits, as the format prescribes."""
    narrow = values.itemsize == 2 and int(values.max()) - int(values.min()) < 1 << 15
    count, kind = len(values) - 1, values.dtype if narrow else np.result_type(values, np.int32)
    differences = np.empty(-(-count // size) * size, kind)
    np.subtract(values[1:], values[:-1], out=differences[:count], dtype=kind)
    differences[count:] = differences[count - 1]
    return differences


def _centre(lows: Array, highs: Array, widths: Array) -> Array:
    """For each block, the base nearest to half its room below zero that still holds it."""
    half = (1 << np.clip(widths, 1, 31) - 1).astype(np.int64)
    bases = np.minimum(np.maximum(-half, highs - (2 * half - 1)), lows)
    return np.where((widths > 0) & (widths < 32), bases, lows)


def _heads(bases: Array, widths: Array) -> tuple[Array, Array]:
    """A row for each block, with its base as a zigzag varint and its width; and their sizes."""
    zigzag = (bases << 1 ^ bases >> 63).view(np.uint64)
    most = len(varint(int(zigzag.max())))
    rest = zigzag[:, None] >> np.arange(0, 7 * most, 7, dtype=np.uint64)
    continued = rest > 0x7F
    heads, sizes = np.empty((len(bases), most + 1), np.uint8), continued.sum(1) + 2
    heads[:, :most] = rest.astype(np.uint8) | continued.view(np.uint8) << 7
    heads[np.arange(len(bases)), sizes - 1] = widths
    return heads, sizes


def _place(rows: Array, out: Array, offsets: Array) -> None:
    """Copy each of as many equal pieces of `rows` as there are offsets to its offset in `out`."""
    piece = np.dtype(f"V{rows.size // len(offsets)}")
    everywhere = np.ndarray(len(out) - piece.itemsize + 1, piece, out, 0, (1,))
    everywhere[offsets] = rows.reshape(-1).view(piece)


def encode(values: Array, blocks: Blocks) -> list[bytes | memoryview]:
    """The body of a page, from signed integers of 16, 32 or 64 bits."""
    _, first = i64(int(values[0]) if len(values) else 0)
    header = varint(blocks.size) + varint(1) + varint(len(values)) + first
    if len(values) < 2:
        return [header]
    differences = _differences(values, blocks.size)
    starts, unsigned = np.arange(0, len(differences), blocks.size), f"u{differences.itemsize}"
    lows, highs = (each.reduceat(differences, starts) for each in (np.minimum, np.maximum))
    choices, greatest = _limits(blocks.widths)
    widths = choices[greatest.searchsorted((highs - lows).view(unsigned))]
    bases = _centre(lows, highs, widths) if blocks.centred else lows.astype(np.int64)
    rows = differences.reshape(-1, blocks.size)
    rows -= bases.astype(rows.dtype)[:, None]

    heads, head_sizes = _heads(bases, widths)
    sizes = head_sizes + widths * (blocks.size // 8)
    ends = sizes.cumsum()
    offsets, body = ends - sizes, np.empty(ends[-1], np.uint8)
    for size in np.flatnonzero(np.bincount(head_sizes)).tolist():
        chosen = head_sizes == size
        _place(heads[chosen, :size], body, offsets[chosen])
    offsets += head_sizes
    for width in filter(None, np.flatnonzero(np.bincount(widths)).tolist()):
        chosen = np.flatnonzero(widths == width)
        numbers = rows if len(chosen) == len(rows) else rows.take(chosen, 0)
        _place(bit_packing.pack(numbers.reshape(-1).view(unsigned), width), body, offsets[chosen])
    return [header, body.data]
