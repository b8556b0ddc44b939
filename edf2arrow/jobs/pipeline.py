"""Reading, computing and writing at once, on threads that each take the work that is due."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# One is read, one computed and one written.
_BATCHES_HELD = 3


def run_pipeline(
    batches: Iterable[list[T]],
    compute: Callable[[T], R],
    write: Callable[[R], None],
    threads: int,
    helpers_write: bool,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """`write(compute(item))` for each item of each batch, with the writes in order.

    The caller's thread counts as one of `threads`, and alone reads `batches`. It alone writes too,
    unless `helpers_write`. Each batch is emptied, so that an item is freed once it is computed.
    `meanwhile` is work that may be left undone, for the helper that waits for the first batch.
    """
    if threads <= 1:
        for batch in batches:
            while batch:
                write(compute(batch.pop(0)))
        return
    pipeline = _Pipeline(compute, write, helpers_write, meanwhile)
    helpers = [threading.Thread(target=pipeline.help) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        for batch in batches:
            pipeline.add(batch)
            pipeline.work_until_fewer_than(_BATCHES_HELD)
        pipeline.work_until_fewer_than(1)
    finally:
        pipeline.stop()
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()


class _Batch(Generic[R]):
    """What has come of its items, by their place."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.results: dict[int, R] = {}
        self.errors: dict[int, Exception] = {}

    @property
    def is_computed(self) -> bool:
        return len(self.results) + len(self.errors) == self.size


class _Pipeline(Generic[T, R]):
    """The caller writes rather than computes, and a helper computes rather than writes.

    So two threads seldom compute at the same time, and pass the GIL to and fro, unless they must.
    """

    def __init__(
        self,
        compute: Callable[[T], R],
        write: Callable[[R], None],
        helpers_write: bool,
        meanwhile: Callable[[], None],
    ) -> None:
        self._compute, self._write, self._helpers_write = compute, write, helpers_write
        self._changed = threading.Condition()
        self._batches: deque[_Batch[R]] = deque()
        self._waiting: deque[Callable[[], None]] = deque([meanwhile])
        self._is_writing = self._is_stopped = False
        self._helper_error: BaseException | None = None

    def add(self, items: list[T]) -> None:
        batch = _Batch[R](len(items))
        with self._changed:
            self._batches.append(batch)
            self._waiting += (partial(self._compute_one, batch, *each) for each in enumerate(items))
            self._changed.notify_all()
        items.clear()

    def stop(self, error: BaseException | None = None) -> None:
        with self._changed:
            self._is_stopped, self._helper_error = True, self._helper_error or error
            self._changed.notify_all()

    def work_until_fewer_than(self, batches: int) -> None:
        self._work(lambda: len(self._batches) < batches, self._next_write, self._next_item)
        if self._helper_error:
            raise self._helper_error

    def help(self) -> None:
        try:
            writes = [self._next_write] if self._helpers_write else []
            self._work(lambda: False, self._next_item, *writes)
        except BaseException as error:
            self.stop(error)

    def _work(
        self, is_done: Callable[[], bool], *choices: Callable[[], Callable[[], None] | None]
    ) -> None:
        while True:
            with self._changed:
                if self._is_stopped or is_done():
                    return
                if not (step := next(filter(None, (choose() for choose in choices)), None)):
                    self._changed.wait()
                    continue
            step()
            del step

    def _next_item(self) -> Callable[[], None] | None:
        return self._waiting.popleft() if self._waiting else None

    def _next_write(self) -> Callable[[], None] | None:
        if self._is_writing or not self._batches or not self._batches[0].is_computed:
            return None
        self._is_writing = True
        return self._write_oldest

    def _compute_one(self, batch: _Batch[R], place: int, item: T) -> None:
        try:
            batch.results[place] = self._compute(item)
        except Exception as error:
            batch.errors[place] = error
        if batch.is_computed:
            with self._changed:
                self._changed.notify_all()

    def _write_oldest(self) -> None:
        batch = self._batches[0]
        if batch.errors:
            raise batch.errors[min(batch.errors)]
        for place in range(batch.size):
            self._write(batch.results.pop(place))
        with self._changed:
            self._batches.popleft()
            self._is_writing = False
            self._changed.notify_all()
