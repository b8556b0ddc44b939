"""Running one task for each recording: here, on worker processes, or on the caller's executor."""

import os
import platform
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import islice
from typing import Any

from edf2arrow.errors import OptionError
from edf2arrow.jobs.threads import MAX_THREADS, core_count
from edf2arrow.jobs.workers import Progress, R, Task, WorkerError, check_jobs, ignore, reason

# Tasks handed to an executor of unknown size at a time.
_IN_FLIGHT = 1024


def run_all(
    tasks: Sequence[Task[R]],
    jobs: int | None,
    executor: Any,
    progress: Progress,
    *,
    in_process: bool = False,
    in_memory: bool = False,
    ordered: bool = False,
) -> Iterator[tuple[int, R | Exception]]:
    """Each task's number, with its result or what it raised. `progress` gets the tasks done."""
    check_jobs(jobs)
    count = min(jobs or core_count(), len(tasks))
    threads = min(max(core_count() // max(count, 1), 1), MAX_THREADS)
    if executor is None and count <= 1:
        for number, task in enumerate(tasks):
            try:
                result: R | Exception = task(threads, lambda share, n=number: progress(n + share))  # type: ignore[misc]
            except Exception as error:
                result = error
            progress(number + 1)
            yield number, result
        return
    with ExitStack() as stack:
        if executor is None:
            from edf2arrow.jobs.processes import Processes

            pool, processes = stack.enter_context(ThreadPoolExecutor(count)), Processes()
            stack.callback(processes.close)

            def run(task: Task[R], threads: int) -> R:
                return task(threads, ignore) if in_process else processes.run(task, threads)

            yield from _gather(
                lambda t: pool.submit(run, t, threads), tasks, 4 * count, progress, ordered
            )
            return
        remote: Executor = (
            executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        )
        if not hasattr(remote, "submit"):
            raise OptionError(f"{executor!r} is neither a Dask client nor an Executor.")
        client = executor if hasattr(executor, "get_executor") else None

        def submit(task: Task[Any]) -> Future[Any]:
            return remote.submit(task, 1, ignore)

        if in_memory and tasks:
            _check_same_process(submit, client)
        yield from _gather(submit, tasks, _IN_FLIGHT, progress, ordered, client)


def _process_name(*_: object) -> tuple[str, int]:
    return platform.node(), os.getpid()


def _check_same_process(submit: Callable[[Task[Any]], Future[Any]], client: Any) -> None:
    ((_, answer),) = _gather(submit, [_process_name], 1, ignore, False, client)
    if isinstance(answer, Exception):
        raise WorkerError(f"The executor cannot run a task: {reason(answer)}")
    if tuple(answer) != _process_name():
        raise OptionError(
            "The lake is on an in-memory filesystem, which the executor's processes do not share. "
            "Leave executor out, give a ThreadPoolExecutor, or put the lake on a disk or a store."
        )


def _is_lost(client: Any) -> bool:
    return client is not None and client.status != "running"


def _finished(futures: Collection[Future[R]], client: Any) -> set[Future[R]]:
    """Wait for at least one. Without its scheduler, a Dask future is cancelled or never ends."""
    while True:
        done = wait(futures, 1, FIRST_COMPLETED).done
        if _is_lost(client) or (client is not None and any(each.cancelled() for each in done)):
            raise WorkerError(
                "The Dask scheduler was lost, or it cancelled the work. Check the cluster and run "
                "the same command again; recordings that were converted stay in the lake."
            )
        if done:
            return done


def _result(future: Future[R]) -> R | Exception:
    try:
        return future.result()
    except Exception as error:
        return error


def _lost_its_worker(result: object) -> bool:
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(result, dask.KilledWorker)


def _gather(
    submit: Callable[[Task[R]], Future[R]],
    tasks: Sequence[Task[R]],
    in_flight: int,
    progress: Progress,
    ordered: bool,
    client: Any = None,
) -> Iterator[tuple[int, R | Exception]]:
    """Dask blames all tasks on a worker for its death, so each such suspect is run again alone."""
    waiting, done = iter(range(len(tasks))), 0
    running: dict[Future[R], int] = {}
    suspects: list[int] = []

    def start(number: int) -> Future[R]:
        try:
            future = submit(tasks[number])
        except Exception as error:
            future = Future()
            future.set_exception(error)
        running[future] = number
        return future

    def run_alone(number: int) -> R | Exception:
        while busy := [future for future in running if not future.done()]:
            _finished(busy, client)
        (future,) = _finished([start(number)], client)
        del running[future]
        if _lost_its_worker(result := _result(future)):
            return WorkerError(
                "Its Dask worker died, also when it ran alone, perhaps for lack of memory. "
                "See the workers' logs."
            )
        return result

    try:
        while done + len(suspects) < len(tasks):
            for number in islice(waiting, in_flight - len(running)):
                start(number)
            for future in _finished(list(running)[: 1 if ordered else None], client):
                number, result = running.pop(future), _result(future)
                if _lost_its_worker(result):
                    if not ordered:
                        suspects.append(number)
                        continue
                    result = run_alone(number)
                progress(done := done + 1)
                yield number, result
        for number in suspects:
            result = run_alone(number)
            progress(done := done + 1)
            yield number, result
    finally:
        # Cancelling on Dask waits for the scheduler's answer.
        for future in () if _is_lost(client) else running:
            future.cancel()
