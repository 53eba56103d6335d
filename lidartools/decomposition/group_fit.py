"""Fitting a group of peaks to a window of samples, and choosing how many peaks it has.

The group's own ringing is part of the model, so it must still be in the segment's signal.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools.decomposition import hidden_peaks, shapes
from lidartools.decomposition.peak_groups import Group, Window
from lidartools.decomposition.peaks import PEAK, Peaks, copy_peaks, drop_peak, sort_peaks
from lidartools.decomposition.segment import WorkingSegment
from lidartools.decomposition.shape_fit import MAX_PEAKS, find_residual, fit_window, pose
from lidartools.decomposition.shape_model import FitArrays, make_arrays
from lidartools.decomposition.significance import expected_variance, least_significant_peak
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import LANES, below, load, ramp, spread, store, total

# How much one more peak must lower chi-squared. Its three unknowns gain the first by chance in one
# fit of 60,000. The second is for a peak whose width is held, which leaves one or two.
SPLIT_GAIN, HELD_GAIN = 25.0, 16.0
WIDTH_GAIN = 6.0  # and how much it must fall further, for hard targets to get widths of their own
MAX_BUMPS = 5  # of one residual that are tried, before no more peaks are sought


class Workspace(NamedTuple):
    """The shape to fit, and the arrays that a group is fitted in."""

    shape: int
    arrays: FitArrays
    seeds: Peaks
    before: Peaks  # holds a group's peaks while one more is tried
    held: Peaks  # and that trial's while their widths are freed
    residual: NDArray[np.float32]  # what the peaks in `before` leave


def make_workspace(shape: int, longest: int) -> Workspace:
    """Room for segments of up to that many samples."""
    seeds, before, held = (np.empty(n, PEAK) for n in (longest, MAX_PEAKS, MAX_PEAKS))
    residual = np.zeros(longest + 2 * LANES, np.float32)
    return Workspace(shape, make_arrays(longest), seeds, before, held, residual)


@inline
def min_sigma(segment: WorkingSegment, shape: int, count: int) -> float:
    """The narrowest that each of so many peaks may be fitted.

    No echo is narrower than the pulse. Enforcing that would bias a lone Gaussian's width upwards,
    so it is enforced only where overlapping ones could trade their widths.
    """
    share = 1.0 if count > 1 and shape == shapes.GAUSSIAN else 0.4
    return max(segment.channel.min_sigma * share, shapes.MIN_SIGMA)


@inline
def least_cost(segment: WorkingSegment, count: int, length: int) -> float:
    """Half the squares that noise leaves beside so many peaks. No fit is expected to beat that."""
    return 0.5 * (length - 3 * count) * segment.noise**2


@subkernel
def _fit(
    segment: WorkingSegment, work: Workspace, peaks: Peaks, count: int, window: Window, goal: float
) -> float:
    narrowest = min_sigma(segment, work.shape, count)
    problem = pose(segment, work.arrays, work.shape, peaks, count, window, narrowest)
    cost = fit_window(segment, problem, peaks, goal)
    sort_peaks(peaks, count)
    return cost


@subkernel
def fit_and_prune(
    segment: WorkingSegment, work: Workspace, group: Group, count: int, window: Window, goal: float
) -> tuple[float, int]:
    """Refit until every peak is significant, or the cost misses `goal`.

    Returns the cost, which is NaN on failure, and how many peaks are left.
    """
    peaks, cost = group.peaks[group.first :], 0.0
    while count:
        cost = _fit(segment, work, peaks, count, window, goal)
        weakest = least_significant_peak(segment, group, count, window) if cost < goal else -1
        if weakest < 0:
            break
        count = drop_peak(peaks, count, weakest)
    return cost, count


@inline
def measure_residual(
    segment: WorkingSegment, work: Workspace, peaks: Peaks, count: int, window: Window
) -> float:
    """Fill `work.residual` and the peaks' misfits, and return the sum of squares."""
    (start, stop), arrays = window, work.arrays
    problem = pose(segment, arrays, work.shape, peaks, count, window, 0.0)
    cost = find_residual(segment, problem, peaks)
    for i in range(0, stop - start, LANES):
        store(work.residual, i, load(arrays.residual, i))
    for k in range(count):
        low, high = shapes.samples_under(peaks[k], start, stop)
        squares = unclipped = spread(0.0)
        for i in range(0, stop - start, LANES):
            under = below(ramp(start + i), high) - below(ramp(start + i), min(low, high))
            residual = load(arrays.residual, i)
            squares += under * residual * residual
            unclipped += under * load(arrays.weight, i)
        peaks[k].misfit = math.sqrt(total(squares) / max(total(unclipped), 1.0)) / segment.noise
    return cost


@inline
def add_peak(
    segment: WorkingSegment, work: Workspace, group: Group, count: int, window: Window, cost: float
) -> int:
    """After `measure_residual`, try one more peak at each of the residual's largest bumps.

    Returns the peaks' new count, or 0 if no trial was better and they are as they were.
    """
    peaks, residual = group.peaks[group.first :], work.residual
    for tried in range(MAX_BUMPS):
        bump = hidden_peaks.largest_bump(residual, window, segment.response.sigma)
        variance = expected_variance(segment, peaks, count, bump.place)
        nearest = peaks[hidden_peaks.nearest_peak(peaks, count, bump.place)]
        squares, length = hidden_peaks.squares_within_reach(residual, window, bump, nearest)
        # A pair in one hump gains far more than its bump, so the first bump's gain is no limit.
        promise = min(squares - least_cost(segment, 1, length), 2 * bump.gain if tried else np.inf)
        if promise > HELD_GAIN * variance:
            copy_peaks(peaks, work.before, count)
            peaks[count] = nearest
            hidden_peaks.seed_at(segment, nearest, peaks[count], bump)
            kept = _fit_trial(segment, work, group, count + 1, window, cost, variance)
            if kept:
                return kept
            copy_peaks(work.before, peaks, count)
        elif 2 * bump.gain < HELD_GAIN * segment.noise**2:
            break
        hidden_peaks.erase(residual, window, bump)
    return 0


@subkernel
def _fit_trial(
    segment: WorkingSegment,
    work: Workspace,
    group: Group,
    count: int,
    window: Window,
    cost: float,
    variance: float,
) -> int:
    """Fit peaks of which the last is new. Return their count if they clearly beat `cost`, else 0.

    Close peaks can trade their widths for their places, and a faint one can spread under all the
    others. So widths are held at first, and a hard target's is freed only for a clear gain.
    """
    peaks, goal, held = group.peaks[group.first :], cost - SPLIT_GAIN * variance, 0
    if peaks[count - 1].held:
        width_gain = WIDTH_GAIN if peaks[count - 1].sigma == segment.response.sigma else 0.0
        held_goal = cost - HELD_GAIN * variance
        lower = _fit(segment, work, peaks, count, window, held_goal)
        if lower < held_goal and least_significant_peak(segment, group, count, window) < 0:
            goal, held = min(goal, lower - width_gain * variance), count
    if goal > least_cost(segment, count, window[1] - window[0]):
        copy_peaks(peaks, work.held, count)
        for k in range(count):
            peaks[k].held = False
        lower, kept = fit_and_prune(segment, work, group, count, window, goal)
        if kept and lower < goal:
            return kept
        copy_peaks(work.held, peaks, count)
    return held
