"""The rows of a query's result, as Python values and as JSON."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from edf2arrow.cli import printing

_ROWS_AT_ONCE = 1024


def _values(column: pa.Array) -> list[Any]:
    if column.type != pa.float32():
        return list(column.to_pylist())
    # With the digits that a float32 has: 0.1, not 0.10000000149.
    return [text and float(text) for text in column.cast(pa.string()).to_pylist()]


def python_rows(reader: pa.RecordBatchReader) -> Any:
    for batch in reader:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            yield from zip(*map(_values, batch.slice(start, _ROWS_AT_ONCE).columns), strict=True)


def _json_texts(column: pa.Array) -> list[str]:
    """Each value as JSON. Numbers and texts are encoded a column at a time, which is faster."""
    kind, values = column.type, _values(column)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        text = json.dumps(values)[1:-1]
        for word in ("NaN", "-Infinity", "Infinity"):
            text = text.replace(word, "null")
        return text.split(", ")
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        # JSON escapes every line break within a text.
        return json.dumps(values, separators=("\n", ":"))[1:-1].split("\n")
    return [printing.as_json(value, None) for value in values]


def print_json(names: Sequence[str], reader: pa.RecordBatchReader) -> None:
    """An array of objects, one on each line."""
    fields = ", ".join(json.dumps(name).replace("%", "%%") + ": %s" for name in names)
    template, opening = f"{{{fields}}}", "["
    for batch in reader:
        for start in range(0, len(batch) if names else 0, _ROWS_AT_ONCE):
            columns = map(_json_texts, batch.slice(start, _ROWS_AT_ONCE).columns)
            lines = ",\n".join(template % row for row in zip(*columns, strict=True))
            print(opening, lines, sep="\n", end="")
            opening = ","
    print("[]" if opening == "[" else "\n]")
