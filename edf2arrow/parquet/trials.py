"""Whether compressing a long array is worth its time, judged on a sample."""

import pyarrow as pa

from edf2arrow.parquet.columns import Array

# Entropy coding takes half of all the time, so it must save this share of a long chunk.
_MIN_SAVING = 0.1
_WINDOWS, _WINDOW_BYTES = 32, 128


def sample(values: Array) -> Array | None:
    """Windows from all over a contiguous array; None if it is too short to be worth a trial.

    Their spread shows flat stretches, and their length shows values that are held.
    """
    if values.nbytes < 16 * _WINDOWS * _WINDOW_BYTES:
        return None
    rows = values[: len(values) // _WINDOWS * _WINDOWS].reshape(_WINDOWS, -1)
    return rows[:, : _WINDOW_BYTES // values.itemsize].ravel()


def pays(codec: pa.Codec, trial: Array, size: int, saving: float = _MIN_SAVING) -> bool:
    """Whether `trial` compresses to clearly fewer than `size` bytes."""
    return len(codec.compress(trial)) <= size * (1 - saving)


def compresses(codec: pa.Codec, content: Array, saving: float = _MIN_SAVING) -> bool:
    trial = sample(content)
    return trial is None or pays(codec, trial, trial.nbytes, saving)
