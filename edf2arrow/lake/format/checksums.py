"""Checksums of what tables hold, which stay the same when another tool rewrites them unchanged."""

import hashlib
import json
import zlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from edf2arrow.edf.calibration import Samples, is_digital

_as_json = json.JSONEncoder(default=str).encode


def of_samples(samples: Samples) -> int:
    """Of digital samples as they are, or of other values as float64.

    The bytes are laid out as rows of 512 words of 64 bits. The CRC-32 covers the sums of the rows
    and of the columns, and the bytes left over, which is five times as fast as covering all bytes.
    """
    if not is_digital(samples):
        samples = np.where(np.isnan(samples), np.nan, samples.astype(np.float64) + 0.0)
    raw = np.ascontiguousarray(samples).view(np.uint8)
    whole = len(raw) // 4096 * 4096
    words = raw[:whole].view("<u8").reshape(-1, 512)
    return zlib.crc32(words.sum(1).tobytes() + words.sum(0).tobytes() + raw[whole:].tobytes())


def of_parts(checksums: Iterable[int]) -> str:
    return hashlib.sha256(np.fromiter(checksums, "<u4").tobytes()).hexdigest()[:16]


def of_table(table: pa.Table) -> str:
    digest = hashlib.sha256()
    starts = range(0, len(table), 1 << 16)
    for column in table.columns:
        for part in [column] if len(starts) == 1 else (column.slice(n, 1 << 16) for n in starts):
            digest.update(_as_json(part.to_pylist()).encode())
    return digest.hexdigest()[:16]
