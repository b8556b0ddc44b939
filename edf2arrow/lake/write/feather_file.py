"""A Feather file from columns that were each compressed beforehand, or left as they are.

pyarrow's writer compresses every buffer of a batch, whatever that saves, while its caller waits.
The tables below are those of Arrow's Message.fbs and File.fbs, with their fields in order.
"""

import struct
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from edf2arrow.parquet import trials

_MAGIC = b"ARROW1"
_VERSION_5, _RECORD_BATCH = struct.pack("<h", 4), b"\3"
_CODECS = {"lz4": b"\0", "zstd": b"\1"}
# In place of a buffer's length before compression.
_NOT_COMPRESSED = struct.pack("<q", -1)
# Any floats lose up to a fifth through their exponents, which takes longer than all other work.
_MIN_SAVING = 0.25

Pieces = list[bytes | memoryview]


class Buffers(NamedTuple):
    """A column of one batch: each of its buffers as it is stored."""

    rows: int
    nulls: int
    buffers: list[Pieces]


def compress(column: pa.Array, codecs: Sequence[pa.Codec], always: bool) -> Buffers:
    """A flat array that is no slice, by the best of `codecs`. Unless `always`, where that pays."""

    def stored(buffer: pa.Buffer | None) -> Pieces:
        if not buffer:
            return []
        raw = np.frombuffer(buffer, np.uint8)
        if not codecs:
            return [raw.data]
        if not always and not trials.compresses(raw, _MIN_SAVING):
            return [_NOT_COMPRESSED, raw.data]
        tried = (codec.compress(buffer, asbytes=True) for codec in codecs)
        return [struct.pack("<q", len(raw)), min(tried, key=len)]

    validity, *others = column.buffers()
    buffers = [validity if column.null_count else None, *others]
    return Buffers(len(column), column.null_count, list(map(stored, buffers)))


class _Node(NamedTuple):
    """A piece of a FlatBuffer, in whole words of eight bytes. References point at `entry`."""

    content: bytes
    entry: int


def _padded(content: bytes) -> bytes:
    return content + bytes(-len(content) % 8)


def _vector(layout: str, items: Sequence[tuple[int, ...]]) -> _Node:
    packed = b"".join(struct.pack(layout, *item) for item in items)
    return _Node(struct.pack("<4xI", len(items)) + packed, 4)


def _table(*fields: bytes | _Node | None) -> _Node:
    """Its list of offsets, a word for each field, and then what the fields refer to."""
    size = 8 * (1 + len(fields))
    places = [0 if field is None else 8 * n for n, field in enumerate(fields, 1)]
    offsets = _padded(struct.pack(f"<{2 + len(fields)}H", 4 + 2 * len(fields), size, *places))
    words, children = struct.pack("<i4x", len(offsets)), b""
    for field in fields:
        if isinstance(field, _Node):
            distance = size - len(words) + len(children) + field.entry
            children += field.content
            field = struct.pack("<I", distance)
        words += (field or b"").ljust(8, b"\0")
    return _Node(offsets + words + children, len(offsets))


def _flatbuffer(root: _Node) -> bytes:
    return struct.pack("<I4x", 8 + root.entry) + root.content


def _header_of(message: bytes) -> _Node:
    """What the third field of a message's root table refers to."""
    (table,) = struct.unpack_from("<I", message)
    (back,) = struct.unpack_from("<i", message, table)
    (field,) = struct.unpack_from("<H", message, table - back + 8)
    (distance,) = struct.unpack_from("<I", message, table + field)
    return _Node(_padded(message), table + field + distance)


def _framed(message: bytes) -> bytes:
    return struct.pack("<ii", -1, len(message)) + message


class FeatherFile:
    def __init__(self, file: IO[bytes], schema: pa.Schema, compression: str) -> None:
        self._file, self._schema = file, schema.serialize().to_pybytes()[8:]
        self._compression = None if compression == "none" else _table(_CODECS[compression])
        self._blocks: list[tuple[int, int, int]] = []
        start = _padded(_MAGIC) + _framed(self._schema)
        self._offset = len(start)
        file.write(start)

    def add_batch(self, columns: Sequence[Buffers]) -> None:
        body: Pieces = []
        extents, size = [], 0
        for pieces in (pieces for column in columns for pieces in column.buffers):
            length = sum(map(len, pieces))
            extents.append((size, length))
            body += [*pieces, bytes(-length % 8)]
            size += length + -length % 8
        (rows,) = {column.rows for column in columns}
        nodes = _vector("<qq", [(rows, column.nulls) for column in columns])
        batch = _table(struct.pack("<q", rows), nodes, _vector("<qq", extents), self._compression)
        head = _framed(
            _flatbuffer(_table(_VERSION_5, _RECORD_BATCH, batch, struct.pack("<q", size)))
        )
        self._file.writelines([head, *filter(len, body)])
        self._blocks.append((self._offset, len(head), size))
        self._offset += len(head) + size

    def close(self) -> None:
        dictionaries, batches = (_vector("<qi4xq", blocks) for blocks in ([], self._blocks))
        footer = _flatbuffer(_table(_VERSION_5, _header_of(self._schema), dictionaries, batches))
        self._file.write(_framed(b"") + footer + struct.pack("<i", len(footer)) + _MAGIC)
