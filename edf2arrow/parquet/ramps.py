"""Evenly rising float64 values, such as `time`, as a zstd frame that takes no search to make.

Between two powers of two there is a step of 1 to 128 that adds 1 to a single byte of a float. So a
row is the row one step before it, but for that byte, which stays the same for a whole step. zstd
can say that of thousands of rows in a dozen bytes; its own compressor spends a byte on each.
The fields are those of RFC 8878.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from edf2arrow.parquet.columns import Array

# The magic number, and a descriptor: one segment, whose size follows in four bytes.
_FRAME = b"\x28\xb5\x2f\xfd\xa0"
_RAW, _REPEATED_BYTE, _COMPRESSED = 0, 1, 2
_BLOCK_ROWS = 1 << 14
# With shorter steps, the blocks would outweigh their rows.
_MIN_STEP_ROWS = 32
# After the headers of the block and of its literals.
_LITERAL_PLACE = 6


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


def _row_blocks(rows: int, changing: range, distance: int | None = None) -> bytearray:
    """A block for each `changing` byte: so many times that byte and seven from `distance` back.

    The first such block gives the distance, which then holds.
    """
    literals = (rows << 4 | 0b1101).to_bytes(3, "little") + b"\0"
    count = bytes([rows]) if rows < 128 else (rows | 0x8000).to_bytes(2, "big")
    offset = 1 if distance is None else distance + 3
    # One code each for all literal lengths, offsets and match lengths. Only offsets have bits.
    width, bits = offset.bit_length() - 1, 1
    for _ in range(rows if width else 0):
        bits = bits << width | offset - (1 << width)
    codes = bytes([0b01010100, 1, width, 7 - 3])
    stream = bits.to_bytes(-(-bits.bit_length() // 8), "little")
    block = _block(_COMPRESSED, literals + count + codes + stream)
    blocks = bytearray(block) * len(changing)
    blocks[_LITERAL_PLACE :: len(block)] = bytes(changing)
    return blocks


class _Step(NamedTuple):
    """Each step of `rows` adds 1 to `byte`, which first changes after `lead` rows."""

    rows: int
    byte: int
    lead: int


def _find_step(words: Array) -> _Step | None:
    """None unless it holds in every row."""
    first = words.view("<f8").item(0)
    if not 1 <= first < 2**32:
        return None
    unit_bit = 53 - math.frexp(first)[1]
    byte = -(-unit_bit // 8)
    unit = np.uint64(1 << 8 * byte)
    rows = int(words.searchsorted(words[0] + unit))
    if not _MIN_STEP_ROWS <= rows <= len(words) // 2:
        return None
    changing = words[: rows + 1].view(np.uint8)[byte::8]
    (changes,) = (changing[1:] != changing[:-1]).nonzero()
    if len(changes) != 1 or (words[rows:] - words[:-rows] != unit).any():
        return None
    return _Step(rows, byte, changes.item() + 1)


def _later_blocks(shifted: Array, step: _Step) -> Iterator[bytes | bytearray]:
    """`shifted` are rows of eight bytes that each begin with the byte that changes."""
    start, has_distance = 0, False
    while left := len(shifted) - start:
        byte = shifted.item(start, 0)
        rows = min((step.lead - start - 1) % step.rows + 1, left, _BLOCK_ROWS)
        # A byte that has wrapped around has changed the next. And by RFC 8478, a compressed block
        # must be shorter than its content, which takes two rows.
        if byte == 0 or rows < 4:
            yield _block(_RAW, shifted[start : start + rows].tobytes())
        elif not has_distance:
            rows, has_distance = 2, True
            yield _row_blocks(rows, range(byte, byte + 1), 8 * step.rows)
        else:
            steps = min(256 - byte, left // rows) if rows == step.rows else 1
            yield _row_blocks(rows, range(byte, byte + steps))
            rows *= steps
        start += rows


def compress(prefix: bytes, content: bytes | memoryview) -> bytes | None:
    """A frame of `prefix` and `content`; None unless that is such values."""
    if len(content) % 8 or not len(content):
        return None
    raw = np.frombuffer(content, np.uint8)
    if not (step := _find_step(raw.view("<u8"))):
        return None
    first, last = 8 * step.rows + step.byte, len(raw) - 8 + step.byte
    return b"".join(
        [
            _FRAME + (len(prefix) + len(raw)).to_bytes(4, "little"),
            _library_blocks(prefix + raw[:first].tobytes()),
            *_later_blocks(raw[first:last].reshape(-1, 8), step),
            _block(_RAW, raw[last:].tobytes(), is_last=True),
        ]
    )
