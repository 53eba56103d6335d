"""`run_stage`: takes a job's flights through a stage, many at once but as if one at a time."""

import contextlib
import copy
import logging
from collections import deque
from collections.abc import Callable, Generator, Iterator

from lidartools.batch.engines import Engine, EngineError
from lidartools.batch.flight_run import FlightRun
from lidartools.batch.plan import RasterJob
from lidartools.batch.report import FAILED, InputReport, describe_error, recording
from lidartools.batch.sharing import EnginePart, share_of, size_of
from lidartools.errors import UsageError
from lidartools.raster.tile_store import ScratchError
from lidartools.runtime.lanes import side_by_side
from lidartools.runtime.progress import progress

log = logging.getLogger(__name__)

Action = Callable[[FlightRun, Engine], None]

_OPEN_FILES = 4  # of one flight: its own, and lists of the pulses that it shares


def run_stage(
    job: RasterJob, runs: list[FlightRun], stage: str, action: Action, engine: Engine
) -> list[FlightRun]:
    """Take each flight through a stage, and return the flights with which the job can go on."""
    waiting, salvage = deque(runs), job.settings.salvage
    with progress(len(runs), job.stem, "flights", shown=len(runs) > 1) as advance:
        while waiting:
            with contextlib.closing(_errors(job, list(waiting), stage, action, engine)) as errors:
                for error in errors:
                    run = waiting.popleft()
                    advance(1)
                    if not error:
                        continue
                    # Preparing is quick, so it goes on, and reports all the bad flights at once.
                    # After that, a failure ends the job. With --salvage, that of a tile leaves its
                    # shared pulses to the later tiles, which must start again.
                    if stage != "prepare" and (run.tile or not salvage):
                        errors.close()
                    run.report.fail(describe_error(run.change_error() or error, str(run.path)))
            if not salvage:
                break
    good = [run for run in runs if run.report.status != FAILED]
    if len(good) == len(runs) or salvage:
        return good
    if good:
        log.error("%s is not written, since an input failed; --salvage uses the rest", job.title)
    return []


def _errors(
    job: RasterJob, runs: list[FlightRun], stage: str, action: Action, engine: Engine
) -> Generator[Exception | None, None, None]:
    """Each flight's error, if it has one. Stopping early undoes the flights that ran ahead."""
    before: dict[int, InputReport] = {}  # by the flight's number

    def attempt(number: int, share: float) -> Exception | None:
        run = runs[number]
        before[number] = copy.deepcopy(run.report)
        try:
            with recording([run.report], stage):
                action(run, EnginePart(engine, share))
        except (UsageError, EngineError, ScratchError):  # these are no fault of the flight
            raise
        except Exception as error:
            return error
        finally:
            if len(job.flights) > 1:
                run.close()  # a mosaic may have more flights than a process may have files open
        return None

    turn = 0
    try:
        with contextlib.closing(side_by_side(attempt, _shares(job, runs, engine))) as errors:
            for error in errors:
                yield error
                turn += 1
    finally:
        for number, report in before.items():
            if number > turn:
                runs[number].undo(report)


def _shares(job: RasterJob, runs: list[FlightRun], engine: Engine) -> Iterator[tuple[int, float]]:
    """Each flight's number and share. A cluster may grow, so a share is found when it is due."""
    if len(runs) == 1:
        yield 0, 1.0
        return
    total = sum(sizes := [size_of(run.path, job.settings) for run in runs])
    for number, size in enumerate(sizes):
        yield number, share_of(size, total, engine, _OPEN_FILES)
