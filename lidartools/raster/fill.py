"""`Fill`: how much of the surveyed area a raster's pixels fill, and what size of pixel would."""

import math
from collections.abc import Sequence

import numpy as np

from lidartools.raster.grid import Image

_LEVELS = 9  # cells of 1, 2, 4 ... 256 pixels a side
_CELL_PIXELS = 4  # the survey is outlined by the smallest cells that hold this many, on average
_MIN_PIXELS = 16  # fewer say nothing of a pattern
_MIN_SHARE = 0.5  # a raster that fills less is sparse
# Random points leave a tenth of the pixels empty if a pixel is this many times their spacing.
_PIXEL_PER_SPACING = 1.5
_ROUND_SIZES = (1, 1.5, 2, 3, 4, 5, 8, 10)


class Fill:
    """Counts the pixels that have data, and the cells of several sizes that hold any of them.

    The empty corners of a diagonal line's raster are in no such cell, so they don't count as gaps.
    """

    def __init__(self) -> None:
        self._cells = np.zeros(_LEVELS, np.int64)
        self._areas = np.zeros(_LEVELS, np.int64)  # of those cells, in pixels
        self._neighbours = np.zeros(2, np.int64)  # pairs that touch, in rows and in columns

    def add(self, images: Sequence[Image]) -> None:
        """Count one window. A pixel has data if it does in any image of a single band."""
        if not (masks := [~np.isnan(image) for image in images if image.ndim == 2]):
            return
        filled = np.logical_or.reduce(masks)
        touching = filled[:, 1:] & filled[:, :-1], filled[1:] & filled[:-1]
        self._neighbours += [np.count_nonzero(each) for each in touching]
        pixels = filled.size
        for level in range(_LEVELS):
            self._cells[level] += (cells := np.count_nonzero(filled))
            self._areas[level] += cells * pixels // filled.size  # the window may cut cells short
            even = np.zeros(np.add(filled.shape, 1) // 2 * 2, bool)
            even[: filled.shape[0], : filled.shape[1]] = filled
            rows = even[0::2] | even[1::2]
            filled = rows[:, 0::2] | rows[:, 1::2]

    def merge(self, other: "Fill") -> None:
        """Take in the counts of other windows."""
        self._cells += other._cells
        self._areas += other._areas
        self._neighbours += other._neighbours

    @property
    def share(self) -> float:
        """The share of the surveyed pixels that have data."""
        pixels = self._cells[0]
        # The edge of a small survey cuts many cells, which would make even a full one look sparse.
        if pixels < _MIN_PIXELS or self._neighbours.min() > 0.7 * pixels:
            return 1.0
        level = int(np.sum(pixels < _CELL_PIXELS * self._cells[:-1]))
        return float(pixels / self._areas[level])


def advice(share: float, pixel_size: float) -> str:
    """Words that suggest a resolution, if pixels of this size fill too small a share."""
    if share >= _MIN_SHARE:
        return ""
    size = _PIXEL_PER_SPACING * pixel_size / math.sqrt(share)
    decade = 10.0 ** math.floor(math.log10(size))
    size = decade * min(_ROUND_SIZES, key=lambda each: abs(math.log(each * decade / size)))
    percent = f"about {100 * share:.0f}" if share >= 0.01 else "under 1"
    return f"{percent} % of the surveyed pixels have data, so try --resolution {size:g}"
