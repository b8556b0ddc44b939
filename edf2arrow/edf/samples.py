"""Samples in data records: 16 or 24 bits, little-endian, two's complement."""

import numpy as np
from numpy.typing import NDArray

from edf2arrow.edf.calibration import Samples
from edf2arrow.edf.header import Header, Signal

# One row of bytes for each record.
Records = NDArray[np.uint8]


def empty_records(count: int, record_bytes: int) -> Records:
    """Rows that `unpack` can read: one spare byte lies before the first."""
    return np.empty(count * record_bytes + 8, np.uint8)[8:].reshape(count, record_bytes)


def unpack(header: Header, signal: Signal, records: Records, start: int, stop: int) -> Samples:
    """Samples `start` to `stop` of a signal, counted from the first of `records`.

    `records` must be adjacent rows of an array from `empty_records`.
    """
    if start >= stop:
        return np.empty(0, header.digital_dtype)
    width, per_record = header.sample_bytes, signal.samples_per_record
    first, last = start // per_record, (stop - 1) // per_record
    start, stop = start - first * per_record, stop - first * per_record
    place = header.byte_ranges[signal.index].start
    if first == last:
        place, per_record, start, stop = place + start * width, stop - start, 0, stop - start
    rows = records[first : last + 1, place : place + per_record * width]
    if width == 2:
        return rows.view("<i2").flatten()[start:stop]
    # Each sample is read as the top of a 32-bit word; the shift drops the byte before it.
    buffer = records.base
    assert isinstance(buffer, np.ndarray)
    offset = rows.ctypes.data - buffer.ctypes.data - 1
    kind = "<u4" if signal.is_status else "<i4"
    words: Samples = np.ndarray(
        (len(rows), per_record), kind, buffer, offset, (records.strides[0], width)
    )
    return np.right_shift(words, 8, order="C").view(np.int32).reshape(-1)[start:stop]


def pack(samples: Samples, sample_bytes: int, out: Records) -> None:
    """Store digital samples in a signal's place in whole records."""
    if sample_bytes == 2:
        out.view("<i2")[:] = samples.reshape(len(out), -1)
        return
    words = np.ascontiguousarray(samples, "<i4").view(np.uint8).reshape(len(out), -1, 4)
    for byte in range(3):
        out[:, byte::3] = words[:, :, byte]
