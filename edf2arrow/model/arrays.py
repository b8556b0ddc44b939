"""Arrow arrays from buffers. `pa.array` would import pandas, which costs 0.3 s."""

import datetime as dt
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from edf2arrow.model.values import Mask


def _validity(valid: Mask) -> pa.Buffer | None:
    return None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))


def from_numpy(values: NDArray[Any], valid: Mask = None, kind: pa.DataType = None) -> pa.Array:
    buffers = [_validity(valid), pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(kind or pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _strings(encoded: bytes, offsets: NDArray[np.int32], valid: Mask) -> pa.Array:
    buffers = [_validity(valid), pa.py_buffer(offsets), pa.py_buffer(encoded)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def repeated(text: str, count: int) -> pa.Array:
    encoded = text.encode()
    return _strings(encoded * count, np.arange(count + 1, dtype=np.int32) * len(encoded), None)


def from_list(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    valid = np.array([value is not None for value in values], bool) if None in values else None
    if pa.types.is_string(kind):
        parts = [(value or "").encode(errors="backslashreplace") for value in values]
        offsets = np.fromiter(accumulate(map(len, parts), initial=0), np.int32)
        return _strings(b"".join(parts), offsets, valid)
    if pa.types.is_date32(kind):
        days = [(value - dt.date(1970, 1, 1)).days if value else 0 for value in values]
        return from_numpy(np.array(days, np.int32), valid, kind)
    if pa.types.is_timestamp(kind):
        return from_numpy(np.array(values, "datetime64[us]").view(np.int64), valid, kind)
    dtype = f"{'f' if pa.types.is_floating(kind) else 'i'}{kind.byte_width}"
    return from_numpy(np.array([value or 0 for value in values], dtype), valid, kind)


def table(columns: Mapping[str, Sequence[Any]], schema: pa.Schema) -> pa.Table:
    arrays = list(map(from_list, map(columns.__getitem__, schema.names), schema.types))
    return pa.Table.from_batches([pa.RecordBatch.from_arrays(arrays, schema=schema)])


def table_of_rows(rows: Sequence[Mapping[str, Any]], schema: pa.Schema) -> pa.Table:
    return table({name: [row[name] for row in rows] for name in schema.names}, schema)


def is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests) or pa.types.is_null(kind)


def to_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """A numeric column. With nulls it comes as floats, with NaN in their place."""
    kind = column.type
    if not (pa.types.is_floating(kind) or pa.types.is_signed_integer(kind)):
        column, kind = column.cast(pa.float64(), safe=False), pa.float64()
    dtype = np.dtype(f"{'f' if pa.types.is_floating(kind) else 'i'}{kind.byte_width}")
    parts = []
    for chunk in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        if not len(chunk):
            continue
        validity, data = chunk.buffers()
        values = np.frombuffer(data, dtype, len(chunk), chunk.offset * dtype.itemsize)
        if chunk.null_count:
            bits = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
            values = np.where(bits[chunk.offset : chunk.offset + len(chunk)], values, np.nan)
        parts.append(values)
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])
