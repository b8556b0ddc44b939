"""One column chunk: the choice of its encoding and codec, its page headers and its statistics.

The numbers in Thrift structs are the field ids of parquet.thrift.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from zlib_ng.zlib_ng import crc32

from edf2arrow.parquet import delta, dictionary, pages, ramps, trials
from edf2arrow.parquet.columns import Array, Coded, Column, Plain, Runs
from edf2arrow.parquet.dictionary import Dictionary
from edf2arrow.parquet.pages import RLE, Page
from edf2arrow.parquet.thrift import Value, binary, i32, i64, struct

CODECS = {"none": 0, "snappy": 1, "gzip": 2, "brotli": 4, "zstd": 6, "lz4": 7}
# The levels that a compact chunk tries as well. Higher ones take many times as long.
STRONG_LEVELS = {"brotli": 9, "zstd": 9}

_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_ENTROPY_CODED = ("gzip", "brotli", "zstd")


class Chunk(NamedTuple):
    """Pages with their headers. `dictionary_size` is 0 where there is no dictionary page."""

    parts: list[bytes | memoryview]
    rows: int
    size: int
    plain_size: int
    dictionary_size: int
    encodings: tuple[int, ...]
    compression: str
    statistics: Value


def _codec(compression: str, level: int | None = None) -> pa.Codec | None:
    return None if compression == "none" else pa.Codec(compression.replace("lz4", "lz4_raw"), level)


def _statistics(ends: Array, nulls: int) -> Value:
    """`ends` are the least and the greatest value in either order, or empty."""
    # Without a count of NaNs, readers must assume that a column of floats holds some.
    nans = i64(0) if ends.dtype.kind == "f" else None
    if not len(ends):
        return struct({3: i64(nulls), 9: nans})
    low, high = sorted(ends.tolist())
    # The format asks for -0.0 as a least and +0.0 as a greatest zero.
    bounds = pages.physical(
        np.array([low or -0.0, high or 0.0] if nans else [low, high], ends.dtype)
    )
    return struct(
        {3: i64(nulls), 5: binary(bounds[1].tobytes()), 6: binary(bounds[0].tobytes()), 9: nans}
    )


@lru_cache(256)
def _page_kind(values: int, encoding: int, is_dictionary: bool) -> Value:
    levels = None if is_dictionary else i32(RLE)
    return struct({1: i32(values), 2: i32(encoding), 3: levels, 4: levels})


def _compressed(page: Page, codec: pa.Codec) -> bytes:
    if codec.name == "zstd" and page.encoding == pages.PLAIN and len(page.body) == 2:
        levels, values = page.body
        if frame := ramps.compress(bytes(levels), values):
            return frame
    compressed: bytes = codec.compress(b"".join(page.body), asbytes=True)
    return compressed


def _chunk(
    encoded: Sequence[Page], statistics: Value, compression: str, level: int | None = None
) -> Chunk:
    codec = _codec(compression, level)
    parts: list[bytes | memoryview] = []
    rows = size = plain_size = dictionary_size = 0
    for page in encoded:
        values, encoding, body, is_dictionary = page
        stored: pages.Body = [_compressed(page, codec)] if codec else body
        before, after = sum(map(len, body)), sum(map(len, stored))
        crc = reduce(lambda so_far, piece: crc32(piece, so_far), stored, 0)
        _, header = struct(
            {
                1: i32(_DICTIONARY_PAGE if is_dictionary else _DATA_PAGE),
                2: i32(before),
                3: i32(after),
                # The checksum is stored as a signed number.
                4: i32(crc - (crc >> 31 << 32)),
                7 if is_dictionary else 5: _page_kind(values, encoding, is_dictionary),
            }
        )
        parts += [header, *stored]
        size, plain_size = size + len(header) + after, plain_size + len(header) + before
        rows, dictionary_size = (rows, size) if is_dictionary else (rows + values, dictionary_size)
    encodings = tuple(sorted({RLE, *(page.encoding for page in encoded)}))
    return Chunk(parts, rows, size, plain_size, dictionary_size, encodings, compression, statistics)


def _quick(column: Plain | Dictionary, compression: str) -> tuple[list[Page], str]:
    """The pages that are good without trying others, and their compression.

    Only zstd, the default, is left out where it would save little. Another codec was asked for.
    """
    on_trial = compression == "zstd"
    if isinstance(column, Plain):
        is_integer = column.values.dtype.kind == "i"
        encoded = (
            pages.delta_pages(column, delta.QUICK) if is_integer else pages.plain_pages(column)
        )
    elif compression not in _ENTROPY_CODED or column.width in (8, 16):
        encoded = pages.dictionary_pages(column, column.width)
    elif on_trial and not trials.balancing_pays(column):
        return pages.dictionary_pages(column, column.width), "none"
    elif balanced := dictionary.balanced(column):
        return pages.dictionary_pages(balanced, 16), compression
    else:
        return pages.dictionary_pages(column, column.width), compression
    longest = max((piece for page in encoded for piece in page.body), key=len)
    dense = on_trial and not trials.compresses(np.frombuffer(longest, np.uint8))
    return encoded, "none" if dense else compression


def _alternatives(column: Plain, built: Dictionary | None) -> Iterator[list[Page]]:
    if column.values.dtype.kind == "i":
        yield from (pages.delta_pages(column, blocks) for blocks in delta.ALTERNATIVES)
    else:
        yield pages.split_pages(column)
    yield pages.plain_pages(column)
    if built:
        if built.width > 8 and (balanced := dictionary.balanced(built)):
            yield pages.dictionary_pages(balanced, 16)
        yield pages.dictionary_pages(built, built.width)


def _smallest(alternatives: Iterator[list[Page]], statistics: Value, compression: str) -> Chunk:
    tried = ((_chunk(each, statistics, compression), each) for each in alternatives)
    best, encoded = min(tried, key=lambda pair: pair[0].size)
    if level := STRONG_LEVELS.get(compression):
        stronger = _chunk(encoded, statistics, compression, level)
        return stronger if stronger.size < best.size else best
    return best


def encode(column: Column, compression: str, compact: bool = False) -> Chunk:
    """Encode a column of at least one row. Thread-safe; the heavy steps release the GIL.

    `compact` tries every encoding and keeps the smallest, which Spark 3.5 may not read.
    """
    if isinstance(column, Runs):
        texts = [text.encode() for text in column.texts]
        statistics = struct({3: i64(0), 5: binary(max(texts)), 6: binary(min(texts))})
        entries = [len(text).to_bytes(4, "little") + text for text in texts]
        return _chunk(pages.run_pages(entries, column.rows), statistics, compression)
    built = None
    if isinstance(column, Coded):
        low, high = int(column.codes.min()), int(column.codes.max())
        if low < high and (compact or column.is_float):
            built = dictionary.build_dictionary(column, low, high)
        if built:
            ends = built.entries[:: len(built.entries) - 1]
        else:
            ends = column.decode(np.array([low, high], column.codes.dtype))
        statistics = _statistics(ends, 0)
        if low == high:
            constant = pages.run_pages([pages.physical(ends[:1]).tobytes()], len(column.codes))
            return _chunk(constant, statistics, compression)
    else:
        values, valid = column
        present = values if valid is None else values[valid]
        ends = np.array([present.min(), present.max()] if len(present) else [], values.dtype)
        statistics = _statistics(ends, len(values) - len(present))
    if compact:
        return _smallest(_alternatives(column.plain(), built), statistics, compression)
    encoded, compression = _quick(built or column.plain(), compression)
    return _chunk(encoded, statistics, compression)
