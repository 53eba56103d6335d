"""Sinks: what a pass over the flights keeps of each block, and where."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lidartools.properties.columns import Columns
from lidartools.properties.registry import Need, needs_of
from lidartools.raster.area import Area
from lidartools.raster.binning import BinnedEchoes, TileIndex, bin_by_tile
from lidartools.raster.tile_sort import INDEX_ENTRY
from lidartools.raster.tile_store import SpillStore, TileStore


@dataclass(frozen=True)
class Sink:
    """Makes records of a block's echoes, and stores them. It can be pickled."""

    bin: Callable[[Columns], BinnedEchoes]
    properties: Sequence[str]  # the records' fields
    needs: Need
    spill: SpillStore | None  # None if only the records' extent is wanted

    def put(self, block: Columns) -> tuple[TileIndex, int]:
        """The block's part of the tile index, and how many of its echoes have no position."""
        binned = self.bin(block)
        return self.spill.put(binned) if self.spill else binned.tile_index, binned.unplaced

    def store(self, parts: Iterable[TileIndex]) -> TileStore:
        """The store of all that was put, given the index's parts in the order of their pulses."""
        # They are joined as plain integers, since NumPy would compare every part's fields.
        numbers = [part.view(np.int64) for part in (np.empty(0, INDEX_ENTRY), *parts)]
        index = np.concatenate(numbers).view(INDEX_ENTRY)
        spill = self.spill or SpillStore(Path(), 0)
        return TileStore(index, self.properties, spill.folder, spill.in_memory)


def needs_of_all(sinks: Iterable[Sink]) -> Need:
    """What a pass must find of each block, to fill these sinks."""
    return functools.reduce(Need.__or__, (sink.needs for sink in sinks))


def echo_sink(properties: Sequence[str], area: Area, spill: SpillStore | None) -> Sink:
    """Keeps these properties of every echo, by the output's pixels."""
    return Sink(
        functools.partial(_bin_echoes, properties, area), properties, needs_of(properties), spill
    )


def _bin_echoes(properties: Sequence[str], area: Area, block: Columns) -> BinnedEchoes:
    classes = ("classification",) if block.terrain else ()
    table = block.table(("x", "y", "echo", "echoes", *classes, *properties))
    return bin_by_tile(table, properties, area.grid, area.window)
