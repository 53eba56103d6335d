"""How flights share the workers: a long one has them all, and short ones run side by side."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from pathlib import Path

from lidartools import formats
from lidartools.batch.engines import Engine
from lidartools.runtime.lanes import MAX_LANES
from lidartools.runtime.parallel import Result, Task
from lidartools.runtime.portable import open_file_limit
from lidartools.settings import Settings

# So much of a flight's files keeps a worker busy for several times as long as the flight takes to
# start and finish. It also bounds what open flights hold in memory, such as a LAS file's points.
_BYTES_PER_WORKER = 32 * 2**20


def size_of(flight: Path, settings: Settings) -> int:
    """The bytes of a flight's files. If they can't be found, the flight's own run says why."""
    with contextlib.suppress(Exception):
        return sum(file.stat().st_size for file in formats.flight_files(flight, settings))
    return 0


def share_of(size: int, total: int, engine: Engine, open_files: int) -> float:
    """The share of the workers for a flight of this size, among flights of this total size.

    `open_files` is the most that it needs at once. Half of the limit is left for other uses.
    """
    workers = engine.workers()
    # One flight more than there are workers makes up for those that are waiting for the disk.
    spare = engine.remote or workers > 1
    most = max(1, min(workers + spare, MAX_LANES, open_file_limit() // (2 * open_files)))
    return min(1.0, max(1 / most, size / max(1, min(total, workers * _BYTES_PER_WORKER))))


@dataclass
class EnginePart:
    """An engine that claims only a share of its workers, so that fewer tasks are cut and queued."""

    engine: Engine
    share: float

    def __post_init__(self) -> None:
        self.remote = self.engine.remote

    def workers(self) -> int:
        return math.ceil(self.share * self.engine.workers())

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        max_pending: int,
        chunk_size: int = 1,
    ) -> Generator[Result, None, None]:
        return self.engine.map(function, tasks, max_pending, chunk_size)

    def close(self) -> None:
        """The whole engine is closed by its owner."""
