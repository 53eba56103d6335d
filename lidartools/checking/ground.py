"""A line's ground echoes, and how far one line's ground lies above another's.

Neither a cell's lowest echo nor its mean will do for that. On a slope both depend on where the
echoes fall in the cell, and the lowest also on how many there are. So in each patch, two parallel
planes are fitted, one to each line's echoes, and the difference is the step between them.
Lengths are in metres.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lidartools._typing import Floats, Integers, Mask
from lidartools.checking.cells import CellSums, cell_keys
from lidartools.echoes import GROUND_CLASS
from lidartools.instrument.noise import robust_sd
from lidartools.raster.binning import is_last
from lidartools.raster.tile_store import TileStore
from lidartools.runtime.files import blame
from lidartools.terrain.model import Terrain
from lidartools.terrain.tiles import TILE, Tile, X, Y, Z, window_of_tile

MIN_PATCH, MAX_PATCH = 4, 64  # a patch's side is a power of two, so that patches fill a tile
PATCH_ECHOES = 10  # that a typical patch has of the sparser line
MIN_ECHOES = 3  # of each line, without which a patch is not used
_MAX_HEIGHT = 0.5  # above the terrain. On a slope, the class of ground reaches much higher.
_REFITS = 5
_MIN_SCATTER = 0.01  # of bare ground's echoes about a plane


def patch_side(density: float | None) -> int | None:
    """The side of the patches that suit so many echoes to a square metre, if any do."""
    side = max(MIN_PATCH, 2 ** math.ceil(math.log2(PATCH_ECHOES / (density or 1e-9)) / 2))
    return side if side <= MAX_PATCH else None


@dataclass(frozen=True)
class Ground:
    """One ground echo of each square metre that has any, in a scratch file for each tile."""

    folder: Path
    tiles: frozenset[Tile]
    patch_side: int

    @classmethod
    def keep(cls, survey: TileStore, terrain: Terrain, folder: Path) -> "Ground | None":
        """Pick a line's ground echoes from its survey. Returns None if there are too few."""
        tiles, cover = set(), CellSums(MIN_PATCH)
        for tile in sorted(terrain.tiles):
            echoes = _ground_echoes(survey, terrain, tile)
            if echoes.size:
                tiles.add(tile)
                cover.add(*_on_map(tile, echoes[0], echoes[1]))
                with blame(folder):
                    np.save(_path(folder, tile), echoes.astype(np.float32))
        side = patch_side(cover.density())
        return cls(folder, frozenset(tiles), side) if side else None

    def echoes(self, tile: Tile) -> Floats:
        """How far east and south of the tile's corner its echoes are, and their elevations."""
        with blame(self.folder):
            return np.asarray(np.load(_path(self.folder, tile)), float)


def _path(folder: Path, tile: Tile) -> Path:
    return folder / f"{tile[0]}_{tile[1]}.npy"


def _on_map(tile: Tile, east: Floats, south: Floats) -> tuple[Floats, Floats]:
    return TILE * tile[0] + east, -(TILE * tile[1] + south)


def _ground_echoes(survey: TileStore, terrain: Terrain, tile: Tile) -> Floats:
    """Each cell's earliest ground echo: a choice that no density of pulses makes any lower."""
    kept, scale = np.full((3, TILE * TILE), np.nan), terrain.scale
    for records in survey.touching(window_of_tile(tile)).batches():
        x, y, z = (records[is_last(records), field] for field in (X, Y, Z))
        height, classes = terrain.place(x, y, z, np.arange(len(z)))
        found = np.array(
            [x * scale.xy - TILE * tile[0], -y * scale.xy - TILE * tile[1], z * scale.z]
        )
        inside = ((found[:2] >= 0) & (found[:2] < TILE)).all(axis=0)
        found = found[:, inside & (classes == GROUND_CLASS) & (height * scale.z < _MAX_HEIGHT)]
        cells, first = np.unique([1, TILE] @ found[:2].astype(int), return_index=True)
        new = np.isnan(kept[2, cells])
        kept[:, cells[new]] = found[:, first[new]]
    return kept[:, ~np.isnan(kept[2])]


def differences(a: Ground, b: Ground) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The x and y of the patches that two lines share, and b's ground less a's, tile by tile."""
    side = max(a.patch_side, b.patch_side)
    for tile in sorted(a.tiles & b.tiles):
        east, south, steps = patch_steps(a.echoes(tile), b.echoes(tile), side)
        yield *_on_map(tile, east, south), steps


def patch_steps(a: Floats, b: Floats, side: float) -> Floats:
    """Rows of the place of each patch, and of the step up from the points `a` to `b` in it."""
    points, in_b = np.hstack([a, b]), np.arange(a.shape[1] + b.shape[1]) >= a.shape[1]
    _, patch = np.unique(cell_keys(points[0], points[1], side), return_inverse=True)
    counts = np.bincount(2 * patch + in_b, minlength=2 * patch.max() + 2).reshape(-1, 2)
    shared = counts.min(axis=1) >= MIN_ECHOES
    if not shared.any():
        return np.empty((3, 0))
    used = shared[patch]
    points, in_b, patch = points[:, used], in_b[used], (np.cumsum(shared) - 1)[patch[used]]
    weights = np.ones(len(patch))
    for _ in range(_REFITS + 1):
        centres, steps, residuals = _parallel_planes(points, patch, in_b, weights)
        # Echoes from low plants stand off the planes, and get less weight in the next fit.
        scatter = max(robust_sd(residuals), _MIN_SCATTER)
        weights = 1 / (1 + (residuals / (2 * scatter)) ** 2) ** 2
    # If the lines lie on different sides of a patch, the step would hang on the planes' slope.
    mingled = np.hypot(*(centres[:2, :, 1] - centres[:2, :, 0])) < side / 4
    return np.vstack([centres[:2].mean(axis=2), steps])[:, mingled]


def _parallel_planes(
    points: Floats, patch: Integers, in_b: Mask, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """By least squares: each line's centre in each patch, the patches' steps, and the residuals."""
    group = 2 * patch + in_b
    sums = np.array([np.bincount(group, weights * row) for row in points], float)
    centres: Floats = sums / np.bincount(group, weights)
    x, y, z = points - centres[:, group]
    products = x * x, x * y, y * y, x * z, y * z
    xx, xy, yy, xz, yz = np.array([np.bincount(patch, weights * each) for each in products], float)
    # This keeps a plane through echoes in one row from tilting sideways.
    ridge = 1e-4 * (xx + yy) + 1e-12
    xx, yy = xx + ridge, yy + ridge
    slope_x, slope_y = np.array([yy * xz - xy * yz, xx * yz - xy * xz]) / (xx * yy - xy * xy)
    centres = centres.reshape(3, -1, 2)
    dx, dy, dz = centres[..., 1] - centres[..., 0]
    return centres, dz - slope_x * dx - slope_y * dy, z - slope_x[patch] * x - slope_y[patch] * y
