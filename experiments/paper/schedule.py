"""Run the tasks that have no record yet, spread over processes."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed

from threadpoolctl import threadpool_limits

from .records import Records, Row, Task

ERROR = "error"


def run_all(tasks: list[Task], records: Records, jobs: int) -> list[Row]:
    """The rows of every task, in order. One that raises gives a row, and is not recorded."""
    rows = {index: records.load(task) for index, task in enumerate(tasks)}
    pending = {index: tasks[index] for index, found in rows.items() if found is None}
    done, began = len(tasks) - len(pending), time.monotonic()
    _say(f"{len(tasks)} tasks, {done} already recorded in {records.folder}")
    for index, outcome in _outcomes(pending, jobs):
        rows[index], done = outcome, done + 1
        statuses = [row["status"] for row in outcome]
        if ERROR not in statuses:
            records.save(tasks[index], outcome)
        words = ", ".join(row["message" if row["status"] == ERROR else "status"] for row in outcome)
        _say(
            f"[{done}/{len(tasks)}, {time.monotonic() - began:.0f} s] {tasks[index].label}: {words}"
        )
    return [_identity(task) | row for index, task in enumerate(tasks) for row in rows[index] or []]


def _outcomes(tasks: dict[int, Task], jobs: int) -> Iterator[tuple[int, list[Row]]]:
    if jobs == 1 or len(tasks) <= 1:
        yield from ((index, _attempt(task)) for index, task in tasks.items())
        return
    # A process that has started MPI cannot be forked safely.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        futures = {pool.submit(_attempt, task): index for index, task in tasks.items()}
        for future in as_completed(futures):
            crash = future.exception()
            yield futures[future], _failure(crash) if crash else future.result()
    except BaseException:
        for worker in multiprocessing.active_children():
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(task: Task) -> list[Row]:
    try:
        with threadpool_limits(1):
            return task.compute(**task.settings)
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> list[Row]:
    return [{"status": ERROR, "message": f"{type(error).__name__}: {error}"}]


def _identity(task: Task) -> Row:
    plain = {name: value for name, value in task.settings.items() if not isinstance(value, dict)}
    return {"task": task.compute.__name__} | plain


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
