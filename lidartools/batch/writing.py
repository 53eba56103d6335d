"""The last stage of a job, in which stores become pixels and are written, window by window.

The workers reduce each window, and compress it if it is for a GeoTIFF. This process only appends.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lidartools.batch.engines import Engine
from lidartools.batch.plan import RasterJob
from lidartools.raster.fill import Fill
from lidartools.raster.grid import Image, Window
from lidartools.raster.io.fanout import Target, WindowImages, write_rasters
from lidartools.raster.io.tiff_blocks import compress_blocks
from lidartools.raster.io.writers import WRITERS, RasterProfile
from lidartools.raster.products import Product
from lidartools.raster.tile_store import WINDOW_SIDE
from lidartools.runtime.parallel import default_threads
from lidartools.runtime.progress import progress
from lidartools.settings import Settings

# One pass over the store writes at most this many rasters, which bounds the open files, the
# writers' threads and memory. It is the number that `-p paper` makes of each property.
MAX_OPEN_RASTERS = 18
# Fewer are written at once if they are huge. GDAL keeps 16 bytes of index for each window of a
# raster that it makes, even an empty one, and this limit keeps that to 32 MB.
MAX_OPEN_PIXELS = 2**21 * WINDOW_SIDE**2
# A remote worker is sent enough windows to make this many images, which take 6 MB.
_CHUNK_IMAGES = 12
# A plugin's writer may be slower than the workers, so running far ahead would only use memory.
_MAX_PENDING_FOR_PLUGINS = 16


class Source(NamedTuple):
    """Rasters that are made together, from the same stores."""

    profiles: dict[Product, RasterProfile]
    tasks: Callable[
        [Window], Iterable[tuple[Window, Any]]
    ]  # for an extent: windows, and their data
    images: Callable[[Any, Window, Sequence[Product]], list[Image]]  # what a worker runs on each


class Written(NamedTuple):
    """Rasters that have been written."""

    files: dict[Path, Path]  # the temporary file for each final path
    filled_share: float = 1.0  # of the surveyed pixels, by the sparsest source


@contextlib.contextmanager
def loading_writer(settings: Settings) -> Iterator[None]:
    """Load GDAL during the block, so that the workers needn't all wait for it afterwards."""
    with ThreadPoolExecutor(1) as loader:
        if settings.format in WRITERS.built_in and settings.threads != 1:
            loader.submit(WRITERS.load, settings.format)  # an error comes again where it is used
        yield


def write_sources(
    job: RasterJob, sources: Sequence[Source], extent: Window, engine: Engine, work: Path
) -> Written:
    """Write the rasters in the work folder."""
    kind, threads = WRITERS.load(job.settings.format), job.settings.threads or default_threads()
    if job.settings.format == "cog":  # GDAL makes its overviews, on this machine's threads
        kind = functools.partial(kind, threads=threads)
    max_pending = 2 * engine.workers()
    if compressing := job.settings.format in WRITERS.built_in:
        threads = min(threads, 2)  # they only wait for the disk
    else:
        max_pending = min(max_pending, _MAX_PENDING_FOR_PLUGINS)
    at_once = max(1, min(MAX_OPEN_RASTERS, MAX_OPEN_PIXELS // (extent.width * extent.height)))
    passes = [
        (source, sorted(source.profiles)[start : start + at_once])
        for source in sources
        for start in range(0, len(source.profiles), at_once)
    ]
    files: dict[Path, Path] = {}
    shares: dict[int, float] = {}  # for each source, by its fullest pass
    with progress(extent.height * len(passes), job.stem, "rows") as advance:
        for source, products in passes:
            targets = [
                Target(job.path_of(product), work / f"{i}.part", source.profiles[product])
                for i, product in enumerate(products, len(files))
            ]
            files |= {target.final: target.partial for target in targets}
            types = [(target.profile.dtype, target.profile.nodata) for target in targets]
            step = functools.partial(
                _reduce_step, source.images, products, types, compressing, extent
            )
            images = sum(len(target.profile.bands) or 1 for target in targets)
            results = engine.map(
                step, source.tasks(extent), max_pending, max(1, _CHUNK_IMAGES // images)
            )
            fill = Fill()
            with contextlib.closing(results):
                write_rasters(kind, targets, _counting(results, advance, fill), threads)
            shares[id(source)] = max(fill.share, shares.get(id(source), 0))
    return Written(files, min(shares.values(), default=1.0))


def _reduce_step(
    reduce: Callable[[Any, Window, Sequence[Product]], list[Image]],
    products: Sequence[Product],
    types: Sequence[tuple[str, float]],
    compressing: bool,
    extent: Window,
    task: tuple[Window, Any],
) -> tuple[WindowImages, Fill]:
    """What a worker runs on each window. `types` has each raster's dtype and nodata."""
    window, data = task
    images, fill = reduce(data, window, products), Fill()
    fill.add(images)
    stored: list[Any] = []
    for image, (dtype, nodata) in zip(images, types, strict=True):
        with np.errstate(over="ignore"):
            pixels = image.astype(dtype)
        if not math.isnan(nodata):
            pixels[np.isnan(pixels)] = nodata
        stored.append(compress_blocks(pixels, nodata) if compressing else pixels)
    return (window.relative_to(extent), stored), fill


def _counting(
    results: Iterable[tuple[WindowImages, Fill]], advance: Callable[[int], object], fill: Fill
) -> Iterator[WindowImages]:
    """Pass the windows on, add up their fill, and advance a progress bar by their rows."""
    reached = 0
    for (window, images), part in results:
        fill.merge(part)
        yield window, images
        advance(window.bottom - reached)
        reached = window.bottom
