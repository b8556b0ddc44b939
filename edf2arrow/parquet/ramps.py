"""Evenly rising float64 values, such as `time`, as a zstd frame that takes no search to make.

Between two powers of two there is a step of 1 to 128 that adds 1 to a single byte of a float. So a
row is the row one step before it, but for that byte, which stays the same for a whole step. zstd
can say that of thousands of rows in a dozen bytes; its own compressor spends a byte on each.
The fields are those of RFC 8878.
"""

import math
from functools import lru_cache

import numpy as np
import pyarrow as pa

from edf2arrow.parquet.columns import Array

# The magic number, and a descriptor: one segment, whose size follows in four bytes.
_FRAME = b"\x28\xb5\x2f\xfd\xa0"
_RAW, _REPEATED_BYTE, _COMPRESSED = 0, 1, 2
_BLOCK_ROWS = 1 << 14
# With shorter steps, the blocks would outweigh their rows.
_MIN_STEP_ROWS = 32


def _block(kind: int, content: bytes, is_last: bool = False) -> bytes:
    return (len(content) << 3 | kind << 1 | is_last).to_bytes(3, "little") + content


def _library_blocks(content: bytes) -> bytearray:
    """The blocks of zstd's own frame, none marked as the last."""
    frame = bytearray(pa.Codec("zstd").compress(content, asbytes=True))
    one_segment = frame[4] >> 5 & 1
    start = place = 6 - one_segment + (one_segment, 2, 4, 8)[frame[4] >> 6]
    while True:
        header = int.from_bytes(frame[place : place + 3], "little")
        frame[place] &= 0xFE
        place += 3 + (1 if header >> 1 & 3 == _REPEATED_BYTE else header >> 3)
        if header & 1:
            return frame[start:place]


@lru_cache(1 << 10)
def _rows_block(rows: int, byte: int, distance: int | None = None) -> bytes:
    """So many times this byte, and then seven from `distance` back.

    The first such block gives the distance, which then holds.
    """
    literals = (rows << 4 | 0b1101).to_bytes(3, "little") + bytes([byte])
    count = bytes([rows]) if rows < 128 else (rows | 0x8000).to_bytes(2, "big")
    offset = 1 if distance is None else distance + 3
    # One code each for all literal lengths, offsets and match lengths. Only offsets have bits.
    width, bits = offset.bit_length() - 1, 1
    for _ in range(rows if width else 0):
        bits = bits << width | offset - (1 << width)
    codes = bytes([0b01010100, 1, width, 7 - 3])
    stream = bits.to_bytes(-(-bits.bit_length() // 8), "little")
    return _block(_COMPRESSED, literals + count + codes + stream)


def _step(words: Array) -> tuple[int, int] | None:
    """The rows in a step, and the byte to which each step adds 1, if that is so in every row."""
    values = words.view("<f8")
    if not 1 <= values[0] < 2**32:
        return None
    unit_bit = 53 - math.frexp(values[0])[1]
    byte = -(-unit_bit // 8)
    rows = int(np.searchsorted(words, words[0] + np.uint64(1 << 8 * byte)))
    if not _MIN_STEP_ROWS <= rows <= len(words) // 2:
        return None
    return (rows, byte) if (words[rows:] - words[:-rows] == 1 << 8 * byte).all() else None


def _later_blocks(shifted: Array, step: int) -> list[bytes]:
    """`shifted` are rows of eight bytes that each begin with the byte that changes."""
    firsts, is_start = np.ascontiguousarray(shifted[:, 0]), np.empty(len(shifted), bool)
    np.not_equal(firsts[1:], firsts[:-1], out=is_start[1:])
    is_start[::_BLOCK_ROWS] = True
    starts = np.flatnonzero(is_start)
    counts, changing = np.diff(starts, append=len(firsts)), firsts[starts]
    blocks = list(map(_rows_block, counts.tolist(), changing.tolist()))
    # A byte that has wrapped around has changed the next. And by RFC 8478, a compressed block
    # must be shorter than its content, which takes two rows.
    is_raw = (changing == 0) | (counts < 4)
    for n in np.flatnonzero(is_raw):
        blocks[n] = _block(_RAW, shifted[starts[n] : starts[n] + counts[n]].tobytes())
    for n in np.flatnonzero(~is_raw)[:1]:
        rows, byte = counts.item(n), changing.item(n)
        blocks[n] = _rows_block(2, byte, 8 * step) + _rows_block(rows - 2, byte)
    return blocks


def compress(prefix: bytes, content: bytes | memoryview) -> bytes | None:
    """A frame of `prefix` and `content`; None unless that is such values."""
    if len(content) % 8 or not len(content) or not (found := _step(np.frombuffer(content, "<u8"))):
        return None
    step, byte = found
    raw, first = np.frombuffer(content, np.uint8), 8 * step + byte
    last = len(raw) - 8 + byte
    return b"".join(
        [
            _FRAME + (len(prefix) + len(raw)).to_bytes(4, "little"),
            _library_blocks(prefix + raw[:first].tobytes()),
            *_later_blocks(raw[first:last].reshape(-1, 8), step),
            _block(_RAW, raw[last:].tobytes(), is_last=True),
        ]
    )
