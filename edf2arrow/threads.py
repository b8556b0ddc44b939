"""Overlapping work on threads, in order and in bounded memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# One recording cannot keep more threads busy, and each holds a block in memory.
MAX_THREADS = 4


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_threads() -> int:
    return min(core_count(), MAX_THREADS)


def limit_threads(count: int) -> None:
    """For a process that shares the cores with others like it."""
    import pyarrow as pa

    pa.set_cpu_count(count)


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], threads: int, ahead: int = 0
) -> Iterator[R]:
    """Like `map`, with at most `threads` or `ahead` items in hand at a time."""
    if threads <= 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            del item
            while pending and (len(pending) > max(threads, ahead) or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
