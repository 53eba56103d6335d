"""One flight's part in a job: it is checked, and its echoes are found and binned."""

import contextlib
import functools
import logging
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from lidartools import formats
from lidartools._typing import Bytes, Mask
from lidartools.batch.blocks import map_blocks
from lidartools.batch.engines import Engine
from lidartools.batch.plan import RasterJob, Stamp
from lidartools.batch.preparing import prepare_on
from lidartools.batch.report import FAILED, InputReport, counted
from lidartools.batch.shared_pulses import BlockMap, Tile, without_repeats
from lidartools.batch.sinks import Sink, needs_of_all
from lidartools.batch.skipping import pulses_near, skipped
from lidartools.errors import FileError
from lidartools.extraction.extractor import Counts, Extractor, learning_sample
from lidartools.extraction.learnt import learnt_by
from lidartools.flight import Flight
from lidartools.orbit import is_spaceborne
from lidartools.properties.registry import Need
from lidartools.raster.binning import TileIndex
from lidartools.raster.grid import Window, why_too_large
from lidartools.raster.tile_store import extent_of
from lidartools.runtime.parallel import default_threads
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms

log = logging.getLogger(__name__)

# No flight line has so long a stretch without an echo, so a wider gap is the mark of a pulse with
# wrong coordinates. It is in the output's units, which are metres or feet.
MAX_GAP = 100_000
# A full block of pulses takes about 80 MB while it is fitted. If there are more threads than this
# and than there are cores, they take smaller blocks, so that memory stops growing. A thread with a
# core of its own keeps full blocks, since smaller ones hold the GIL for more of their time.
_MAX_FULL_BLOCKS = 8
# Blocks are not halved below this many pulses to occupy idle workers, as each has a fixed cost.
_MIN_BLOCK_PULSES = 4096
# A task costs Dask's scheduler and client a few milliseconds, so each should last much longer.
_CHUNK_PULSES = 2**18

_NO_POSITIONS = (
    "has no positions, so it can't be rasterized; `lidartools echoes` reads waveforms as text, "
    "and a list of flights goes after `lidartools rasterize --inputs-from`"
)


@dataclass
class FlightRun:
    """One of a job's flights, and what has been learnt and made from it so far."""

    job: RasterJob
    path: Path
    stamp: Stamp  # taken when the job began
    report: InputReport
    extractor: Extractor = field(init=False)
    tags: dict[str, str] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)  # optional property: why not
    # For each sink of the latest pass, a part of its index for each block that it got records from.
    index_parts: dict[str, list[TileIndex]] = field(default_factory=dict)
    tile: Tile | None = None  # if it may share pulses with the mosaic's other flights
    _repeats: Bytes | None = None  # a bit for each pulse that another tile has given
    _near: Mask | None = None  # the pulses that matter in the job's area, if not all do
    _flight: Flight | None = None

    def prepare(self, properties: Sequence[str], engine: Engine) -> None:
        """Learn the flight from a sample. Raises `FileError` if it can't give these properties."""
        flight = self._open(formats.open)
        if not flight.header.positioned:
            raise FileError(self.path, _NO_POSITIONS)
        self.tags = flight.header.tags
        self.tile = Tile.of(flight.header)
        self.extractor = prepare_on(engine, flight, self.job.area.applied_to(self.job.settings))
        self.report.learnt = learnt_by(self.extractor.finder, flight.header.samplings)
        for name in properties:
            if reason := self.extractor.why_not(name):
                if name not in self.job.request.optional:
                    raise FileError(self.path, f"can't give {name}: {reason}")
                self.unavailable[name] = reason

    def bin_echoes(
        self,
        engine: Engine,
        sinks: Mapping[str, Sink],
        scratch: Path,
        mosaic: Sequence["FlightRun"],
        for_terrain: bool = False,
    ) -> None:
        """Find the flight's echoes, and put them in the sinks. The first is by the output's pixels.

        Pulses are passed over if another flight of the `mosaic` has already given their echoes.
        """
        flight = self._open()
        projection, bounds = self.extractor.projection, self.job.area.bounds
        self._near = pulses_near(flight, projection, bounds, for_terrain)
        if for_terrain:
            warn_of_sparse_terrain(flight)
        if self.tile:
            tiles = [run.tile for run in mosaic if run.tile and run.report.status != FAILED]
            self._repeats = self.tile.find_repeats(flight, tiles, self._block_map(engine), scratch)
        counts, unplaced, extent = Counts(), 0, None
        with contextlib.closing(self._fill(engine, sinks, self.extractor)) as results:
            for index, block_counts, block_unplaced in results:
                counts, unplaced = counts + block_counts, unplaced + block_unplaced
                if len(index):
                    extent = self.job.area.window or self._widened(extent, index)
        repeated = 0 if self._repeats is None else int(np.bitwise_count(self._repeats).sum())
        left_out = len(flight) + flight.header.lost_pulses - counts.pulses - repeated
        left_out -= skipped(self._near)
        self.report.counts.update(
            asdict(counts),
            pulses_left_out=left_out,
            pulses_withheld=flight.header.withheld_pulses,
            pulses_repeated=repeated,
        )
        if repeated:
            log.info(
                "%s: %s already counted in another tile", self.path, counted(repeated, "pulse")
            )
        self._warn(left_out, unplaced)
        if not (extent or repeated):
            self._warn_of_no_echoes(counts)

    def bin_again(self, engine: Engine, sinks: Mapping[str, Sink], extractor: Extractor) -> None:
        """Put the same pulses in other sinks, by way of an extractor that has the terrain."""
        for _ in self._fill(engine, sinks, extractor):
            pass

    def undo(self, report: InputReport) -> None:
        """Forget a stage that was taken ahead of its turn. `report` is a copy from before it."""
        vars(self.report).update(vars(report))
        self.tile = self.tile and Tile(self.tile.box)

    def sample(self) -> Waveforms:
        """The pulses that the flight was learnt from."""
        return learning_sample(self._open())

    def _block_map(self, engine: Engine, needs: Need = Need.NOTHING) -> BlockMap:
        flight, settings = self._open(), self.job.settings
        size = _block_size(flight, engine, settings)
        if Need.SIGNAL in needs:  # what is derived from each sample takes several times the memory
            size = max(size // 4, min(size, _MIN_BLOCK_PULSES))
        settings = replace(settings, block_size=settings.block_size or size)
        return functools.partial(
            map_blocks,
            flight=flight,
            settings=settings,
            engine=engine,
            chunk_pulses=_CHUNK_PULSES,
            only=self._near,
        )

    def _fill(
        self, engine: Engine, sinks: Mapping[str, Sink], extractor: Extractor
    ) -> Generator[tuple[TileIndex, Counts, int], None, None]:
        """Make one pass, and keep the indices. Yields each block's first, with its counts."""
        self.index_parts = {name: [] for name in sinks}
        step = functools.partial(bin_block, extractor, list(sinks.values()), self._repeats)
        with self._block_map(engine, needs_of_all(sinks.values()))(step) as results:
            for indices, counts, unplaced in results:
                for parts, index in zip(self.index_parts.values(), indices, strict=True):
                    parts += [index] if len(index) else []
                yield indices[0], counts, unplaced
        if error := self.change_error():
            raise error

    def change_error(self) -> FileError | None:
        """An error if the flight's files have changed since the job began, and otherwise None."""
        if self.job.stamp(self.path) == self.stamp:
            return None
        return FileError(self.path, "changed while it was read; run again once it is all there")

    def close(self) -> None:
        """Close the flight's files. They are opened again if they are needed."""
        if self._flight is not None:
            self._flight.close()
            self._flight = None

    def _open(self, opener: Callable[[Path, Settings], Flight] = formats.reopen) -> Flight:
        if self._flight is None:
            # Text is refused unread, as a complaint about its columns would only mislead.
            if formats.is_text(self.path) and self.path.is_file():
                raise FileError(self.path, _NO_POSITIONS)
            self._flight = opener(self.path, self.job.settings)
        return self._flight

    def _widened(self, before: Window | None, index: TileIndex) -> Window:
        """The extent so far, widened to hold one more block's echoes.

        An extent that can't be right is refused here, without waiting for the rest of the flight.
        """
        extent = before.union(extent_of(index)) if before else extent_of(index)
        size = self.job.area.grid.pixel_size
        # A whole orbit, for which the user has chosen a system, has such gaps over seas and clouds.
        orbit = self.extractor.settings.to_crs and is_spaceborne(self._open().header.samplings)
        if max(extent.width, extent.height) * size > MAX_GAP and not orbit:
            boxes = [Window(*edges) for edges in index[list(Window._fields)].tolist()]
            boxes += [before] if before else []
            across = _widest_gap((box.left, box.right) for box in boxes)
            gap = max(across, _widest_gap((box.top, box.bottom) for box in boxes)) * size
            if gap > MAX_GAP:
                raise FileError(
                    self.path,
                    f"some echoes lie {gap:,.0f} map units from the rest, as a stray pulse's do; "
                    "choose the area with --bounds W S E N",
                )
        if reason := why_too_large(extent):
            raise FileError(self.path, reason)
        return extent

    def _warn(self, left_out: int, unplaced: int) -> None:
        """Warn of anything that was left out."""
        if left_out:
            log.warning("%s: %s left out", self.path, counted(left_out, "damaged pulse"))
        if unplaced:
            log.warning("%s: %s with no position left out", self.path, counted(unplaced, "echo"))

    def _warn_of_no_echoes(self, counts: Counts) -> None:
        settings = self.job.settings
        outside = f"no echo lies inside {'--like' if settings.like else '--bounds'}"
        if not counts.pulses:
            cause = outside if skipped(self._near) else "has no pulses"
        elif not counts.returning_pulses:
            cause = "no pulse has a returning waveform"
        elif not counts.echoes:
            cause = "nothing rises above the noise, and no echoes were found"
        else:
            cause = outside
        result = "it adds nothing to the mosaic" if settings.mosaic else "there is no raster"
        log.warning("%s: %s, so %s", self.path, cause, result)


def warn_of_sparse_terrain(flight: Flight) -> None:
    """Warn if a flight's footprints are too wide and far apart for what rests on a terrain."""
    if is_spaceborne(flight.header.samplings):
        log.warning(
            "%s: terrain, canopy and cover are meant for airborne surveys; from GEDI's shots, "
            "heights and cover come out too low, so use rh98:last:mean and elevation:last:mean",
            flight.path,
        )


def bin_block(
    extractor: Extractor, sinks: Sequence[Sink], repeats: Bytes | None, block: Waveforms
) -> tuple[list[TileIndex], Counts, int]:
    """The map step, which a worker runs: find one block's echoes and put them in the sinks.

    Only their indices come back, with their counts and the number that had no position.
    """
    if repeats is not None:
        block = without_repeats(block, repeats)
    columns, counts = extractor.columns(block, needs_of_all(sinks))
    indices, unplaced = zip(*(sink.put(columns) for sink in sinks), strict=True)
    return list(indices), counts, unplaced[0]


def _block_size(flight: Flight, engine: Engine, settings: Settings) -> int:
    """The reader's own block size, halved until each worker has four blocks and memory allows."""
    size, workers = flight.block_pulses, engine.workers()
    while size >= 2 * _MIN_BLOCK_PULSES and 4 * workers * size > len(flight):
        size //= 2
    cores = default_threads()
    threads = 1 if engine.remote else settings.threads or cores
    while size > 1 and size * threads > flight.block_pulses * max(_MAX_FULL_BLOCKS, cores):
        size //= 2
    return size


def _widest_gap(intervals: Iterable[tuple[int, int]]) -> int:
    """The longest stretch between these intervals that none of them covers."""
    ordered = sorted(intervals)
    widest, covered_to = 0, ordered[0][0]
    for start, stop in ordered:
        widest, covered_to = max(widest, start - covered_to), max(covered_to, stop)
    return widest
