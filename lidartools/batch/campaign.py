"""A whole run of `rasterize`, which may have many jobs.

If one job fails, the others go on. Nothing loads numba or GDAL until a job has to be done, so a run
that finds everything up to date is quick.
"""

import logging
import os
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from lidartools import formats
from lidartools.batch import report as reporting
from lidartools.batch.engines import Engine, EngineError, start_engine
from lidartools.batch.inputs import find_flights
from lidartools.batch.job_run import run_job
from lidartools.batch.plan import ProductRequest, RasterJob, plan
from lidartools.batch.report import FAILED, InputReport, Report
from lidartools.batch.sharing import EnginePart, share_of, size_of
from lidartools.batch.skipping import with_mapped_bounds
from lidartools.batch.workspace import sweep
from lidartools.errors import FileError, UsageError
from lidartools.formats.overwriting import check_replaceable
from lidartools.raster.area import Area
from lidartools.runtime.files import StrPath, blame, refuse_to_overwrite
from lidartools.runtime.lanes import side_by_side
from lidartools.runtime.redo import until_done
from lidartools.settings import Settings

log = logging.getLogger(__name__)

_OPEN_FILES = 24  # of one job: its flight, its lock and the rasters that it writes at once


def run(
    inputs: Iterable[StrPath], output: StrPath, settings: Settings, request: ProductRequest
) -> Report:
    """Make the requested rasters from each input, in the output folder."""
    started, folder = time.monotonic(), Path(output)
    report = Report()
    with reporting.keeping_warnings([report]):
        if not (inputs := list(inputs)):
            log.warning("the list of inputs is empty")
        flights, errors = find_flights(inputs)
        settings = with_mapped_bounds(settings, flights)
        area = Area.of(settings)
    jobs = plan(flights, folder, request, area, settings)
    if settings.report:
        _check_report_path(Path(settings.report), flights, settings)
    entries = {flight: InputReport(str(flight)) for flight in flights}
    report.inputs = [*entries.values(), *(InputReport(error.path) for error in errors)]
    try:
        for entry, error in zip(report.inputs[len(entries) :], errors, strict=True):
            entry.fail(error)
        if errors and settings.mosaic and not settings.salvage:
            log.error("mosaic %s is not written, since an input failed", settings.mosaic)
            jobs = []
        _run_jobs(jobs, entries, report)
    finally:
        report.seconds = round(time.monotonic() - started, 3)
        if path := settings.report:
            until_done(lambda _: reporting.write_report(report, path), path)
    reporting.log_totals(report)
    return report


def _check_report_path(path: Path, flights: Sequence[Path], settings: Settings) -> None:
    """Find out now, and not after a night's work, if the report can't be written."""
    for flight in flights:
        refuse_to_overwrite(path, *formats.flight_files(flight, settings))
    if path.suffix.lower() != ".json" and (path.suffix or path.exists()):
        raise UsageError(f"{path}: the report's name must end in .json")
    check_replaceable(path, settings.overwrite)
    _make_folder(path.parent)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise FileError(path, "can't be written")


def _make_folder(folder: Path) -> None:
    with blame(folder):
        if folder.exists() and not folder.is_dir():
            raise FileError(folder, "is not a folder")
        folder.mkdir(parents=True, exist_ok=True)


def _run_jobs(jobs: Sequence[RasterJob], entries: dict[Path, InputReport], report: Report) -> None:
    if not jobs:
        return
    _make_folder(jobs[0].folder)
    sweep(jobs[0].folder)
    engines: list[Engine] = []  # the one that the first job to need it starts, and the rest share
    written: list[int] = []

    def do(job: RasterJob, share: float) -> None:
        def engine() -> Engine:
            if not engines:
                engines.append(start_engine(job.settings))
            return EnginePart(engines[0], share)

        reports = [entries[flight] for flight in job.flights]
        settings = replace(job.settings, memory=max(1, int(share * int(job.settings.memory))))
        try:
            with reporting.timing(reports, "total"):
                written.append(run_job(replace(job, settings=settings), reports, engine))
        except Exception as error:
            message = reporting.describe_error(error, job.title)
            for each in reports:
                each.status, each.error = FAILED, each.error or message
            if isinstance(error, UsageError | EngineError):
                raise
            log.error("%s", message)

    try:
        with reporting.keeping_warnings([]):  # one handler, for all the jobs
            list(side_by_side(do, _shares(jobs, engines), keep_messages=True))
    finally:
        report.rasters_written = sum(written)
        for each in engines:
            each.close()


def _shares(jobs: Sequence[RasterJob], engines: list[Engine]) -> Iterator[tuple[RasterJob, float]]:
    """Each job, with its share of the workers. Until those have been started, jobs run alone."""
    waiting = deque(jobs)
    while waiting and not engines:
        yield waiting.popleft(), 1.0
    total = sum(sizes := [size_of(job.flights[0], job.settings) for job in waiting])
    for job, size in zip(waiting, sizes, strict=True):
        yield job, share_of(size, total, engines[0], _OPEN_FILES)
