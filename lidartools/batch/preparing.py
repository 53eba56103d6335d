"""Learning a flight on a cluster's worker, since a client could learn only a few each second."""

import contextlib
import functools
import logging
from pathlib import Path

from lidartools import formats
from lidartools.batch.engines import Engine
from lidartools.batch.report import Report, keeping_warnings
from lidartools.extraction.extractor import Extractor
from lidartools.extraction.learnt import learnt_by, log_learnt
from lidartools.flight import Flight
from lidartools.runtime.lanes import in_a_lane
from lidartools.settings import Settings

log = logging.getLogger(__name__)


def prepare_on(engine: Engine, flight: Flight, settings: Settings) -> Extractor:
    """As `Extractor.prepare`, but on a remote worker if other flights are being prepared too."""
    # Workers have their own current folders, and rasters name the response as the user gave it.
    portable = not settings.response or Path(settings.response).is_absolute()
    if engine.remote and in_a_lane() and portable:
        path = flight.path.absolute()
        (result,) = engine.map(functools.partial(_prepare, settings), [path], 1)
        if result:
            extractor, warnings = result
            log_learnt(flight.path, learnt_by(extractor.finder, flight.header.samplings))
            for text in warnings:
                log.warning("%s", text.replace(str(path), str(flight.path)))
            return extractor
    return Extractor.prepare(flight, settings)


def _prepare(settings: Settings, path: Path) -> tuple[Extractor, list[str]] | None:
    """What a worker runs. None leaves the flight to the client, which then gives any error."""
    if log.isEnabledFor(logging.WARNING):
        with (
            contextlib.suppress(Exception),
            keeping_warnings([heard := Report()]),
            formats.reopen(path, settings) as flight,
        ):
            return Extractor.prepare(flight, settings), heard.warnings
    return None
