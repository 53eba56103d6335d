"""`DaskEngine`: runs tasks on the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import json
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from lidartools import __version__
from lidartools.batch.engines import EngineError
from lidartools.errors import LidarToolsError, UsageError
from lidartools.runtime.lanes import raise_if_stopped
from lidartools.runtime.parallel import Result, Task
from lidartools.runtime.portable import keep_freed_memory

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 15  # how long to wait for a scheduler, which may be only just starting
_MAX_CHUNKS = 2**24  # of one map, beyond which they only lose their place in the queue
_POLL_SECONDS = 1  # how often to look for workers while a result is awaited
# The environment variable that says for how many seconds a cluster may have no workers.
_WAIT_VARIABLE, _DEFAULT_WAIT_SECONDS = "LIDARTOOLS_WORKER_WAIT", 600


class DaskEngine:
    """The `Engine` of a Dask scheduler, which is given by its address or its scheduler file.

    If a worker dies, Dask runs its tasks again elsewhere, so a task must be safe to run twice.
    """

    remote = True

    def __init__(self, scheduler: str) -> None:
        self.scheduler, self.wait_seconds = scheduler, _wait_seconds()
        self.had_workers = False
        self._maps = itertools.count()
        try:
            from distributed import Client, comm
        except ImportError:
            advice = "run pip install '.[cluster]' in your clone of lidartools"
            raise UsageError(f"--scheduler needs Dask: {advice}") from None
        address = _address_of(scheduler)
        try:
            comm.resolve_address(address)  # a Client with a malformed address would hang at exit
            self.client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise EngineError(f"{scheduler}: no Dask scheduler answers ({error})") from None

    def workers(self) -> int:
        """At least 1, since a cluster may start its workers only once there are tasks."""
        with self._explaining_errors():
            return max(1, self._threads())

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        max_pending: int,
        chunk_size: int = 1,
    ) -> Generator[Result, None, None]:
        pending: deque[Any] = deque()
        remaining = iter(tasks)
        try:
            with self._explaining_errors():
                # The results that are wanted first go first. An earlier map's all come before a
                # later one's, so that a worker seldom has to open a flight twice.
                priorities = itertools.count(-next(self._maps) * _MAX_CHUNKS, -1)
                while chunk := list(itertools.islice(remaining, chunk_size)):
                    # If these were arguments of `submit`, Dask would search them all for its keys.
                    call = functools.partial(_run_chunk, __version__, function, chunk)
                    pending.append(self.client.submit(call, pure=False, priority=next(priorities)))
                    if len(pending) > max_pending:
                        yield from self._next_result(pending)
                while pending:
                    yield from self._next_result(pending)
        finally:
            with contextlib.suppress(Exception):
                for future in pending:
                    future.release()

    def close(self) -> None:
        self.client.close()

    def _threads(self) -> int:
        threads = sum(self.client.nthreads().values())
        self.had_workers |= threads > 0
        return threads

    def _next_result(self, pending: deque[Any]) -> Any:
        """Wait for the oldest task. Dask itself would wait for ever if it had no workers."""
        future, timeout, deadline = pending[0], _POLL_SECONDS, None
        while True:
            raise_if_stopped()
            try:
                result = future.result(timeout=timeout)
            except TimeoutError:
                if future.status == "error":
                    future.result()  # raises the task's own error
                if future.status == "finished":
                    timeout *= 2  # there was too little time to fetch the result
            else:
                pending.popleft()
                return result
            if self._threads():
                deadline = None
            elif deadline is None:
                deadline = time.monotonic() + self.wait_seconds
                log.info("%s: waiting up to %g s for workers", self.scheduler, self.wait_seconds)
            elif time.monotonic() > deadline:
                raise EngineError(self._why_no_workers())

    def _why_no_workers(self) -> str:
        cause = (
            "all its workers have gone, as when their jobs reach their walltime, and no others came"
            if self.had_workers
            else "no workers came, as when their jobs are still queued or fail to start,"
        )
        advice = f"{_WAIT_VARIABLE} sets the seconds to wait"
        return f"{self.scheduler}: {cause} within {self.wait_seconds:g} s; {advice}"

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Turn the cluster's own failures into one-line errors. A task's errors pass through."""
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            cause = "one task's workers keep dying; they may need more memory"
            raise LidarToolsError(f"{self.scheduler}: {cause}") from None
        except (CancelledError, OSError, RuntimeError) as error:
            if self.client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise EngineError(f"{self.scheduler}: the scheduler was lost ({error!r})") from None


def _wait_seconds() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or _DEFAULT_WAIT_SECONDS
    with contextlib.suppress(ValueError):
        if (seconds := float(text)) >= 0:
            return seconds
    raise UsageError(f"{_WAIT_VARIABLE} must be a number of seconds, or inf, and not {text!r}")


def _address_of(scheduler: str) -> str:
    """The address itself, or the one in a scheduler file, which may take a while to appear."""
    if ":" in scheduler and not Path(scheduler).is_file():
        return scheduler
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            if address := json.loads(Path(scheduler).read_bytes())["address"]:
                return str(address)
        if time.monotonic() > deadline:
            raise EngineError(f"{scheduler}: is neither a scheduler file nor a host:port address")
        time.sleep(0.2)


def _run_chunk(version: str, function: Callable[[Task], Result], chunk: list[Task]) -> list[Result]:
    """What a worker runs. `version` is that of the process that sent the chunk."""
    keep_freed_memory()  # Dask starts its workers with the opposite setting
    if version != __version__:
        raise EngineError(f"a worker has lidartools {__version__}, but this run has {version}")
    return [function(task) for task in chunk]
