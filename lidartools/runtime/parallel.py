"""Running tasks on several threads.

The compiled kernels release Python's global interpreter lock, so ordinary threads run them in
parallel, and numba's own threading layers are not needed.
"""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from lidartools.runtime.lanes import raise_if_stopped
from lidartools.runtime.portable import usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")


def default_threads() -> int:
    """One thread for each core that both the operating system and SLURM let this process use."""
    cores, slurm = usable_cores(), os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(cores, int(slurm))) if slurm.isdecimal() else cores


def ordered_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], threads: int | None = None
) -> Iterator[Result]:
    """Like `map`, but on a pool of threads. Results come in the order of their tasks.

    Only two tasks for each thread are started ahead of the caller. That keeps the threads busy,
    while the memory that waiting results take does not grow with the number of tasks.
    """
    threads = threads or default_threads()
    if threads == 1:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from map_on(pool, function, tasks, 2 * threads)


def map_on(
    pool: Executor, function: Callable[[Task], Result], tasks: Iterable[Task], max_pending: int
) -> Generator[Result, None, None]:
    """`ordered_map` on a pool that others may use too. Once it ends, none of its tasks runs."""

    def run(task: Task) -> Result:
        raise_if_stopped()
        return function(task)

    pending: deque[Future[Result]] = deque()

    def oldest_result() -> Result:
        result = pending[0].result()  # it stays pending, in case Ctrl-C comes during the wait
        pending.popleft()
        return result

    try:
        for task in tasks:
            # The caller's context says whose messages the task's are.
            pending.append(pool.submit(contextvars.copy_context().run, run, task))
            if len(pending) > max_pending:
                yield oldest_result()
        while pending:
            yield oldest_result()
    finally:
        wait([future for future in pending if not future.cancel()])
