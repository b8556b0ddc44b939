"""Whether zstd is worth its time on a long array, judged on a sample."""

import pyarrow as pa

from edf2arrow.parquet.columns import Array
from edf2arrow.parquet.dictionary import Dictionary, balance_bytes

# Entropy coding takes half of all the time, so it must save this share of a long chunk.
_MIN_SAVING = 0.1
_WINDOWS, _WINDOW_BYTES = 32, 128


def _sample(values: Array) -> Array | None:
    """Windows from all over a contiguous array; None if it is too short to be worth a trial.

    Their spread shows flat stretches, and their length shows values that are held.
    """
    if values.nbytes < 4 * _WINDOWS * _WINDOW_BYTES:
        return None
    rows = values[: len(values) // _WINDOWS * _WINDOWS].reshape(_WINDOWS, -1)
    return rows[:, : _WINDOW_BYTES // values.itemsize].ravel()


def _compressed_size(trial: Array) -> int:
    return len(pa.Codec("zstd").compress(trial))


def compresses(content: Array, saving: float = _MIN_SAVING) -> bool:
    trial = _sample(content)
    return trial is None or _compressed_size(trial) <= trial.nbytes * (1 - saving)


def balancing_pays(dictionary: Dictionary) -> bool:
    """Whether its indexes, balanced and compressed, take clearly less room than packed."""
    if (trial := _sample(dictionary.indexes)) is None:
        return True
    packed = len(trial) * dictionary.width / 8
    return _compressed_size(balance_bytes(trial, dictionary.bits)) <= packed * (1 - _MIN_SAVING)
