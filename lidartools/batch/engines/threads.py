"""`ThreadEngine`: runs tasks on threads of this process."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor

from lidartools.runtime.parallel import Result, Task, default_threads, map_on


class ThreadEngine:
    """The `Engine` of one machine. Its threads run in parallel because kernels release the GIL."""

    remote = False

    def __init__(self, threads: int | None) -> None:
        self.threads = threads or default_threads()
        self.pool = ThreadPoolExecutor(self.threads)  # which starts threads only as they are needed

    def workers(self) -> int:
        return self.threads

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        max_pending: int,
        chunk_size: int = 1,
    ) -> Generator[Result, None, None]:
        if self.threads == 1:
            yield from map(function, tasks)
        else:
            yield from map_on(self.pool, function, tasks, max_pending)

    def close(self) -> None:
        self.pool.shutdown()
