"""Where pixels lie: an endless `Lattice`, and the `Window` of it that a raster covers."""

import math
from fractions import Fraction
from typing import NamedTuple

from lidartools.errors import LidarToolsError

Transform = tuple[float, float, float, float, float, float]

# A coordinate such as 0.3 has no exact binary form, and 0.3 / 0.1 is just under 3. So a point
# this near an edge is on it: some units in the coordinate's last place, or a billionth of a pixel.
RELATIVE_SLACK = 2e-15
PIXEL_SLACK = 1e-9

# Even an empty block costs a GeoTIFF 16 bytes of index, which is in memory while it is written.
MAX_SIDE = 2**23
MAX_PIXELS = 2**39


class Window(NamedTuple):
    """A rectangle of pixels. Rows count southward; `right` and `bottom` are just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top

    def union(self, other: "Window") -> "Window":
        """The smallest window that holds both."""
        return Window(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def halves(self) -> tuple["Window", "Window"]:
        """The window cut across its longer side."""
        if self.width > self.height:
            middle = self.left + self.width // 2
            return self._replace(right=middle), self._replace(left=middle)
        middle = self.top + self.height // 2
        return self._replace(bottom=middle), self._replace(top=middle)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """This window's rows and columns in an array of the outer one."""
        return (
            slice(self.top - outer.top, self.bottom - outer.top),
            slice(self.left - outer.left, self.right - outer.left),
        )


class Lattice(NamedTuple):
    """Pixel corners at x = a column + b row + c and y = d column + e row + f."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float

    @classmethod
    def north_up(cls, resolution: float) -> "Lattice":
        """Square pixels whose edges are on multiples of the resolution."""
        return cls(resolution, 0.0, 0.0, 0.0, -resolution, 0.0)

    @property
    def pixel_size(self) -> float:
        return max(math.hypot(self.a, self.d), math.hypot(self.b, self.e))

    def inverse(self) -> Transform:
        """Columns for each unit of x and of y, then c; rows for each unit of x and y, then f."""
        a, b, c, d, e, f = map(Fraction, self)
        area = a * e - b * d
        return (
            *(float(e / area), float(-b / area), float(c)),
            *(float(-d / area), float(a / area), float(f)),
        )

    def transform(self, window: Window) -> Transform:
        """The lattice as counted from a window's corner."""
        # In decimal, so that 5,000,003 pixels of 0.1 come to 500000.3 and no more.
        a, b, c, d, e, f = (Fraction(repr(term)) for term in self)
        x, y = a * window.left + b * window.top + c, d * window.left + e * window.top + f
        return self.a, self.b, float(x), self.d, self.e, float(y)


def window_of(bounds: tuple[float, float, float, float], resolution: float) -> Window:
    """West, south, east and north, widened to whole pixels of the north-up lattice."""
    west, south, east, north = (edge / resolution for edge in bounds)
    if max(map(abs, (west, south, east, north))) > 2**52:
        raise LidarToolsError("the bounds are too far from 0 for pixels of this size")
    left, top = _floor(west), _floor(-north)
    return Window(left, top, max(-_floor(-east), left + 1), max(-_floor(south), top + 1))


def _floor(pixels: float) -> int:
    return math.floor(pixels + (abs(pixels) * RELATIVE_SLACK + PIXEL_SLACK))


def why_too_large(window: Window) -> str | None:
    """Why no raster can cover this window, if none can."""
    if max(window.width, window.height) <= MAX_SIDE and window.width * window.height <= MAX_PIXELS:
        return None
    return (
        f"a grid of {window.width:,} by {window.height:,} pixels is past the limit of "
        f"{MAX_SIDE:,} a side and {MAX_PIXELS:,} in all; "
        "choose an area with --bounds W S E N, or a coarser --resolution"
    )
