"""Cover and plant area: what a pass keeps for them, and how that becomes pixels."""

import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lidartools._typing import Floats, Integers
from lidartools.batch.engines import Engine
from lidartools.batch.flight_run import FlightRun
from lidartools.batch.plan import RasterJob
from lidartools.batch.report import counted
from lidartools.batch.sinks import Sink
from lidartools.extraction.extractor import Extractor
from lidartools.foliage import gaps, ratio
from lidartools.foliage.pulses import PulseEnergies, energies_of, typical_energy
from lidartools.foliage.sums import SUM_PROPERTIES, bin_sums, count_layers, read_sums
from lidartools.properties.columns import Columns
from lidartools.properties.registry import Need
from lidartools.raster.binning import BinnedEchoes, window_over
from lidartools.raster.grid import Image, PixelGrid, Window
from lidartools.raster.io.writers import RasterProfile
from lidartools.raster.products import BANDED, Product
from lidartools.raster.tile_store import SpillStore, TileStore, extent_of
from lidartools.runtime.parallel import Result
from lidartools.terrain.model import Terrain

log = logging.getLogger(__name__)

NEEDS = Need.SIGNAL | Need.EDGES | Need.OUTGOING
RATIO_CELLS = "ratio"  # the name of the sink that the reflectance ratio is fitted from
_MAX_SUMS = 2**21  # of one window that are in memory at once
_Part = tuple[Window, TileStore]  # a window, and the part of a store that touches it


def extractor_for_foliage(extractor: Extractor, terrain: Terrain) -> Extractor:
    """The samples are summed, so only the echoes near the ground are worth a full fit."""
    finder = replace(extractor.finder, tables=extractor.finder.tables.for_last_groups())
    return replace(extractor, finder=finder, terrain=terrain)


def typical_energy_of(run: FlightRun) -> float:
    """The unit of a job's energies, from a sample of its first flight."""
    return typical_energy(run.extractor.columns(run.sample(), NEEDS)[0])


def foliage_sinks(
    job: RasterJob, products: Sequence[Product], terrain: Terrain, typical: float, spill: SpillStore
) -> dict[str, Sink]:
    """A sink for each thickness of layer that the products need, and one for the ratio's fit."""
    area = job.area
    layers = {_layer_of(job, product) for product in products} - {None} or {None}
    places = {_sink_name(layer): (layer, area.grid, area.window) for layer in layers}
    if job.settings.reflectance_ratio == "auto":
        cells = PixelGrid.north_up(ratio.CELL / terrain.scale.xy)
        places[RATIO_CELLS] = (
            None,
            cells,
            area.window and window_over(area.window, area.grid, cells),
        )
    return {
        name: Sink(functools.partial(_bin, terrain, typical, *place), SUM_PROPERTIES, NEEDS, spill)
        for name, place in sorted(places.items())
    }


def _layer_of(job: RasterJob, product: Product) -> float | None:
    return {"fhd": 1.0, "pavd": job.settings.layer}.get(product.property)


def _sink_name(layer: float | None) -> str:
    return f"layers of {layer}"


def _bin(
    terrain: Terrain,
    typical: float,
    layer: float | None,
    grid: PixelGrid,
    window: Window | None,
    block: Columns,
) -> BinnedEchoes:
    energies: PulseEnergies = block.shared(energies_of, terrain, typical)
    return bin_sums(energies, layer, grid, window)


@dataclass(frozen=True)
class Foliage:
    """The source of `cover`, `pai`, `fhd` and `pavd`."""

    reflectance_ratio: float
    ratio_source: str  # for people
    layer: float  # of `pavd`, in metres
    layer_counts: Mapping[str, int]  # by the name of their store
    capped_pixels: int  # whose PAI is only a lower bound

    @classmethod
    def of(cls, job: RasterJob, stores: Mapping[str, TileStore], engine: Engine) -> "Foliage":
        """Settle the reflectance ratio and the number of layers, from what the sinks have kept."""
        value, source = job.settings.reflectance_ratio, "given"
        if isinstance(value, str):
            fitted = ratio.fit_ratio(_by_window(_sums_of, stores[RATIO_CELLS], engine))
            value, source = (fitted, "fitted") if fitted else (ratio.USUAL_RATIO, "assumed")
        if source == "assumed":
            log.warning(
                "%s: cover varies too little to fit the ratio of the leaves' reflectance to the "
                "ground's, so %g is assumed; --reflectance-ratio sets it",
                job.title,
                value,
            )
        counts = {
            name: max(_by_window(_layers_of, store, engine), default=1)
            for name, store in stores.items()
            if name != RATIO_CELLS
        }
        tallies = _by_window(functools.partial(_tally, value), stores[min(counts)], engine)
        pixels, capped = sum(tallies, np.zeros(2, int)).tolist()
        log.info("%s: the reflectance ratio is %g (%s)", job.title, value, source)
        if capped:
            log.info(
                "%s: no light reached the ground in %s of %s (%.1f %%), whose PAI is capped at %g",
                *(
                    job.title,
                    f"{capped:,}",
                    counted(pixels, "pixel"),
                    100 * capped / pixels,
                    gaps.MAX_PAI,
                ),
            )
        return cls(value, source, job.settings.layer, counts, capped)

    def describe(self, product: Product, profile: RasterProfile) -> RasterProfile:
        """A product's profile, with the tags that say how it was made, and its bands."""
        tags = {
            "reflectance_ratio": repr(self.reflectance_ratio),
            "reflectance_ratio_source": self.ratio_source,
            "capped_pixels": str(self.capped_pixels),
        }
        count = self.layer_counts[_sink_name(self.layer)] if product.property == BANDED else 0
        bands = tuple(f"{k * self.layer:g}-{(k + 1) * self.layer:g} m" for k in range(count))
        return replace(profile, tags=profile.tags | tags, bands=bands)

    def tasks(
        self, stores: Mapping[str, TileStore], extent: Window
    ) -> Iterator[tuple[Window, dict[str, TileStore]]]:
        """Each window of the rasters that has pulses, with its part of each store."""
        for window, _ in stores[min(self.layer_counts)].windows(extent):
            yield window, {name: stores[name].touching(window) for name in self.layer_counts}

    def images(
        self, stores: Mapping[str, TileStore], window: Window, products: Sequence[Product]
    ) -> list[Image]:
        """Each product's image of the window."""
        names, images = [product.property for product in products], {}
        for name in names:
            bands = (self.layer_counts[_sink_name(self.layer)],) if name == BANDED else ()
            images[name] = np.full((*bands, window.height, window.width), np.nan, np.float32)
        for store, layers in self.layer_counts.items():
            for part in window.parts(int((_MAX_SUMS / layers) ** 0.5)):
                pixels, sums = read_sums(stores[store], part, layers)
                inner, (rows, columns) = part.relative_to(window), np.divmod(pixels, part.width)
                for name, values in self._values(names, store, sums):
                    images[name][..., inner.top + rows, inner.left + columns] = values
        return [images[name] for name in names]

    def _values(
        self, names: Sequence[str], store: str, sums: Floats
    ) -> Iterator[tuple[str, Floats]]:
        """The pixels of those products that this store's sums can give."""
        pai = gaps.plant_area_index(sums, self.reflectance_ratio)
        found = {"pai": pai, "cover": gaps.cover(pai)}
        fhd = "fhd" in names and store == _sink_name(1.0)
        pavd = "pavd" in names and store == _sink_name(self.layer)
        if fhd or pavd:
            areas = gaps.plant_area_by_layer(sums, self.reflectance_ratio)
            found |= {"fhd": gaps.height_diversity(areas) + 0 * pai} if fhd else {}
            found |= {"pavd": areas.T / self.layer} if pavd else {}
        return ((name, values) for name, values in found.items() if name in names)


def _by_window(
    function: Callable[[_Part], Result], store: TileStore, engine: Engine
) -> Iterator[Result]:
    """The function's result for each window of a store, from the workers."""
    if len(store.index):
        yield from engine.map(function, store.windows(extent_of(store.index)), 2 * engine.workers())


def _sums_of(part: _Part) -> Floats:
    window, store = part
    return read_sums(store, window, 0)[1]


def _layers_of(part: _Part) -> int:
    return count_layers(part[1])


def _tally(reflectance_ratio: float, part: _Part) -> Integers:
    """How many of a window's pixels have pulses, and how many of those have a capped PAI."""
    pai = gaps.plant_area_index(_sums_of(part), reflectance_ratio)
    return np.array([len(pai), np.sum(pai >= gaps.MAX_PAI)])
