"""Engines, which apply a function to many tasks at once, and know nothing of what it does."""

from collections.abc import Callable, Generator, Iterable
from typing import Protocol

from lidartools.batch.engines.threads import ThreadEngine
from lidartools.errors import LidarToolsError
from lidartools.runtime.parallel import Result, Task
from lidartools.settings import Settings


class EngineError(LidarToolsError):
    """The cluster can't be used, so there is no point in trying a further job."""


class Engine(Protocol):
    """A pool of workers, on which several threads may map at once."""

    remote: bool  # whether they are other processes, to which functions and tasks are pickled

    def workers(self) -> int:
        """How many tasks can run at once."""

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        max_pending: int,
        chunk_size: int = 1,
    ) -> Generator[Result, None, None]:
        """Each task's result, once and in order. Closing the generator stops the other tasks.

        Remote workers are sent `chunk_size` tasks at a time, as by `concurrent.futures`. About
        `max_pending` chunks at most are started ahead of the consumer, which bounds memory.
        """

    def close(self) -> None:
        """Let go of the workers."""


def start_engine(settings: Settings) -> Engine:
    """The Dask cluster that `settings.scheduler` names, or else this machine's threads."""
    if not settings.scheduler:
        return ThreadEngine(settings.threads)
    from lidartools.batch.engines.dask import DaskEngine

    return DaskEngine(settings.scheduler)
