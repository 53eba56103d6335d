"""Makes one job's rasters, under temporary names.

These are its stages, whose names the report's timings use:

1. prepare: learn each flight from a sample of it, and refuse any that can't give the products.
2. map: find every flight's echoes, and bin them by tile into stores.
3. terrain: if any product needs it, make the terrain from the first and last echoes.
4. map_heights: if any statistic needs the echoes' heights or classes, find the echoes again.
5. map_foliage: for cover and plant area, sum the samples' energy by height, in a further pass.
6. reduce: read the stores back window by window, compute and compress the pixels, and write them.

On a cluster, the workers read the flights and keep the echoes in a shared scratch folder. Only the
tile index and the compressed blocks reach this process.
"""

import functools
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from lidartools.batch.alignment import align
from lidartools.batch.engines import Engine
from lidartools.batch.flight_run import FlightRun
from lidartools.batch.manifest import NO_ECHOES, UNAVAILABLE
from lidartools.batch.plan import RasterJob
from lidartools.batch.raster_metadata import profile_of
from lidartools.batch.report import InputReport, recording
from lidartools.batch.sinks import Sink, echo_sink
from lidartools.batch.stages import Action, run_stage
from lidartools.batch.workspace import Workspace
from lidartools.batch.writing import Source, Written, loading_writer, write_sources
from lidartools.errors import LidarToolsError
from lidartools.properties.registry import Need, find_property
from lidartools.raster.grid import Window, why_too_large
from lidartools.raster.io.writers import RasterProfile, why_no_bands
from lidartools.raster.products import BANDED, CLASS_RETURNS, FOLIAGE, SURFACES, Product
from lidartools.raster.reduce import reduce_window
from lidartools.raster.tile_store import SpillStore, TileStore, extent_of

if TYPE_CHECKING:
    from lidartools.terrain.model import Terrain

log = logging.getLogger(__name__)

ECHOES, SURVEY = "echoes", "survey"  # the names of two sinks


@dataclass
class JobResult:
    """What became of each product, by the final path of its raster."""

    files: dict[Path, Path] = field(default_factory=dict)  # the temporary file that holds it
    omitted: dict[Path, str] = field(default_factory=dict)  # the reason that it has no file
    filled_share: float = 1.0  # of the surveyed pixels


def make_rasters(
    job: RasterJob, runs: list[FlightRun], products: list[Product], engine: Engine, space: Workspace
) -> JobResult | None:
    """Write these products in the work folder. Returns None if a failed flight stops the job."""
    wanted = _properties_of(products)
    if not (
        runs := run_stage(job, runs, "prepare", lambda run, on: run.prepare(wanted, on), engine)
    ):
        return None
    align(job, runs, wanted + ("z",) * any(_needs_terrain(job, each) for each in products))
    unavailable = _unavailable(job, runs, products)
    omitted = {job.path_of(p): UNAVAILABLE for p in products if p.property in unavailable}
    if not (products := [product for product in products if product.property not in unavailable]):
        return JobResult(omitted=omitted)
    if (written := _Job(job, runs, products, engine, space).run()) is None:
        return None
    if not written.files:
        omitted |= dict.fromkeys(map(job.path_of, products), NO_ECHOES)
    return JobResult(written.files, omitted, written.filled_share)


def _properties_of(products: Iterable[Product]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(product.property for product in products if not product.named))


def _needs_terrain(job: RasterJob, product: Product) -> bool:
    if product.named or product.returns in CLASS_RETURNS or job.settings.denoise:
        return True
    return Need.TERRAIN in find_property(product.property).needs


class _Job:
    """The stages after `prepare`. Flights that fail are dropped from `runs` as they go."""

    def __init__(
        self,
        job: RasterJob,
        runs: list[FlightRun],
        products: list[Product],
        engine: Engine,
        space: Workspace,
    ) -> None:
        self.job, self.runs, self.engine, self.space = job, runs, engine, space
        self.statistics = [each for each in products if not each.named]
        self.surfaces = [each for each in products if each.property in SURFACES]
        self.foliage = [each for each in products if each.property in FOLIAGE]
        self.late = any(_needs_terrain(job, each) for each in self.statistics)
        self.with_terrain = self.late or len(self.statistics) < len(products)

    def run(self) -> Written | None:
        """The temporary file of each raster: none if there is no echo, or None on failure."""
        job, plan = self.job, None
        early = [] if self.late else self.statistics
        sinks = {
            ECHOES: echo_sink(_properties_of(early), job.area, self._spill() if early else None)
        }
        if self.with_terrain:
            from lidartools.batch.terrain_run import TerrainPlan  # only now, for a quick start

            with recording(self._reports(), "terrain"):
                plan = TerrainPlan.of(
                    job.title, self.runs[0].extractor.projection, job.settings.dtm, job.area
                )
            sinks[SURVEY] = plan.sink(self._spill())
        mosaic = self.runs

        def action(run: FlightRun, engine: Engine) -> None:
            run.bin_echoes(engine, sinks, self.space.scratch, mosaic, self.with_terrain)

        with loading_writer(job.settings):
            stores = self._pass("map", sinks, action)
        if not self.runs:
            return None
        if not len(stores[ECHOES].index):
            return Written({})
        extent = job.area.window or extent_of(stores[ECHOES].index)
        if reason := why_too_large(extent):
            raise LidarToolsError(f"{job.title}: {reason}")
        if plan:
            with recording(self._reports(), "terrain"):
                terrain = plan.make(stores[SURVEY], self.engine)
        if self.late:
            stores[ECHOES] = self._map_heights(terrain)
        sums = self._map_foliage(terrain) if self.foliage and self.runs else {}
        if not self.runs:
            return None
        with recording(self._reports(), "reduce"):
            sources = [self._statistics_source(stores[ECHOES], extent)]
            if self.surfaces:
                sources.append(self._surface_source(terrain, stores[SURVEY], extent))
            if self.foliage:
                sources.append(self._foliage_source(sums, extent))
            return write_sources(job, sources, extent, self.engine, self.space.work)

    def _reports(self) -> list[InputReport]:
        return [run.report for run in self.runs]

    def _spill(self) -> SpillStore:
        """A store with its share of the memory."""
        stores = bool(self.statistics) + self.with_terrain + bool(self.foliage)
        return SpillStore(self.space.scratch, max(int(self.job.settings.memory) // stores, 1))

    def _pass(self, stage: str, sinks: Mapping[str, Sink], action: Action) -> dict[str, TileStore]:
        """Take the flights through a pass, and return what each sink then holds."""
        self.runs = run_stage(self.job, self.runs, stage, action, self.engine)
        return {
            name: sink.store(part for run in self.runs for part in run.index_parts.pop(name))
            for name, sink in sinks.items()
        }

    def _map_heights(self, terrain: "Terrain") -> TileStore:
        sinks = {ECHOES: echo_sink(_properties_of(self.statistics), self.job.area, self._spill())}

        def action(run: FlightRun, engine: Engine) -> None:
            run.bin_again(engine, sinks, replace(run.extractor, terrain=terrain))

        return self._pass("map_heights", sinks, action)[ECHOES]

    def _map_foliage(self, terrain: "Terrain") -> dict[str, TileStore]:
        from lidartools.batch import foliage_run

        typical = foliage_run.typical_energy_of(self.runs[0])
        sinks = foliage_run.foliage_sinks(self.job, self.foliage, terrain, typical, self._spill())

        def action(run: FlightRun, engine: Engine) -> None:
            extractor = foliage_run.extractor_for_foliage(run.extractor, terrain)
            run.bin_again(engine, sinks, extractor)

        return self._pass("map_foliage", sinks, action)

    def _profiles(
        self, products: Iterable[Product], extent: Window
    ) -> dict[Product, RasterProfile]:
        return {each: profile_of(self.job, self.runs, extent, each) for each in products}

    def _statistics_source(self, store: TileStore, extent: Window) -> Source:
        return Source(self._profiles(self.statistics, extent), store.windows, reduce_window)

    def _surface_source(self, terrain: "Terrain", survey: TileStore, extent: Window) -> Source:
        from lidartools.batch.terrain_run import Surfaces

        surfaces = Surfaces(self.job.area.grid, terrain)
        return Source(
            self._profiles(self.surfaces, extent),
            functools.partial(surfaces.tasks, survey),
            surfaces.images,
        )

    def _foliage_source(self, stores: Mapping[str, TileStore], extent: Window) -> Source:
        from lidartools.batch.foliage_run import Foliage

        foliage = Foliage.of(self.job, stores, self.engine)
        for report in self._reports():
            report.reflectance_ratio = foliage.reflectance_ratio
            report.counts["capped_pixels"] = foliage.capped_pixels
        profiles = {
            each: foliage.describe(each, profile)
            for each, profile in self._profiles(self.foliage, extent).items()
        }
        return Source(profiles, functools.partial(foliage.tasks, stores), foliage.images)


def _unavailable(job: RasterJob, runs: list[FlightRun], products: Sequence[Product]) -> set[str]:
    """The optional properties that can't be given. The first flight that lacks one is warned of."""
    found = {name: (run, why) for run in reversed(runs) for name, why in run.unavailable.items()}
    if Product(BANDED) in products and (why := why_no_bands(job.settings.format)):
        found[BANDED] = runs[0], why
    for name, (run, why) in found.items():
        rasters = sum(product.property == name for product in products)
        text = f"{run.path}: {rasters} {name} rasters are left out: {why}"
        run.report.warnings.append(text)
        log.warning("%s", text)
    return set(found)
