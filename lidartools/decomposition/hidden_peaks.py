"""Where a fit's residual suggests one more peak, and what first guess to give it.

First differencing sees only peaks that have a top of their own. A shoulder, two echoes in one
hump, and a faint, broad echo show only in what the fit leaves. The limits here merely choose where
a fit starts, so they were set by trial.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools.decomposition.peak_groups import Window
from lidartools.decomposition.peaks import Peak, Peaks
from lidartools.decomposition.segment import WorkingSegment
from lidartools.decomposition.shapes import WINDOW_SIGMAS
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import LANES, at_least, below, greatest, load, ramp, spread, total

SCALES = (1.0, 3.0, 9.0)  # the widths that are sought, in the response's sigmas


class Bump(NamedTuple):
    """A rise in the residual."""

    place: int  # in the segment
    sigma: float
    height: float
    gain: float  # how much of the sum of squares a peak there explains, if no other moves


@subkernel
def largest_bump(residual: NDArray[np.float32], window: Window, sigma: float) -> Bump:
    """The bump of the most gain, by moving sums. The residual starts where the window does."""
    start, n = window[0], window[1] - window[0]
    best = Bump(start, sigma, 0.0, 0.0)
    for scale in SCALES:
        half = max(int(0.8 * scale * sigma), 1)
        width = 2 * half + 1
        if scale > 1 and 3 * width > n:
            break
        highest, first = _highest_sum(residual, n, width)
        if highest**2 / width > best.gain:
            best = Bump(start + first + half, scale * sigma, highest / width, highest**2 / width)
    return best


@inline
def _highest_sum(residual: NDArray[np.float32], n: int, width: int) -> tuple[float, int]:
    """The highest sum of `width` of the n values in a row, if it is above 0, and its start."""
    highest, starts = spread(0.0), spread(0.0)
    for i in range(0, n - width + 1, LANES):
        mass = load(residual, i)
        for j in range(1, width):
            mass += load(residual, i + j)
        mass *= below(ramp(i), n - width + 1)
        starts = at_least(starts, ramp(i) * below(highest - mass, 0.0))
        highest = at_least(mass, highest)
    top = greatest(highest)
    return top, int(greatest(starts * (1 - below(highest, top))))


@inline
def erase(residual: NDArray[np.float32], window: Window, bump: Bump) -> None:
    """Clear a bump from the residual, so that the next search finds another."""
    (start, stop), reach = window, int(2 * bump.sigma) + 1
    for i in range(max(bump.place - reach, start), min(bump.place + reach + 1, stop)):
        residual[i - start] = 0


@inline
def nearest_peak(peaks: Peaks, count: int, place: int) -> int:
    """The peak that is nearest to a place, in its own sigmas."""
    nearest = 0
    for k in range(1, count):
        other, best = peaks[k], peaks[nearest]
        if abs(other.centre - place) * best.sigma < abs(best.centre - place) * other.sigma:
            nearest = k
    return nearest


@inline
def squares_within_reach(
    residual: NDArray[np.float32], window: Window, bump: Bump, old: Peak
) -> tuple[float, int]:
    """The sum of squares that a peak at the bump and `old` could lower, and its length."""
    low, high = bump.place - 2.5 * bump.sigma, bump.place + 2.5 * bump.sigma
    reach = WINDOW_SIGMAS * old.sigma
    if abs(bump.place - old.centre) < reach:
        low, high = min(low, old.centre - reach), max(high, old.centre + reach)
    start, stop = max(int(low + 1), window[0]), min(int(high + 1), window[1])
    squares = spread(0.0)
    for i in range(start, stop, LANES):
        values = load(residual, i - window[0]) * below(ramp(i), stop)
        squares += values * values
    return total(squares), stop - start


@inline
def seed_at(segment: WorkingSegment, old: Peak, new: Peak, bump: Bump) -> None:
    """Make `new`, a copy of the nearest peak `old`, a peak at the bump, or split `old` in two.

    A new peak, and those that may be hard targets, are marked to be held at their first widths.
    """
    sigma, distance = segment.response.sigma, (bump.place - old.centre) / old.sigma
    if old.sigma > 1.15 * sigma and abs(distance) < (2.2 if old.sigma > 1.5 * sigma else 1.7):
        # Two narrower peaks of the same area, mean and variance; the far one is the smaller.
        share = 0.5 if abs(distance) < 1.5 else 0.3
        narrow = sigma if old.sigma < 2 * sigma else 0.65 * old.sigma
        gap = math.copysign(math.sqrt((old.sigma**2 - narrow**2) / (share * (1 - share))), distance)
        height = old.amplitude * old.sigma / narrow
        new.amplitude, new.centre = share * height, old.centre + (1 - share) * gap
        old.amplitude, old.centre = (1 - share) * height, old.centre - share * gap
        new.sigma = old.sigma = narrow
        new.held = old.held = narrow == sigma
        return
    new.amplitude, new.centre = max(1.5 * bump.height, segment.noise), bump.place
    new.sigma, new.held, new.saturation_level = bump.sigma, True, np.inf
    if new.sigma == sigma and old.sigma < 1.5 * sigma and abs(distance) < WINDOW_SIGMAS:
        old.sigma, old.held = sigma, True
