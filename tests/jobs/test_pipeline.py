"""The pipeline writes in order, holds few batches, and leaves no thread behind."""

import threading
import weakref

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edf2arrow.jobs.pipeline import run_pipeline

EVERY_WAY = pytest.mark.parametrize(
    ("threads", "helpers_write"), [(1, True), (2, True), (2, False), (4, True), (4, False)]
)


def same(item):
    return item


def numbers(sizes):
    first = 0
    for size in sizes:
        yield list(range(first, first := first + size))


@EVERY_WAY
@given(sizes=st.lists(st.integers(0, 6), max_size=12))
def test_results_are_written_in_order_and_one_at_a_time(threads, helpers_write, sizes):
    written, writers, alone = [], set(), threading.Lock()

    def square(number):
        threading.Event().wait(number % 3 * 1e-4)
        return number**2

    def write(result):
        assert alone.acquire(blocking=False)
        threading.Event().wait(1e-5)
        written.append(result)
        writers.add(threading.current_thread())
        alone.release()

    run_pipeline(numbers(sizes), square, write, threads, helpers_write)
    assert written == [number**2 for number in range(sum(sizes))]
    assert helpers_write or writers <= {threading.current_thread()}


def test_a_helper_does_other_work_while_the_first_batch_is_read():
    was_done, written = threading.Event(), []

    def batches():
        assert was_done.wait(30)
        yield [1, 2]

    run_pipeline(batches(), same, written.append, 2, True, meanwhile=was_done.set)
    assert written == [1, 2]


def test_a_helper_computes_and_writes_while_the_caller_reads():
    was_written = threading.Event()

    def batches():
        yield [1]
        assert was_written.wait(60)

    run_pipeline(batches(), same, lambda _: was_written.set(), 2, True)
    assert was_written.is_set()


@EVERY_WAY
def test_at_most_two_batches_are_held_while_another_is_read(threads, helpers_write):
    class Item:
        pass

    alive, counts = weakref.WeakSet(), []

    def batches():
        for _ in range(50):
            counts.append(len(alive))
            alive.update(batch := [Item(), Item(), Item()])
            yield batch

    run_pipeline(batches(), lambda _: None, same, threads, helpers_write)
    assert (len(counts), len(alive)) == (50, 0)
    # A helper may not yet have let go of its last item.
    assert max(counts) <= (6 + threads - 1 if threads > 1 else 0)


@EVERY_WAY
@pytest.mark.parametrize("step", ["read", "compute", "write"])
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_an_error_in_any_step_stops_all_and_reaches_the_caller(threads, helpers_write, step, error):
    before, read, written = threading.enumerate(), [], []

    def passing(name, number):
        if name == step and number == 10:
            raise error(name)
        return number

    def batches():
        for batch in numbers([5] * 100):
            read.append(passing("read", batch[0]))
            yield batch

    with pytest.raises(error, match=step):
        run_pipeline(
            batches(),
            lambda number: passing("compute", number),
            lambda number: written.append(passing("write", number)),
            threads,
            helpers_write,
        )
    assert written == list(range(len(written)))
    assert (len(written) <= 10, len(read) <= 5) == (True, True)
    assert set(threading.enumerate()) <= set(before)


def test_of_several_errors_the_first_items_is_told():
    second_failed = threading.Event()

    def fail(number):
        if number == 0:
            second_failed.wait(60)
        second_failed.set()
        raise ValueError(f"item {number}")

    with pytest.raises(ValueError, match="item 0"):
        run_pipeline([[0, 1]], fail, same, 2, True)
