"""A column chunk's pages in each encoding, before compression."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from edf2arrow.parquet import bit_packing, delta
from edf2arrow.parquet.columns import Array, Plain
from edf2arrow.parquet.dictionary import Dictionary
from edf2arrow.parquet.thrift import varint

PLAIN, RLE, DELTA_BINARY_PACKED, RLE_DICTIONARY, BYTE_STREAM_SPLIT = 0, 3, 5, 8, 9
PAGE_BYTES = 1 << 20

Body = Sequence[bytes | memoryview]


class Page(NamedTuple):
    """`values` counts nulls too."""

    values: int
    encoding: int
    body: Body
    is_dictionary: bool = False


def physical(values: Array) -> Array:
    """As Parquet stores them, which has no integers below 32 bits."""
    return np.ascontiguousarray(values, np.int32 if values.itemsize < 4 else None)


def _rle_run(count: int, value: bytes) -> bytes:
    return varint(count << 1) + value


def _bit_packed_header(count: int) -> bytes:
    """The header of a bit-packed run, which holds whole groups of eight."""
    return varint(-(-count // 8) << 1 | 1)


def _levels(count: int, valid: Array | None = None) -> bytes:
    """A page's definition levels, which say which rows are not null."""
    if valid is None:
        levels = _rle_run(count, b"\1")
    else:
        levels = _bit_packed_header(count) + np.packbits(valid, bitorder="little").tobytes()
    return len(levels).to_bytes(4, "little") + levels


def _data_pages(column: Plain, encoding: int, encode: Callable[[Array], Body]) -> list[Page]:
    (values, valid), pages = column, []
    step = PAGE_BYTES // values.itemsize
    for start in range(0, len(values), step):
        part = values[start : start + step]
        mask = None if valid is None else valid[start : start + step]
        stored = part if mask is None else part[mask]
        levels = _levels(len(part), mask)
        # Not every reader takes a page without values in another encoding.
        kind, body = (encoding, encode(stored)) if len(stored) else (PLAIN, [])
        pages.append(Page(len(part), kind, [levels, *body]))
    return pages


def plain_pages(column: Plain) -> list[Page]:
    return _data_pages(column, PLAIN, lambda part: [physical(part).view(np.uint8).data])


def split_pages(column: Plain) -> list[Page]:
    """For floats alone: DuckDB 1 reads no integers in this encoding."""

    def split(part: Array) -> Body:
        return [physical(part).view(np.uint8).reshape(len(part), -1).T.ravel().data]

    return _data_pages(column, BYTE_STREAM_SPLIT, split)


def delta_pages(column: Plain, blocks: delta.Blocks) -> list[Page]:
    return _data_pages(column, DELTA_BINARY_PACKED, lambda part: delta.encode(part, blocks))


def dictionary_pages(dictionary: Dictionary, width: int) -> list[Page]:
    """Unless `width` is 8 or 16, it overwrites the indexes."""
    entries, indexes = dictionary
    pages = [Page(len(entries), PLAIN, [physical(entries).view(np.uint8).data], True)]
    for start in range(0, len(indexes), PAGE_BYTES // 2):
        part = indexes[start : start + PAGE_BYTES // 2]
        rows = len(part)
        if rows % 8:
            part = np.concatenate([part, np.zeros(-rows % 8, part.dtype)])
        head = _levels(rows) + bytes([width]) + _bit_packed_header(rows)
        pages.append(Page(rows, RLE_DICTIONARY, [head, bit_packing.pack(part, width).data]))
    return pages


def run_pages(entries: Sequence[bytes], rows: int) -> list[Page]:
    """Each of these plainly encoded values in turn, in so many rows."""
    count, width = rows * len(entries), max((len(entries) - 1).bit_length(), 1)
    runs = (_rle_run(rows, n.to_bytes(-(-width // 8), "little")) for n in range(len(entries)))
    return [
        Page(len(entries), PLAIN, entries, True),
        Page(count, RLE_DICTIONARY, [_levels(count), bytes([width]), *runs]),
    ]
