"""One job of a run: it is skipped, left to another run, or made and published."""

import functools
import logging
import time
from collections.abc import Callable
from dataclasses import astuple

from lidartools.batch.engines import Engine
from lidartools.batch.manifest import Finished, Manifest
from lidartools.batch.plan import RasterJob, Stamp, digest
from lidartools.batch.report import BUSY, DONE, FAILED, SKIPPED, InputReport, counted, summary
from lidartools.batch.workspace import Workspace, claim
from lidartools.errors import FileError
from lidartools.extraction.learnt import log_learnt
from lidartools.raster.products import Product
from lidartools.runtime.parallel import ordered_map
from lidartools.runtime.redo import Overtaken, until_done

log = logging.getLogger(__name__)


def run_job(job: RasterJob, reports: list[InputReport], engine: Callable[[], Engine]) -> int:
    """Do a job if it needs doing, and return the number of rasters written."""
    return until_done(functools.partial(_attempt, job, reports, engine), job.title)


def _attempt(
    job: RasterJob, reports: list[InputReport], engine: Callable[[], Engine], attempt: int
) -> int:
    for each in reports:
        each.reset()
    fingerprint, manifest = job.fingerprint(job.stamps()), Manifest(job)
    if manifest.stale_products(fingerprint):
        products = sorted(map(astuple, job.request.products))
        task = digest([fingerprint, products, job.settings.overwrite])
        with claim(job.folder, job.stem, task, job.settings.scratch, attempt) as space:
            if space is None:
                log.info("%s: another run is making its rasters", job.title)
                for each in reports:
                    each.status = BUSY
                return 0
            # Look again, since another run may have done the work while we waited for the lock.
            stamps, manifest = job.stamps(), Manifest(job)
            if stale := manifest.stale_products(fingerprint := job.fingerprint(stamps)):
                _check_replaceable(manifest, stale)
                return _make(job, stale, stamps, reports, engine, space)
    manifest.recall(fingerprint, reports)
    _log_skipped(job, reports)
    _conclude(job, reports, SKIPPED)
    return 0


def _check_replaceable(manifest: Manifest, products: list[Product]) -> None:
    """Refuse before the work, and not after it, if a file that is not ours is in the way."""
    try:
        for product in products:
            manifest.check_replaceable(manifest.job.path_of(product))
    except FileError as error:
        if Manifest(manifest.job).entries != manifest.entries:  # another run has just published
            raise Overtaken(str(error)) from None
        raise


def _make(
    job: RasterJob,
    products: list[Product],
    stamps: list[Stamp],
    reports: list[InputReport],
    engine: Callable[[], Engine],
    space: Workspace,
) -> int:
    """Make and publish these products. Returns the number of rasters."""
    from lidartools.batch.flight_run import FlightRun
    from lidartools.batch.pipeline import make_rasters
    from lidartools.raster.fill import advice

    started = time.monotonic()
    runs = [FlightRun(job, *each) for each in zip(job.flights, stamps, reports, strict=True)]
    try:
        result = make_rasters(job, runs, products, engine(), space)
    finally:
        for each in runs:
            each.close()
    if result is None:
        return 0
    used = [each for each in runs if each.report.status != FAILED]
    for each in used:
        if not job.settings.salvage and (error := each.change_error()):
            raise error
    # The fingerprint covers only the flights that were used, so a later run tries the others again.
    fingerprint = job.fingerprint([each.stamp for each in used])
    finish = functools.partial(Finished.of, fingerprint=fingerprint)  # which reads the whole file
    finished = ordered_map(finish, result.files.values(), job.settings.threads)
    made = dict(zip(result.files, finished, strict=True))
    with space.publishing():
        manifest = Manifest(job)
        if not set(manifest.stale_products(job.fingerprint(stamps))) <= set(products):
            raise Overtaken("rasters that were up to date have been replaced")
        manifest.remember(fingerprint, [each.report for each in used])
        manifest.publish(fingerprint, made, result.omitted, space.work)
    _conclude(job, [each.report for each in used], DONE)
    totals = summary(reports, len(made), time.monotonic() - started)
    # With --like, the pixels are those of another raster, and not a matter of choice.
    hint = "" if job.settings.like else advice(result.filled_share, job.area.grid.pixel_size)
    log.info("%s: %s%s", job.title, totals, hint and f"; {hint}")
    return len(made)


def _log_skipped(job: RasterJob, reports: list[InputReport]) -> None:
    """Old warnings are not logged as warnings again, or cron would mail them every hour."""
    for each in reports:
        log_learnt(each.input, each.learnt)
    warnings = dict.fromkeys(text for each in reports for text in each.warnings)
    aside = f", and made with {counted(len(warnings), 'warning')} (-v shows which)"
    log.info("%s: up to date%s", job.title, aside if warnings else "")
    for text in warnings:
        log.debug("%s", text)


def _conclude(job: RasterJob, reports: list[InputReport], status: str) -> None:
    outputs = [str(path) for path in map(job.path_of, job.request.products) if path.exists()]
    for each in reports:
        each.status, each.outputs = status, outputs
