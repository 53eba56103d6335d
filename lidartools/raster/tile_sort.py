"""Sorting a block's echoes by tile, which gives the block's part of the tile index."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Integers
from lidartools.jit import allocating_subkernel, inline
from lidartools.raster.grid import Window

# Tiles are 128 pixels a side. Smaller ones would lengthen the index, and larger ones would make
# each window of a raster read more echoes that lie outside it.
TILE_BITS = 7

# The tile index has an entry for each tile that each block of pulses has echoes in. `left`, `top`,
# `right` and `bottom` give the smallest window that holds those echoes. Their `count` records lie
# together, from row `start` of the array or scratch file that has the number `buffer`.
INDEX_ENTRY = np.dtype([(name, "i8") for name in (*Window._fields, "start", "count", "buffer")])


@allocating_subkernel
def sort_by_tile(
    columns: Integers, rows: Integers, window: Window, slots: Integers
) -> tuple[NDArray[np.void], int]:
    """A stable counting sort by tile. Returns the index of the tiles with echoes, and their count.

    `slots` receives each echo's row among the records, or -1 if it is outside the window.
    """
    # The grid has no bounds, so a tile's entry is found in a hash table, at most half full.
    size = 16
    while size < 2 * len(slots):
        size *= 2
    hashed = np.full(size, -1, np.int32)
    index = np.empty(len(slots), INDEX_ENTRY)
    found = i = 0
    while i < len(slots):
        left, top = columns[i], rows[i]
        across, down = left >> TILE_BITS, top >> TILE_BITS
        if not _is_inside(window, left, top):
            slots[i] = -1
            i += 1
            continue
        # The multipliers are about 2**16 and 2**32 over the golden ratio, to scatter neighbours.
        probe = (across * 40503 + down * 2654435761) & (size - 1)
        k = hashed[probe]
        while k >= 0 and (
            index[k]["left"] >> TILE_BITS != across or index[k]["top"] >> TILE_BITS != down
        ):
            probe = (probe + 1) & (size - 1)
            k = hashed[probe]
        if k < 0:
            k = hashed[probe] = found
            found += 1
            index[k]["left"] = index[k]["right"] = left
            index[k]["top"] = index[k]["bottom"] = top
            index[k]["count"] = index[k]["buffer"] = 0
        i = _add_run(columns, rows, window, i, index[k], k, slots)
    end = 0
    for k in range(found):
        index[k]["start"] = end
        end += index[k]["count"]
    placed = index["start"][:found].copy()  # the next free row of each tile
    for i in range(len(slots)):
        if slots[i] >= 0:
            tile = np.uint64(slots[i])  # an unsigned index needs no test for a sign
            slots[i] = placed[tile]
            placed[tile] += 1
    return index[:found].copy(), end


@inline
def _add_run(
    columns: Integers,
    rows: Integers,
    window: Window,
    first: int,
    entry: Any,
    k: int,
    slots: Integers,
) -> int:
    """Add echoes to entry `k` for as long as they stay in its tile. Returns where they stop."""
    left, top, right, bottom = entry["left"], entry["top"], entry["right"], entry["bottom"]
    i = first
    while i < len(slots):
        column, row = columns[np.uint64(i)], rows[np.uint64(i)]
        if (column ^ left | row ^ top) >> TILE_BITS or not _is_inside(window, column, row):
            break
        left, right = min(left, column), max(right, column + 1)
        top, bottom = min(top, row), max(bottom, row + 1)
        slots[np.uint64(i)] = k
        i += 1
    entry["left"], entry["top"], entry["right"], entry["bottom"] = left, top, right, bottom
    entry["count"] += i - first
    return i


@inline
def _is_inside(window: Window, column: int, row: int) -> bool:
    return window.left <= column < window.right and window.top <= row < window.bottom
