"""`EchoRun`: passes over one flight that give its table of echoes, a block at a time."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from lidartools.batch.blocks import map_blocks
from lidartools.batch.cropping import table_within
from lidartools.batch.engines import Engine, EngineError, ThreadEngine, start_engine
from lidartools.batch.skipping import pulses_near, skipped, with_mapped_bounds
from lidartools.errors import FileError, UsageError
from lidartools.extraction.extractor import Counts, Extractor
from lidartools.flight import Flight
from lidartools.properties.registry import TABLE_COLUMNS, Need, find_property, needs_of
from lidartools.runtime.parallel import Result
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms

log = logging.getLogger(__name__)

Table = dict[str, NDArray[Any]]


def asked_properties(settings: Settings) -> tuple[str, ...]:
    """Those that the user named: any columns, and then any further properties.

    Raises `UsageError` for a name that is unknown, and for a column that is empty or repeated.
    """
    columns = _names_in(settings.columns)
    if "" in columns:
        raise UsageError(f"columns has an empty name, in {','.join(settings.columns)!r}")
    asked = [find_property(name).name for name in columns + _names_in(settings.properties)]
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise UsageError(f"columns names {repeated[0]!r} more than once")
    return tuple(dict.fromkeys(asked))


def _names_in(lists: Sequence[str]) -> list[str]:
    return [name.strip() for names in lists for name in names.split(",")]


class EchoRun:
    """Makes passes over one flight's echoes. `counts` are those of the latest pass."""

    def __init__(self, flight: Flight, settings: Settings, engine: Engine) -> None:
        self.asked = asked_properties(settings)
        if settings.bounds and not flight.header.positioned:
            raise FileError(flight.path, "has no positions, which --bounds needs")
        settings = with_mapped_bounds(settings, [flight.path])
        self.flight, self.settings, self.engine = flight, settings, engine
        self.extractor = _prepare(flight, settings)
        self.counts = Counts()
        ids = ["id"] if "id" in self.extractor.attributes else []
        usual = tuple(dict.fromkeys([*TABLE_COLUMNS, *self.asked, *ids]))
        self.columns = self.asked if settings.columns else usual
        self.needs_terrain = settings.denoise or Need.TERRAIN in needs_of(self.columns)
        projection = self.extractor.projection
        self.near = pulses_near(flight, projection, settings.bounds, self.needs_terrain)
        for name in self.asked:
            if reason := self.extractor.why_not(name):
                log.warning("%s: %s is empty, since %s", flight.path, name, reason)

    @classmethod
    @contextlib.contextmanager
    def of(cls, flight: Flight, settings: Settings, beside: Path | None) -> Iterator["EchoRun"]:
        """A run, with a terrain if it needs one. That is kept in `scratch`, or beside a path."""
        with contextlib.ExitStack() as stack:
            run = cls(flight, settings, stack.enter_context(contextlib.closing(_engine(settings))))
            if run.needs_terrain and flight.header.positioned:
                from lidartools.batch.terrain_run import terrain_of

                scratch = settings.scratch or (beside and beside.parent)
                making = terrain_of(flight, run.extractor, run.engine, scratch, run.near)
                run.extractor = replace(run.extractor, terrain=stack.enter_context(making))
            yield run

    @contextlib.contextmanager
    def blocks(
        self, convert: Callable[[Table], Result], columns: Sequence[str], show_progress: bool = True
    ) -> Iterator[Iterator[Result]]:
        """Each block's table, in order. `convert` is applied to it by the worker that made it."""

        def counted(result: Result, counts: Counts) -> Result:
            self.counts += counts
            return result

        self.counts = Counts()
        extract = functools.partial(_extract, self.extractor, columns, convert)
        with map_blocks(
            extract,
            self.flight,
            self.settings,
            self.engine,
            show_progress=show_progress,
            only=self.near,
        ) as results:
            yield (counted(result, counts) for result, counts in results)

    def warn_of_missing_echoes(self) -> int:
        """Warn of damaged pulses and of an empty table. Returns the number of those pulses."""
        flight, counts = self.flight, self.counts
        left_out = flight.header.lost_pulses + len(flight) - counts.pulses - skipped(self.near)
        if left_out:
            log.warning("%s: %s damaged pulses were left out", flight.path, f"{left_out:,}")
        if self.settings.bounds and not counts.echoes:
            log.warning("%s: no echo lies inside --bounds", flight.path)
        elif not counts.returning_pulses:
            log.warning(
                "%s: no pulse has a returning waveform, so there are no echoes", flight.path
            )
        elif not counts.echoes:
            log.warning("%s: nothing rises above the noise, so there are no echoes", flight.path)
        return left_out


def _engine(settings: Settings) -> Engine:
    """The settings' engine or, failing that, threads.

    Settings are often shared with `rasterize`, and may name a cluster that is not running now.
    """
    try:
        return start_engine(settings)
    except (EngineError, UsageError) as error:
        log.warning("%s; using this machine's threads instead", error)
        return ThreadEngine(settings.threads)


def _prepare(flight: Flight, settings: Settings) -> Extractor:
    """The flight's extractor. Longitudes are counted as the bounds count them, even past 180°."""
    extractor = Extractor.prepare(flight, settings)
    if not settings.bounds or extractor.projection.middle_longitude is None:
        return extractor
    west, _, east, _ = settings.bounds
    projection = replace(extractor.projection, middle_longitude=(west + east) / 2)
    return replace(extractor, projection=projection)


def _extract(
    extractor: Extractor, columns: Sequence[str], convert: Callable[[Table], Any], block: Waveforms
) -> tuple[Any, Counts]:
    if bounds := extractor.settings.bounds:
        table, counts = table_within(bounds, extractor, block, columns)
    else:
        table, counts = extractor.table(block, columns)
    return convert(table), counts
