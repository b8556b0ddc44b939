"""Checksums of what tables hold, which stay the same when another tool rewrites them unchanged."""

import hashlib
import json
import zlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from edf2arrow.edf.calibration import Samples, is_digital


def of_samples(samples: Samples) -> int:
    """The CRC-32 of digital samples as they are, or of other values as float64."""
    if not is_digital(samples):
        samples = np.where(np.isnan(samples), np.nan, samples.astype(np.float64) + 0.0)
    return zlib.crc32(np.ascontiguousarray(samples).data)


def of_parts(checksums: Iterable[int]) -> str:
    return hashlib.sha256(np.fromiter(checksums, "<u4").tobytes()).hexdigest()[:16]


def of_table(table: pa.Table) -> str:
    digest = hashlib.sha256()
    for column in table.columns:
        for start in range(0, len(column), 1 << 16):
            values = column.slice(start, 1 << 16).to_pylist()
            digest.update(json.dumps(values, default=str).encode())
    return digest.hexdigest()[:16]
