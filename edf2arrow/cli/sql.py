"""`sql`."""

import json
from collections.abc import Sequence
from itertools import islice
from typing import Any

import click
import pyarrow as pa

from edf2arrow.analysis.sql import results
from edf2arrow.analysis.sql.connection import run_query
from edf2arrow.cli import options as shared
from edf2arrow.cli import printing
from edf2arrow.cli.help_page import Command
from edf2arrow.cli.opening import open_many
from edf2arrow.text import plural

_ROWS_SHOWN, _ROWS_AT_ONCE = 200, 1024


def _values(column: pa.Array) -> list[Any]:
    if column.type != pa.float32():
        return list(column.to_pylist())
    # With the digits that a float32 has: 0.1, not 0.10000000149.
    return [text and float(text) for text in column.cast(pa.string()).to_pylist()]


def _rows(reader: pa.RecordBatchReader) -> Any:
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


def _print_json(names: Sequence[str], reader: pa.RecordBatchReader) -> None:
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


@click.command(
    cls=Command,
    short_help="Query a lake with DuckDB.",
    examples=[
        'lake "select text, count(*) from annotations group by text"',
        'lake "from channels" --output channels.csv',
    ],
)
@click.argument("lake")
@click.argument("query")
@shared.text("--output", "FILE", "Write the result to a .csv or .parquet file.")
@shared.reading
@shared.scoring
@shared.overwrite
@shared.as_json
def sql(
    lake: str, query: str, output: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """Run an SQL query on a lake, or on a recording or a folder or glob of them.

    The views are recordings, channels, segments, annotations, stages, findings, one for each rate
    (signals_256hz, signals_0_5hz), and samples, which has recording_id, channel, time and value.
    """
    if output and as_json:
        raise click.UsageError("Give --output or --json, not both.")
    tables = open_many(lake, options)
    if any(options.values()):
        raise click.UsageError(f"{lake} is a lake, and those options say how to read files.")
    if output:
        count = results.save(tables, query, output, overwrite)
        printing.say(f"Wrote {plural(count, 'row')} to {output}.")
        return
    with run_query(tables, query) as reader:
        names, rows = results.distinct(reader.schema.names), _rows(reader)
        if as_json:
            _print_json(names, reader)
        elif names:
            printing.say_table(names, islice(rows, _ROWS_SHOWN), digits=12, null="NULL")
            if next(rows, None):
                printing.remark(
                    f"Only the first {_ROWS_SHOWN} rows are shown; --json or --output gives all."
                )
