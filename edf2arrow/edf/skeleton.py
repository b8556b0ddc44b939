"""The skeleton: a file without its samples. With the samples, it gives the file back."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from edf2arrow.edf.header import Header
from edf2arrow.edf.reader import RUN_BYTES, EdfFile, FileLayout
from edf2arrow.edf.samples import Records


class SkeletonCapture:
    """Hashes a file and writes its skeleton, from records that are read for another purpose.

    The skeleton is the header, the annotation bytes of each record, and the trailing bytes.
    """

    def __init__(self, file: EdfFile, write: Callable[[Any], object]) -> None:
        self._file = file
        self._write = write
        self._sha256 = hashlib.sha256()
        self._next_record = 0
        self._lock = threading.Lock()
        self._copy(0, file.layout.data_offset)

    def _copy(self, start: int, stop: int) -> None:
        """Hash this range of the file's bytes, and write all of it to the skeleton."""
        for part in self._file.read_bytes(start, stop):
            self._sha256.update(part)
            self._write(part)

    def add_records(self, first: int, records: Records) -> None:
        """Hash these records and keep their annotation bytes, if they are the next in the file."""
        with self._lock:
            if first <= self._next_record < first + len(records):
                self._take(first, records)

    def _take(self, first: int, records: Records) -> None:
        self._file.scan_records(first, records)
        records = records[self._next_record - first :]
        self._sha256.update(records.data)
        if ranges := self._file.header.annotation_ranges.values():
            self._write(np.hstack([records[:, byte_range] for byte_range in ranges]).tobytes())
        self._next_record += len(records)

    def finish(self) -> str:
        """Read the records that `add_records` has not had, and return the file's SHA-256."""
        for first, stop in self._file.runs(self._next_record):
            self.add_records(first, self._file.read_records(first, stop))
        size = self._file.source.size
        self._copy(size - self._file.layout.trailing_bytes, size)
        return self._sha256.hexdigest()


def join_skeleton_and_samples(
    header: Header, layout: FileLayout, read: Callable[[int], bytes], runs: Iterable[Records]
) -> Iterator[bytes | memoryview]:
    """Yield the original file's bytes after the header.

    `runs` are records that hold only samples; `read` gives the skeleton's bytes that complete them.
    """
    ranges = header.annotation_ranges.values()
    width = sum(byte_range.stop - byte_range.start for byte_range in ranges)
    for records in runs:
        stored = np.frombuffer(read(len(records) * width), np.uint8).reshape(len(records), width)
        for byte_range in ranges:
            size = byte_range.stop - byte_range.start
            records[:, byte_range] = stored[:, :size]
            stored = stored[:, size:]
        yield records.reshape(-1).data
    for done in range(0, layout.trailing_bytes, RUN_BYTES):
        yield read(min(RUN_BYTES, layout.trailing_bytes - done))
