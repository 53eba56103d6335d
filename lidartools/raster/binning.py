"""Finds the pixel of each echo in a block of pulses, and groups the echoes by tile.

Each echo becomes a record, which is a row of float64: first a key, and then the value of each
property. The key packs the low bits of the pixel's column and row with four flags, which mark a
pulse's first and last echo, and classes 2 and 1. The high bits are implied by the tile.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats, Integers, Mask
from lidartools.echoes import GROUND_CLASS, UNCLASSIFIED
from lidartools.jit import inline, kernel, subkernel
from lidartools.raster.grid import MAX_PIXEL_NUMBER, PIXEL_SLACK, RELATIVE_SLACK, PixelGrid, Window
from lidartools.raster.tile_sort import sort_by_tile

Records = Floats  # a row for each echo
KEY_FIELD, FIRST_VALUE_FIELD = 0, 1  # the places in a record of its key and its first property

# A key has 24 bits each of column and row. With the flags that makes 52, which a float64 holds.
_KEY_BITS = 24
_KEY_MASK = (1 << _KEY_BITS) - 1
_FIRST, _LAST, _GROUND, _NONGROUND = (flag << 2 * _KEY_BITS for flag in (1, 2, 4, 8))
_FLAG_OF_RETURNS = {
    "first": _FIRST,
    "last": _LAST,
    "all": 0,
    "ground": _GROUND,
    "nonground": _NONGROUND,
}

TileIndex = NDArray[np.void]  # of `tile_sort.INDEX_ENTRY`

_FAR = MAX_PIXEL_NUMBER  # columns and rows are clipped to this, so that they fit in an integer
_EVERYWHERE = Window(-_FAR, -_FAR, _FAR + 1, _FAR + 1)
_NO_CLASSES = np.empty(0, np.uint8)


class BinnedEchoes(NamedTuple):
    """One block's records, grouped by tile. Within a tile, echoes keep their order."""

    records: Records
    tile_index: TileIndex
    unplaced: int  # how many echoes were left out because they have no finite position


def bin_by_tile(
    table: Mapping[str, NDArray[Any]],
    properties: Sequence[str],
    grid: PixelGrid,
    window: Window | None = None,
) -> BinnedEchoes:
    """Make records of these properties, leaving out any echo that is outside the window.

    The table must also have the columns x, y, echo and echoes, and may have classification.
    """
    x, y = _floats(table["x"]), _floats(table["y"])
    echo, echoes = np.asarray(table["echo"], np.int32), np.asarray(table["echoes"], np.int32)
    places = _Places(x, y, echo, echoes, table.get("classification", _NO_CLASSES))
    slots = np.empty(len(x), np.int64)
    records = np.empty((len(x), FIRST_VALUE_FIELD + len(properties)))
    index, kept, unplaced = _bin(places, _inverse_of(grid), window or _EVERYWHERE, slots, records)
    for field, name in enumerate(properties, FIRST_VALUE_FIELD):
        _write_values(_floats(table[name]), slots, records, field)
    # A view would keep the unused rows in memory.
    return BinnedEchoes(records if kept == len(x) else records[:kept].copy(), index, unplaced)


def pixels_of(x: Floats, y: Floats, grid: PixelGrid) -> tuple[Integers, Integers]:
    """The column and the row of each point."""
    columns, rows = np.empty((2, len(x)), np.int64)
    _locate(_floats(x), _floats(y), _inverse_of(grid), columns, rows)
    return columns, rows


def window_over(window: Window, grid: PixelGrid, other: PixelGrid) -> Window:
    """A window of another grid that covers this one."""
    corners = np.meshgrid([window.left, window.right], [window.top, window.bottom])
    columns, rows = pixels_of(*grid.points(corners[0].ravel(), corners[1].ravel()), other)
    return Window(int(columns.min()), int(rows.min()), int(columns.max()) + 1, int(rows.max()) + 1)


def is_first(records: Records) -> Mask:
    """Whether each record is of its pulse's first echo."""
    return records[:, KEY_FIELD].astype(np.int64) & _FIRST != 0


def is_last(records: Records) -> Mask:
    """Whether each record is of its pulse's last echo."""
    return records[:, KEY_FIELD].astype(np.int64) & _LAST != 0


def _floats(column: NDArray[Any]) -> Floats:
    """A column as a contiguous, writable float64 array, so that kernels are compiled only once."""
    column = np.ascontiguousarray(column, np.float64)
    return column if column.flags.writeable else column.copy()


class _Places(NamedTuple):
    """The columns that the records' keys are made from."""

    x: Floats
    y: Floats
    echo: NDArray[np.int32]
    echoes: NDArray[np.int32]
    classes: NDArray[np.uint8]  # empty if the echoes have none


class InverseTransform(NamedTuple):
    """Turns x and y into a column and a row. The corner of pixel (0, 0) is at x0, y0."""

    x0: float
    y0: float
    columns_per_x: float
    columns_per_y: float
    rows_per_x: float
    rows_per_y: float


@functools.lru_cache
def _inverse_of(grid: PixelGrid) -> InverseTransform:
    """The inverse is computed in exact fractions, so that each term is rounded only once."""
    a, b, c, d, e, f = map(Fraction, grid)
    det = a * e - b * d
    return InverseTransform(*map(float, (c, f, e / det, -b / det, -d / det, a / det)))


@kernel
def _bin(
    places: _Places, to: InverseTransform, window: Window, slots: Integers, records: Records
) -> tuple[TileIndex, int, int]:
    """Fill in `slots` and the keys. Returns the index, and how many are kept and unplaced."""
    columns, rows = np.empty(len(slots), np.int64), np.empty(len(slots), np.int64)
    unplaced = _locate(places.x, places.y, to, columns, rows)
    index, kept = sort_by_tile(columns, rows, window, slots)
    _write_keys(columns, rows, places, slots, records)
    return index, kept, unplaced


@kernel
def _locate(x: Floats, y: Floats, to: InverseTransform, columns: Integers, rows: Integers) -> int:
    """Fill in each point's column and row, and return how many points have none.

    A point on an edge belongs to the pixel east or south of it.
    """
    unplaced = 0
    for i in range(len(x)):
        column = _pixel_coordinate(x[i], y[i], to.columns_per_x, to.columns_per_y, to)
        row = _pixel_coordinate(x[i], y[i], to.rows_per_x, to.rows_per_y, to)
        if math.isfinite(column + row):
            columns[i] = math.floor(min(max(column, -_FAR), _FAR))
            rows[i] = math.floor(min(max(row, -_FAR), _FAR))
        else:
            columns[i] = rows[i] = 2 * _FAR  # outside every window
            unplaced += 1
    return unplaced


@inline
def _pixel_coordinate(x: float, y: float, per_x: float, per_y: float, to: Any) -> float:
    """A fractional column or row, raised just enough that rounding can't leave it below an edge."""
    slack = (abs(per_x * x) + abs(per_y * y)) * RELATIVE_SLACK + PIXEL_SLACK
    return per_x * (x - to.x0) + per_y * (y - to.y0) + slack


@subkernel
def _write_keys(
    columns: Integers, rows: Integers, places: _Places, slots: Integers, records: Records
) -> None:
    for i in range(len(slots)):
        if slots[i] >= 0:
            key = (columns[i] & _KEY_MASK) | (rows[i] & _KEY_MASK) << _KEY_BITS
            key |= _FIRST * (places.echo[i] == 1) | _LAST * (places.echo[i] == places.echoes[i])
            if len(places.classes):
                key |= _GROUND * (places.classes[i] == GROUND_CLASS)
                key |= _NONGROUND * (places.classes[i] == UNCLASSIFIED)
            records[np.uint64(slots[i]), KEY_FIELD] = key


@kernel(allocates=False)
def _write_values(values: Floats, slots: Integers, records: Records, field: int) -> None:
    for i in range(len(slots)):
        if slots[i] >= 0:
            records[np.uint64(slots[i]), field] = values[i]


def unpack(records: Records, field: int, returns: str, window: Window) -> tuple[Integers, Floats]:
    """The pixel numbers and the values of one field, for one kind of returns.

    Pixels are numbered row by row within the window. Echoes outside it are left out, and so are
    those whose value is not finite.
    """
    pixels, values = np.empty(len(records), np.int64), np.empty(len(records))
    kept = _unpack(records, field, _FLAG_OF_RETURNS[returns], window, pixels, values)
    return pixels[:kept], values[:kept]


@kernel(allocates=False)
def _unpack(
    records: Records, field: int, flag: int, window: Window, pixels: Integers, values: Floats
) -> int:
    width, height = window.right - window.left, window.bottom - window.top
    kept = 0
    for i in range(len(records)):
        key, value = int(records[i, KEY_FIELD]), records[i, field]
        column, row = (key - window.left) & _KEY_MASK, ((key >> _KEY_BITS) - window.top) & _KEY_MASK
        # Every echo is written, and an unwanted one is overwritten by the next. A branch would be
        # slower, since in a forest the processor can't predict which echoes are first or last.
        pixels[np.uint64(kept)], values[np.uint64(kept)] = row * width + column, value
        kept += (column < width) & (row < height) & (key & flag == flag) & math.isfinite(value)
    return kept
