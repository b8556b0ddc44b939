"""One table file, written by our own writers or by pyarrow's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from importlib import import_module
from typing import IO, Any, TypeAlias

import pyarrow as pa

from edf2arrow.lake.format.settings import Settings
from edf2arrow.lake.write import feather_file
from edf2arrow.model import arrays
from edf2arrow.parquet import chunks
from edf2arrow.parquet.columns import Column, Runs
from edf2arrow.parquet.writer import Writer
from edf2arrow.version import __version__

# A column that is ready to be written.
Encoded: TypeAlias = chunks.Chunk | feather_file.Buffers | pa.Array
# Below these, dictionaries and zstd cost time and save nothing.
_FEW_ROWS, _FEW_BYTES = 300, 3000


def _as_array(column: Column, kind: pa.DataType) -> pa.Array:
    if isinstance(column, Runs):
        return pa.concat_arrays([arrays.repeated(text, column.rows) for text in column.texts])
    return arrays.from_numpy(*column.plain(), kind)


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


class _FastParquet(TableWriter):
    keeps_codes = True

    def __init__(self, file: IO[bytes], schema: pa.Schema, settings: Settings) -> None:
        self._writer = Writer(file, schema, f"edf2arrow version {__version__}")
        self._settings = settings

    def encode(self, column: Column, kind: pa.DataType) -> chunks.Chunk:
        return chunks.encode(column, self._settings.compression, self._settings.compact)

    def write(self, encoded: Sequence[Any]) -> None:
        self._writer.add_row_group(encoded)

    def close(self) -> None:
        self._writer.close()


class _FastFeather(TableWriter):
    def __init__(self, file: IO[bytes], schema: pa.Schema, settings: Settings) -> None:
        self._writer = feather_file.FeatherFile(file, schema, settings.compression)
        self._settings = settings

    def encode(self, column: Column, kind: pa.DataType) -> feather_file.Buffers:
        name, compact = self._settings.compression, self._settings.compact
        levels = [] if name == "none" else dict.fromkeys([None, _level(self._settings)])
        codecs = [pa.Codec(name, level) for level in levels]
        return feather_file.compress(
            _as_array(column, kind), codecs, always=compact or name != "zstd"
        )

    def write(self, encoded: Sequence[Any]) -> None:
        self._writer.add_batch(encoded)

    def close(self) -> None:
        self._writer.close()


def _level(settings: Settings) -> int | None:
    return chunks.STRONG_LEVELS.get(settings.compression) if settings.compact else None


class _ArrowWriter(TableWriter):
    """`parquet_options` go to pyarrow's Parquet writer."""

    def __init__(
        self, file: IO[bytes], schema: pa.Schema, settings: Settings, **parquet_options: Any
    ) -> None:
        self._schema, name, level = schema, settings.compression, _level(settings)
        if settings.format == "feather":
            codec = None if name == "none" else pa.Codec(name, level)
            options = pa.ipc.IpcWriteOptions(compression=codec, use_threads=False)
            self._writer = pa.ipc.new_file(file, schema, options=options)
        else:
            from pyarrow import parquet

            self._writer = parquet.ParquetWriter(
                file,
                schema,
                compression=name,
                compression_level=level,
                write_page_checksum=True,
                **parquet_options,
            )

    def encode(self, column: Column, kind: pa.DataType) -> pa.Array:
        return _as_array(column, kind)

    def write(self, encoded: Sequence[Encoded]) -> None:
        table = pa.Table.from_arrays(list(encoded), schema=self._schema)
        # Left to itself, pyarrow cuts a long table into several row groups.
        self._writer.write_table(table, len(table) or None)

    def close(self) -> None:
        self._writer.close()


def load_small_table_writer(settings: Settings) -> None:
    """Spares the first `write_small_table` an import."""
    if settings.format == "parquet":
        import_module("pyarrow.parquet")


def write_small_table(file: IO[bytes], table: pa.Table, settings: Settings) -> None:
    """Without what would outweigh a few rows. Parquet's own types say all that its schema does."""
    is_tiny = table.get_total_buffer_size() < _FEW_BYTES
    if is_tiny and settings.compression == "zstd" and not settings.compact:
        settings = replace(settings, compression="none")
    content = pa.BufferOutputStream()
    writer = _ArrowWriter(
        content,
        table.schema,
        settings,
        use_dictionary=len(table) > _FEW_ROWS,
        write_statistics=not settings.compact,
        store_schema=False,
    )
    with closing(writer):
        writer.write(table.columns)
    file.write(content.getvalue())


def signal_writer(file: IO[bytes], schema: pa.Schema, settings: Settings) -> TableWriter:
    if settings.writer == "fast":
        return (_FastFeather if settings.format == "feather" else _FastParquet)(
            file, schema, settings
        )
    whole = [f.name for f in schema if f.name == "timestamp" or pa.types.is_integer(f.type)]
    encodings = dict.fromkeys(whole, "DELTA_BINARY_PACKED")
    encodings["time"] = "BYTE_STREAM_SPLIT" if settings.compact else "PLAIN"
    others = [name for name in schema.names if name not in encodings]
    return _ArrowWriter(file, schema, settings, use_dictionary=others, column_encoding=encodings)
