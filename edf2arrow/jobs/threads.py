"""Overlapping work on threads, in order and in bounded memory."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# One recording cannot keep more threads busy, and each holds a block in memory.
MAX_THREADS = 4
_thread_limit = MAX_THREADS


def _read_text(path: str) -> str:
    """Return the text of a file, or "" if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _cgroup_folders(root: str) -> Iterator[str]:
    """Yield the folder of each cgroup that can limit this process's CPU time.

    A parent's quota binds its children too. Docker with cgroup v1 names a group of the host, and
    mounts that group at the top, where the walk through the parents ends.
    """
    for line in _read_text(f"{root}/proc/self/cgroup").splitlines():
        # A line reads `hierarchy:controllers:group`. Version 2 names no controllers.
        _, _, fields = line.partition(":")
        controllers, _, group = fields.partition(":")
        if not controllers:
            mount = f"{root}/sys/fs/cgroup"
        elif "cpu" in controllers.split(","):
            mount = f"{root}/sys/fs/cgroup/cpu"
        else:
            continue
        names = [name for name in group.split("/") if name]
        for depth in range(len(names) + 1):
            yield "/".join([mount, *names[:depth]])


@cache
def cpu_quota(root: str = "") -> int | None:
    """Return a container's CPU quota in cores, rounded up, or None if there is no quota.

    `root` is the folder that holds `proc` and `sys`.
    """
    quotas = []
    for folder in _cgroup_folders(root):
        # Version 2 has the quota and its period in one file, and version 1 in two.
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in names for word in _read_text(f"{folder}/{name}").split()]
        # A group without a quota says "max" or "-1".
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quota, period = map(int, words)
            quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def core_count() -> int:
    """Count the cores that this process may use, within its container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


def default_threads() -> int:
    """Return the number of threads that the work on one recording may use."""
    return min(core_count(), _thread_limit)


def limit_threads(count: int) -> None:
    """Cap our threads and pyarrow's, in a worker that shares the cores with other workers."""
    import pyarrow as pa

    global _thread_limit
    _thread_limit = min(count, MAX_THREADS)
    pa.set_cpu_count(count)


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], threads: int, ahead: int = 0
) -> Iterator[R]:
    """Map on threads, in order. At most `max(threads, ahead) + 1` items are pending at a time.

    The caller's thread counts as one of the threads: rather than wait, it takes an item itself.
    """
    if threads <= 1:
        yield from map(function, items)
        return
    pending: deque[_Work[T, R]] = deque()

    def oldest() -> R:
        """Return the oldest item's result. Until it is ready, work on items not yet begun."""
        for work in pending:
            if pending[0].future.done():
                break
            work.take_over()
        return pending.popleft().future.result()

    pool = ThreadPoolExecutor(threads - 1)
    try:
        for item in items:
            pending.append(_Work(pool, function, item))
            # An item may be large, and must be freed as soon as its work is done.
            del item
            while pending and (len(pending) > max(threads, ahead) or pending[0].future.done()):
                yield oldest()
        while pending:
            yield oldest()
    finally:
        pool.shutdown(cancel_futures=True)


class _Work(Generic[T, R]):
    """This submits one call to a pool, and lets the caller's thread take it over."""

    def __init__(self, pool: ThreadPoolExecutor, function: Callable[[T], R], item: T) -> None:
        self._function = function
        # `_run` pops the item from this list, so that it is freed when the call ends.
        self._item = [item]
        self.future = pool.submit(self._run)

    def _run(self) -> R:
        return self._function(self._item.pop())

    def take_over(self) -> None:
        """Make the call on this thread, unless the pool has begun it."""
        if self.future.cancel():
            self.future = Future()
            self.future.set_result(self._run())
