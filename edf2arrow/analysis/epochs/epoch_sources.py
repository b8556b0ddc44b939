"""Where epochs come from: a source for each recording, and many sources as one sequence."""

import os
import threading
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edf2arrow.analysis.tally import Tally
from edf2arrow.model.metadata import Json

Indexes = NDArray[np.int64]
# An array or a list for each key of an item, with the epoch as first axis.
Batch = dict[str, Any]

# An open reader holds a row group or a few tiles, so few are kept.
_MAX_OPEN_READERS = 6
# A mapped file holds neither memory nor a descriptor, so many are kept.
_MAX_MAPPED_READERS = 20_000


@dataclass(frozen=True)
class EpochShape:
    """What all epochs have in common. `keys` are the keys of an item's dict."""

    channels: tuple[str, ...]
    sample_rate: float
    samples: int
    dtype: str
    keys: tuple[str, ...]
    # The name and the type ("int64", "float64" or "string") of each key that is an attribute.
    columns: tuple[tuple[str, str], ...] = ()
    target_dtype: str = "int64"

    @property
    def epoch_bytes(self) -> int:
        return len(self.channels) * self.samples * np.dtype(self.dtype).itemsize


class EpochReader(ABC):
    """Reads a source's samples. It holds files and a cache, and serves one thread at a time.

    But that of a random-access source is shared by threads and forked processes, and never closed.
    """

    @abstractmethod
    def read(self, rows: Indexes | int) -> Batch:
        """Return `data`, and perhaps `mask`, of the windows with these ascending indexes.

        For a single int, the arrays have no epoch axis.
        """

    def close(self) -> None:  # noqa: B027
        """Release its files."""


class EpochSource(ABC):
    """A source gives the windows of one recording. It can be pickled, and holds no file open."""

    id: str
    count: int
    # Its value for each of the shape's `columns`. A null is None, or is left out.
    attributes: Mapping[str, object] = MappingProxyType({})
    # Whether a window costs the same wherever it lies.
    is_random_access = False

    @property
    @abstractmethod
    def columns(self) -> Batch:
        """Return all that its items hold but the samples and attributes, and also `run`.

        Windows with the same `run` follow each other without a gap.
        """

    @property
    @abstractmethod
    def version(self) -> str | None:
        """Return a text that changes whenever the samples may have, or None if there is none."""

    @abstractmethod
    def open(self, shape: EpochShape) -> EpochReader: ...


def take(values: Any, rows: Indexes) -> Any:
    """Return the given rows of an array or a list."""
    if isinstance(values, np.ndarray):
        return values[rows]
    return [values[row] for row in rows.tolist()]


def put(target: Any, rows: Indexes, values: Any) -> None:
    """Store `values` in the given rows of an array or a list."""
    if isinstance(values, np.ndarray):
        target[rows] = values
    else:
        for row, value in zip(rows.tolist(), values, strict=True):
            target[row] = value


def _without_nulls(values: list[Any], kind: str) -> Any:
    """Give an attribute's values in a form that PyTorch can collate, which None is not.

    A null text becomes "". A null number becomes NaN, so whole numbers with a null become floats.
    """
    if kind == "string":
        return [value or "" for value in values]
    return np.array(values, np.float64 if None in values else kind)


class _ReaderPool:
    """The most recently used readers, by the index of their source. One in use is taken out."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self._idle: OrderedDict[int, EpochReader] = OrderedDict()
        self._lock = threading.Lock()

    def borrow(self, source_index: int) -> EpochReader | None:
        with self._lock:
            return self._idle.pop(source_index, None)

    def give_back(self, source_index: int, reader: EpochReader) -> None:
        """Keep the reader. Close another of the same source, or the oldest if the pool is full."""
        with self._lock:
            surplus = self._idle.pop(source_index, None)
            self._idle[source_index] = reader
            if len(self._idle) > _MAX_OPEN_READERS:
                _, surplus = self._idle.popitem(last=False)
        if surplus:
            surplus.close()

    def close(self) -> None:
        with self._lock:
            readers = self._idle
            self._idle = OrderedDict()
        for reader in readers.values():
            reader.close()


class EpochSources:
    """The epochs of several sources, numbered through from the first source to the last.

    `cut_options` holds the options that they were cut with, and `failed` says why recordings were
    left out.
    `is_in_process` says that the sources cannot be sent to another process. `tally` counts what
    became of the windows when they were placed, and is empty for saved epochs. `class_names`
    has the text that each target stands for, if the targets were texts.
    """

    def __init__(
        self,
        shape: EpochShape,
        sources: Sequence[EpochSource],
        cut_options: Json | None = None,
        failed: Mapping[str, str] | None = None,
        is_in_process: bool = False,
        tally: Tally | None = None,
        class_names: Sequence[str] | None = None,
    ) -> None:
        self.shape = shape
        self.sources = sources
        self.cut_options = cut_options or {}
        self.failed = dict(failed or {})
        self.is_in_process = is_in_process
        self.tally = tally or Tally()
        self.class_names = None if class_names is None else list(class_names)
        self.is_random_access = all(source.is_random_access for source in sources)
        # The number of each source's first epoch, and then the number of all epochs.
        self._offsets = [0, *accumulate(source.count for source in sources)]
        # These keys have one value for each source. Items get them in the form without nulls.
        self.source_values: dict[str, list[Any]] = {"recording_id": [each.id for each in sources]}
        self._item_values: Batch = dict(self.source_values)
        for name, kind in shape.columns:
            self.source_values[name] = [source.attributes.get(name) for source in sources]
            self._item_values[name] = _without_nulls(self.source_values[name], kind)
        self._pool: _ReaderPool | None = None
        self._mapped: dict[int, EpochReader] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None, "_mapped": {}}

    def __len__(self) -> int:
        return self._offsets[-1]

    @property
    def _readers(self) -> _ReaderPool:
        """Return this process's pool. A forked process shares no reader with its parent."""
        if self._pool is None or self._pool.pid != os.getpid():
            self._pool = _ReaderPool()
        return self._pool

    def close(self) -> None:
        self._readers.close()
        self._mapped.clear()

    def _read_samples(self, source_index: int, rows: Indexes | int) -> Batch:
        if self.is_random_access:
            reader = self._mapped.get(source_index)
            if reader is None:
                if len(self._mapped) >= _MAX_MAPPED_READERS:
                    self._mapped.clear()
                reader = self._mapped[source_index] = self.sources[source_index].open(self.shape)
            return reader.read(rows)
        readers = self._readers
        reader = readers.borrow(source_index) or self.sources[source_index].open(self.shape)
        try:
            return reader.read(rows)
        finally:
            readers.give_back(source_index, reader)

    @cached_property
    def _offset_array(self) -> Indexes:
        return np.array(self._offsets)

    def source_indexes(self, numbers: Indexes) -> Indexes:
        """Return the index of the source that each of these epochs is from."""
        return np.searchsorted(self._offset_array, numbers, "right") - 1

    def by_source(self, numbers: Indexes) -> Iterator[tuple[int, Indexes, Indexes]]:
        """Group epochs by their source.

        Yield each source's index, the epochs' rows in that source in ascending order, and their
        positions in `numbers`.
        """
        if not len(numbers):
            return
        order = np.argsort(numbers, kind="stable")
        source_indexes = self.source_indexes(numbers)
        breaks = np.flatnonzero(np.diff(source_indexes[order])) + 1
        for positions in np.split(order, breaks):
            source_index = int(source_indexes[positions[0]])
            yield source_index, numbers[positions] - self._offsets[source_index], positions

    def item(self, number: int) -> Batch:
        """Read one epoch. Its arrays have no epoch axis."""
        source_index = bisect_right(self._offsets, number) - 1
        row = number - self._offsets[source_index]
        columns = self.sources[source_index].columns
        read = self._read_samples(source_index, row)
        item = {}
        for key in self.shape.keys:
            if key in read:
                item[key] = read[key]
            elif key in self._item_values:
                item[key] = self._item_values[key][source_index]
            else:
                item[key] = columns[key][row]
        if "channel_mask" in item:
            # The caller may write to an item's arrays, and this one is a view of a shared column.
            item["channel_mask"] = item["channel_mask"].copy()
        return item

    def _empty_column(self, key: str, count: int) -> Any:
        """Return an array or a list with room for the `key` of `count` epochs."""
        shape = self.shape
        shapes_and_dtypes: dict[str, tuple[tuple[int, ...], Any]] = {
            "data": ((len(shape.channels), shape.samples), shape.dtype),
            "mask": ((shape.samples,), bool),
            "channel_mask": ((len(shape.channels),), bool),
            "onset": ((), np.float64),
            "target": ((), shape.target_dtype),
            "run": ((), np.int64),
        }
        if key not in shapes_and_dtypes:
            return [None] * count
        item_shape, dtype = shapes_and_dtypes[key]
        return np.empty((count, *item_shape), dtype)

    def batch(
        self, numbers: Indexes, keys: Sequence[str] | None = None, *, nulls: bool = False
    ) -> Batch:
        """Return these epochs, with `keys` or all keys of an item. Only "data" reads samples.

        With `nulls`, each attribute is a list of its exact values, in which None is a null.
        """
        if keys is None:
            keys = self.shape.keys
        of_sources = self.source_values if nulls else self._item_values
        result = self._gather(numbers, [key for key in keys if key not in of_sources])
        source_indexes = self.source_indexes(numbers)
        return {
            key: result[key] if key in result else take(of_sources[key], source_indexes)
            for key in keys
        }

    def _gather(self, numbers: Indexes, keys: Sequence[str]) -> Batch:
        """Collect from the sources the keys whose values differ from epoch to epoch."""
        result = {key: self._empty_column(key, len(numbers)) for key in keys}
        for source_index, rows, positions in self.by_source(numbers):
            source = self.sources[source_index]
            read = self._read_samples(source_index, rows) if "data" in keys else {}
            # If one source gives the whole batch in order, nothing needs to be copied.
            is_whole_batch = len(rows) == len(numbers) and bool((np.diff(positions) > 0).all())
            for key in keys:
                values = read[key] if key in read else take(source.columns[key], rows)
                if is_whole_batch:
                    result[key] = values
                else:
                    put(result[key], positions, values)
        return result
