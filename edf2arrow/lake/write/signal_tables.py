"""Writes all signal tables of a recording in one pass, and encodes their columns on threads."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import cache, lru_cache, partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from edf2arrow.batch.recording_set import ID_FIELD
from edf2arrow.edf.calibration import Samples, is_digital
from edf2arrow.jobs.pipeline import run_pipeline
from edf2arrow.lake.format import checksums
from edf2arrow.lake.format.settings import Settings
from edf2arrow.lake.write.table_writers import Encoded, TableWriter, choice_of, signal_writer
from edf2arrow.model import statistics, values
from edf2arrow.model.feed import Deferred, Feed, ready
from edf2arrow.model.metadata import Json
from edf2arrow.model.timeline import Position, Span, sample_at
from edf2arrow.parquet.columns import Coded, Column, Plain, Runs
from edf2arrow.parquet.compact import Choice
from edf2arrow.sinks.arrow.batches import GroupTable

# A row group ends at the first of these limits. Longer ones spread their dictionaries over more
# rows; shorter ones take less memory, and let a time filter skip more.
MAX_ROWS = 1 << 18
MAX_SAMPLES = 9_000_000
MAX_SECONDS = 1800
# DataFusion refuses a Parquet file with more row groups.
MAX_ROW_GROUPS = 32_767
# This is the largest allocation that glibc keeps for reuse.
_BLOCK_BYTES = 32_000_000
# A recording with no more samples than this is written on one thread.
_FEW_SAMPLES = 1 << 20
# A part starts from the encodings chosen so many parts earlier. The pipeline holds no more batches
# than this, so that part is always written by then, and the bytes do not depend on the threads.
_CHOICE_LAG = 3


def signal_schema(table: GroupTable, layout: str, all_float64: bool) -> pa.Schema:
    """Return the schema of a rate group's table in a lake of the wide or the long layout."""
    if layout == "long":
        return pa.schema(
            [ID_FIELD, ("channel", pa.string()), *table.clock_fields, ("value", pa.float64())]
        )
    signals = list(table.schema)[len(table.clock_fields) :]
    if all_float64:
        signals = [field.with_type(pa.float64()) for field in signals]
    return pa.schema([ID_FIELD, *table.clock_fields, *signals])


class _EncodedKeys(NamedTuple):
    """The columns of a part that are no signals. `clock` is `time`, and perhaps `timestamp`.

    If `bundle_size` is above 1, that many signals share a row group of the long layout. Its keys
    are then encoded later, from `plain_clock`.
    """

    rows: int
    id: Encoded
    clock: list[Encoded]
    plain_clock: list[Plain]
    bundle_size: int


class _EncodedSignal(NamedTuple):
    """This holds one signal's column of a part.

    If the part will share a row group with others, `content` is still `Plain`.
    `out_of_range` counts the samples beyond the digital limits.
    """

    content: Encoded | Plain
    checksum: int
    out_of_range: int


Piece = _EncodedKeys | _EncodedSignal
EncodingTask = Callable[[], Piece]


def _concatenate(columns: Sequence[Plain]) -> Plain:
    numbers = np.concatenate([column.values for column in columns])
    if all(column.valid is None for column in columns):
        return Plain(numbers)
    masks = [np.ones(len(each), bool) if valid is None else valid for each, valid in columns]
    return Plain(numbers, np.concatenate(masks))


def _encode_repeated_text(writer: TableWriter, text: str, rows: int) -> Encoded:
    return writer.encode(Runs([text], rows), pa.string())


class GroupWriter:
    """Gathers a rate group's blocks into parts, and writes each part as a row group.

    In the long layout a part has a row group for each signal, or for each bundle of signals where
    there would be too many. The order of the rows is the same either way.
    """

    def __init__(self, file: IO[bytes], id: str, table: GroupTable, settings: Settings) -> None:
        self._id = id
        self._table = table
        self._is_long = settings.layout == "long"
        # A Delta column has one type, and `Status` holds integers in BDF but not in EDF.
        is_physical_delta = settings.delta and settings.columns.values != "digital"
        self._all_float64 = self._is_long or is_physical_delta
        self.schema = signal_schema(table, settings.layout, self._all_float64)
        self.group = group = table.group
        rows_by_time = int(group.rate * MAX_SECONDS) if group.rate else MAX_ROWS
        rows_by_samples = MAX_SAMPLES // 4 // len(group.signals)
        # A part ends as soon as it has more rows than this.
        self._row_threshold = min(MAX_ROWS, rows_by_time, rows_by_samples) // 2
        self._rows_left = table.feed.timeline.sample_count(group.samples_per_record)
        self._row_groups_left = MAX_ROW_GROUPS if settings.format == "parquet" else None
        if self._row_groups_left:
            self._row_threshold = max(self._row_threshold, self._rows_left // self._row_groups_left)
        # The timeline may read the source and fail, which would leave an earlier writer open.
        self.table_writer = signal_writer(file, self.schema, settings)
        # Most parts are equally long, and so have the same column of ids.
        self._encode_id = lru_cache(1)(partial(_encode_repeated_text, self.table_writer, id))
        self._pending_spans: list[Span] = []
        self._pending_blocks: list[list[Deferred]] = []
        self._pending_rows = 0
        self._row_counts: list[int] = []
        # Each entry holds a part's choices: those of its clock columns, then those of its signals.
        no_choices: list[Choice | None] = [None] * (len(table.clock_fields) + len(group.signals))
        self._choices = deque([no_choices] * _CHOICE_LAG)
        self._keys: _EncodedKeys | None = None
        self._signals: list[_EncodedSignal] = []
        self._checksums: list[list[int]] = [[] for _ in group.signals]
        self.out_of_range = {signal.index: 0 for signal in group.signals}

    def add(self, span: Span, block: list[Deferred]) -> list[EncodingTask]:
        """Add a block to the current part. If that fills it, return the tasks that encode it."""
        first, stop = (sample_at(position, self.group.samples_per_record) for position in span)
        if first == stop:
            return []
        self._pending_rows += stop - first
        self._pending_spans.append(span)
        if self._pending_rows > self._row_threshold:
            self._pending_blocks.append(block)
            return self.flush()
        # A block that waits for more rows must not keep the other groups' bytes in memory.
        self._pending_blocks.append([ready(unpack()) for unpack in block])
        return []

    def _reserve_row_groups(self, rows: int) -> int:
        """Set row groups aside for a part of `rows` rows. Return how many signals share each."""
        if not self._is_long or self._row_groups_left is None:
            return 1
        # Each part is sure of one row group. The spare ones are shared out by rows.
        later_rows = self._rows_left - rows
        later_parts = -(-later_rows // (self._row_threshold + 1))
        spare = self._row_groups_left - later_parts - 1
        allowed = 1 + spare * rows // max(self._rows_left, 1)
        signal_count = len(self.group.signals)
        bundle_size = math.ceil(signal_count / allowed)
        self._rows_left = later_rows
        self._row_groups_left -= math.ceil(signal_count / bundle_size)
        return bundle_size

    def flush(self) -> list[EncodingTask]:
        """End the current part, and return the tasks that encode its keys and then each signal.

        Their results must go to `take` in that order.
        """
        if not self._pending_blocks:
            return []
        self._row_counts.append(self._pending_rows)
        bundle_size = self._reserve_row_groups(self._pending_rows)
        choices = self._choices.popleft()
        clock_count = len(self._table.clock_fields)
        tasks: list[EncodingTask] = [
            partial(self._encode_keys, self._pending_spans, bundle_size, choices[:clock_count])
        ]
        for index, choice in enumerate(choices[clock_count:]):
            pieces = [block[index] for block in self._pending_blocks]
            tasks.append(partial(self._encode_signal, index, pieces, bundle_size, choice))
        self._pending_spans = []
        self._pending_blocks = []
        self._pending_rows = 0
        return tasks

    def _encode_keys(
        self, spans: list[Span], bundle_size: int, choices: list[Choice | None]
    ) -> _EncodedKeys:
        """Encode the id, the times and any timestamps of a part that covers these spans."""
        pieces = [self._table.times(*span) for span in spans]
        times = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        plain_clock = [Plain(times)]
        if len(self._table.clock_fields) > 1:
            plain_clock.append(Plain(*self._table.timestamps(times)))
        types = [field.type for field in self._table.clock_fields]
        id = self._encode_id(len(times))
        clock = list(map(self.table_writer.encode, plain_clock, types, choices))
        return _EncodedKeys(len(times), id, clock, plain_clock, bundle_size)

    def _encode_signal(
        self, index: int, pieces: list[Deferred], bundle_size: int, choice: Choice | None
    ) -> _EncodedSignal:
        """Unpack, checksum and encode one part of the signal at `index` in the group."""
        feed = self._table.feed
        signal = self.group.signals[index]
        dtype = self._table.dtypes[index]
        stored_dtype = np.dtype(np.float64) if self._all_float64 else dtype
        samples = values.concatenate(signal, [unpack() for unpack in pieces])
        valid = values.present(samples)
        # These are the samples as the lake will give them back: digital, if that loses nothing.
        exact = samples
        if not is_digital(samples):
            exact = values.to_dtype(feed.header, signal, samples, dtype)
            codes = values.exactly_digital(feed.header, signal, exact)
            if codes is not None:
                exact = codes

        def decode(digital: Samples) -> Samples:
            decoded = values.to_dtype(feed.header, signal, digital, dtype)
            return decoded.astype(stored_dtype, copy=False)

        column: Coded | Plain
        if is_digital(exact) and valid is None:
            column = Coded(exact, decode, is_float=stored_dtype.kind == "f")
        else:
            column = Plain(exact.astype(stored_dtype, copy=False), valid)
            if valid is not None:
                exact = np.where(valid, exact, np.nan)
        # These two come first, since encoding pushes the samples out of the CPU's cache.
        checksum = checksums.of_samples(exact)
        out_of_range = statistics.outside(feed, signal, samples)
        if bundle_size > 1:
            return _EncodedSignal(column.plain(), checksum, out_of_range)
        encoded = self.table_writer.encode(column, pa.from_numpy_dtype(stored_dtype), choice)
        return _EncodedSignal(encoded, checksum, out_of_range)

    def take(self, piece: Piece) -> None:
        """Keep a task's result, and write the part once its keys and all its signals have come."""
        if isinstance(piece, _EncodedKeys):
            self._keys = piece
            self._signals = []
            return
        self._signals.append(piece)
        if self._keys and len(self._signals) == len(self.group.signals):
            self._write_part(self._keys, self._signals)
            self._keys = None
            self._signals = []

    def _write_part(self, keys: _EncodedKeys, columns: list[_EncodedSignal]) -> None:
        """Note each signal's checksum and samples out of range, and write the part's row groups."""
        for signal, sums, column in zip(self.group.signals, self._checksums, columns, strict=True):
            sums.append(column.checksum)
            self.out_of_range[signal.index] += column.out_of_range
        contents = [column.content for column in columns]
        self._choices.append([choice_of(each) for each in [*keys.clock, *contents]])
        if self._is_long:
            self._write_long_part(keys, contents)
        else:
            self.table_writer.write([keys.id, *keys.clock, *contents])

    def _write_long_part(self, keys: _EncodedKeys, contents: list[Encoded | Plain]) -> None:
        """Write a row group for each signal, or for each bundle of signals."""
        names = [self._table.feed.columns[signal.index] for signal in self.group.signals]
        if keys.bundle_size == 1:
            for name, content in zip(names, contents, strict=True):
                channel = _encode_repeated_text(self.table_writer, name, keys.rows)
                self.table_writer.write([keys.id, channel, *keys.clock, content])
            return
        plain = [content for content in contents if isinstance(content, Plain)]
        for first in range(0, len(names), keys.bundle_size):
            bundle = slice(first, first + keys.bundle_size)
            self._write_bundle(keys, names[bundle], plain[bundle])

    def _write_bundle(self, keys: _EncodedKeys, names: list[str], contents: list[Plain]) -> None:
        """Encode and write several signals, one after another, as a single long row group."""
        columns: list[Column] = [
            Runs([self._id], keys.rows * len(names)),
            Runs(names, keys.rows),
            *(_concatenate([clock] * len(names)) for clock in keys.plain_clock),
            _concatenate(contents),
        ]
        self.table_writer.write(list(map(self.table_writer.encode, columns, self.schema.types)))

    def summary(self) -> Json:
        """Return the rows of each part and the checksum of each signal, for the document."""
        return {
            "parts": self._row_counts,
            "checksums": list(map(checksums.of_parts, self._checksums)),
        }


def _records_per_block(feed: Feed, writers: Sequence[GroupWriter]) -> Position:
    """Return how many records to read at once, or which fraction of one if they are very large."""
    counts = [signal.samples_per_record for signal in feed.sampled_signals]
    # Memory goes by the widest form that a sample takes, which is a float's unless it stays coded.
    if feed.provenance.all_digital and writers[0].table_writer.keeps_codes:
        max_samples = min(MAX_SAMPLES, _BLOCK_BYTES // feed.header.digital_dtype.itemsize)
    else:
        max_samples = MAX_SAMPLES // 3
    records = min(Fraction(MAX_ROWS, max(counts)), Fraction(max_samples, sum(counts)))
    if feed.header.record_duration:
        records = min(records, MAX_SECONDS / feed.header.record_duration)
    if records >= 1:
        return math.floor(records)
    return Fraction(1, math.ceil(1 / records))


@cache
def _reuse_freed_memory() -> None:
    """Allocate and free one large array, so that glibc keeps freed blocks of up to that size.

    Until then it fetches such memory from the kernel anew each time, page by page.
    """
    np.empty(_BLOCK_BYTES, np.uint8)


def _task_batches(
    feed: Feed, writers: Sequence[GroupWriter], progress: Callable[[float], None]
) -> Iterator[list[tuple[GroupWriter, EncodingTask]]]:
    """Read the feed block by block, and yield the tasks of the parts that each block completes."""
    read = feed.deferred_cursor([signal for writer in writers for signal in writer.group.signals])
    total_records = sum(stop - start for start, stop in feed.timeline.runs)
    records_read: Position = 0
    for start, stop in feed.timeline.spans(_records_per_block(feed, writers)):
        block = iter(read(start, stop))
        batch = []
        for writer in writers:
            group_block = list(islice(block, len(writer.group.signals)))
            batch += [(writer, task) for task in writer.add((start, stop), group_block)]
        # Only the tasks may hold the block's bytes, so that they are freed once they are encoded.
        del block, group_block
        if batch:
            yield batch
        records_read += stop - start
        progress(float(records_read / total_records))
    yield [(writer, task) for writer in writers for task in writer.flush()]


def write_signals(
    feed: Feed,
    writers: Sequence[GroupWriter],
    threads: int,
    progress: Callable[[float], None],
    is_local: bool,
) -> None:
    """Read all samples of a feed once, and write each rate group through its writer.

    If the files are local, any thread writes them. Another filesystem may bear only one thread.
    """
    _reuse_freed_memory()
    total_samples = 0
    for writer in writers:
        rows = feed.timeline.sample_count(writer.group.samples_per_record)
        total_samples += rows * len(writer.group.signals)
    if not total_samples:
        return
    if total_samples <= _FEW_SAMPLES:
        threads = 1

    def encode(item: tuple[GroupWriter, EncodingTask]) -> tuple[GroupWriter, Piece]:
        writer, task = item
        return writer, task()

    def write(encoded: tuple[GroupWriter, Piece]) -> None:
        writer, piece = encoded
        writer.take(piece)

    batches = _task_batches(feed, writers, progress)
    run_pipeline(batches, encode, write, threads, helpers_write=is_local)
