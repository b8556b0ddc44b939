"""Row groups and the footer. The numbers in Thrift structs are the field ids of parquet.thrift."""

import base64
from collections.abc import Sequence
from functools import cache
from typing import IO

import pyarrow as pa

from edf2arrow.parquet.chunks import CODECS, Chunk
from edf2arrow.parquet.thrift import (
    BINARY,
    I32,
    STRUCT,
    Value,
    binary,
    boolean,
    i8,
    i32,
    i64,
    listed,
    struct,
)

_MAGIC = b"PAR1"
_TYPES = {"int16": 1, "int32": 1, "int64": 2, "float": 4, "double": 5, "string": 6}
_OPTIONAL, _UTF8, _TIMESTAMP_MICROS, _INT_16 = 1, 0, 10, 16
_EMPTY = struct({})


def _physical_type(kind: pa.DataType) -> Value:
    return i32(_TYPES["int64" if pa.types.is_timestamp(kind) else str(kind)])


def _schema_element(field: pa.Field) -> Value:
    fields: dict[int, Value | None] = {1: _physical_type(field.type), 3: i32(_OPTIONAL)}
    fields[4] = binary(field.name.encode())
    if field.type == pa.string():
        fields |= {6: i32(_UTF8), 10: struct({1: _EMPTY})}
    elif field.type == pa.int16():
        fields |= {6: i32(_INT_16), 10: struct({10: struct({1: i8(16), 2: boolean(True)})})}
    elif pa.types.is_timestamp(field.type):
        zoned = field.type.tz is not None
        timestamp = struct({1: boolean(zoned), 2: struct({2: _EMPTY})})
        fields |= {6: i32(_TIMESTAMP_MICROS) if zoned else None, 10: struct({8: timestamp})}
    return struct(fields)


@cache
def _encodings(numbers: tuple[int, ...]) -> Value:
    return listed(I32, [i32(number) for number in numbers])


class Writer:
    """Writes nullable columns of signed integers, floats, strings and microsecond timestamps."""

    def __init__(self, file: IO[bytes], schema: pa.Schema, creator: str) -> None:
        self._file, self._schema, self._creator = file, schema, creator
        self._columns = [
            (_physical_type(field.type), listed(BINARY, [binary(field.name.encode())]))
            for field in schema
        ]
        self._groups: list[Value] = []
        self._offset, self._rows = len(_MAGIC), 0
        file.write(_MAGIC)

    def _locate(self, chunk: Chunk, kind: Value, path: Value) -> Value:
        """Give a chunk the next offset in the file, and return its entry for the footer."""
        offset = self._offset
        self._offset += chunk.size
        metadata = {
            1: kind,
            2: _encodings(chunk.encodings),
            3: path,
            4: i32(CODECS[chunk.compression]),
            5: i64(chunk.rows),
            6: i64(chunk.plain_size),
            7: i64(chunk.size),
            9: i64(offset + chunk.dictionary_size),
            11: i64(offset) if chunk.dictionary_size else None,
            12: chunk.statistics,
        }
        return struct({2: i64(0), 3: struct(metadata)})

    def add_row_group(self, chunks: Sequence[Chunk]) -> None:
        """A chunk for each column."""
        start, (rows,) = self._offset, {chunk.rows for chunk in chunks}
        placed = [self._locate(c, *column) for c, column in zip(chunks, self._columns, strict=True)]
        self._file.writelines([part for chunk in chunks for part in chunk.parts])
        sizes = {2: i64(sum(chunk.plain_size for chunk in chunks)), 3: i64(rows)}
        extent = {5: i64(start), 6: i64(self._offset - start)}
        self._groups.append(struct({1: listed(STRUCT, placed), **sizes, **extent}))
        self._rows += rows

    def close(self) -> None:
        root = struct({3: i32(0), 4: binary(b"schema"), 5: i32(len(self._schema))})
        # Parquet has no time zones; Arrow readers find them in this entry.
        arrow_schema = base64.b64encode(self._schema.serialize())
        _, footer = struct(
            {
                1: i32(1),
                2: listed(STRUCT, [root, *map(_schema_element, self._schema)]),
                3: i64(self._rows),
                4: listed(STRUCT, self._groups),
                5: listed(STRUCT, [struct({1: binary(b"ARROW:schema"), 2: binary(arrow_schema)})]),
                6: binary(self._creator.encode()),
                7: listed(STRUCT, [struct({1: _EMPTY})] * len(self._schema)),
            }
        )
        self._file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)
