"""One table file, written by the fast Parquet writer or by pyarrow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import IO, Any, TypeAlias

import pyarrow as pa

from edf2arrow.lake.format.settings import Settings
from edf2arrow.model import arrays
from edf2arrow.parquet import chunks
from edf2arrow.parquet.columns import Column, Runs
from edf2arrow.parquet.writer import Writer
from edf2arrow.version import __version__

# A column that is ready to be written.
Encoded: TypeAlias = chunks.Chunk | pa.Array


class TableWriter(ABC):
    # Whether coded columns are written without ever holding all their values.
    keeps_codes = False

    @abstractmethod
    def encode(self, column: Column, kind: pa.DataType) -> Encoded:
        """The work that needs no order, and may run on any thread."""

    @abstractmethod
    def write(self, encoded: Sequence[Encoded]) -> None:
        """Add a row group or a batch."""

    @abstractmethod
    def close(self) -> None: ...


class _FastWriter(TableWriter):
    keeps_codes = True

    def __init__(self, file: IO[bytes], schema: pa.Schema, compression: str) -> None:
        self._writer = Writer(file, schema, f"edf2arrow version {__version__}")
        self._compression = compression

    def encode(self, column: Column, kind: pa.DataType) -> chunks.Chunk:
        return chunks.encode(column, self._compression)

    def write(self, encoded: Sequence[Encoded]) -> None:
        self._writer.add_row_group(encoded)

    def close(self) -> None:
        self._writer.close()


class ArrowWriter(TableWriter):
    """`parquet_options` go to pyarrow's Parquet writer."""

    def __init__(
        self,
        file: IO[bytes],
        schema: pa.Schema,
        settings: Settings,
        threads: int = 1,
        **parquet_options: Any,
    ) -> None:
        self._schema, compression = schema, settings.compression
        if settings.format == "feather":
            codec = None if compression == "none" else compression
            options = pa.ipc.IpcWriteOptions(compression=codec, use_threads=threads > 1)
            self._writer = pa.ipc.new_file(file, schema, options=options)
        else:
            from pyarrow import parquet

            self._writer = parquet.ParquetWriter(
                file, schema, compression=compression, write_page_checksum=True, **parquet_options
            )

    def encode(self, column: Column, kind: pa.DataType) -> pa.Array:
        if isinstance(column, Runs):
            return pa.concat_arrays([arrays.repeated(text, column.rows) for text in column.texts])
        return arrays.from_numpy(*column.plain(), kind)

    def write(self, encoded: Sequence[Encoded]) -> None:
        table = pa.Table.from_arrays(list(encoded), schema=self._schema)
        # Left to itself, pyarrow cuts a long table into several row groups.
        self._writer.write_table(table, len(table) or None)

    def close(self) -> None:
        self._writer.close()


def signal_writer(
    file: IO[bytes], schema: pa.Schema, settings: Settings, threads: int
) -> TableWriter:
    if settings.format == "parquet" and settings.writer == "fast":
        return _FastWriter(file, schema, settings.compression)
    whole = [f.name for f in schema if f.name == "timestamp" or pa.types.is_integer(f.type)]
    return ArrowWriter(
        file,
        schema,
        settings,
        threads,
        use_dictionary=[name for name in schema.names if name != "time" and name not in whole],
        column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
    )
