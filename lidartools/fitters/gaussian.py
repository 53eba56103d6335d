"""Gaussian decomposition (Shankar et al. 2019, equation 1), and the same with other shapes.

First differencing gives the seeds. Seeds that overlap are fitted together, each group on its
own window of samples. Where the response departs from the shape, that part is taken from the
samples first, so that a skewed pulse is one echo. Then a peak that the noise could have made is
dropped, and another is tried for as long as the residual is more than noise.
"""

import math
from typing import NamedTuple

import numpy as np

from lidartools.compiled import inline, inner, kernel
from lidartools.fitters import shapes
from lidartools.fitters.base import Fitter
from lidartools.fitters.first_difference import describe_by_summit, find_peaks
from lidartools.fitters.levenberg import (
    MOST_PEAKS,
    Problem,
    Solver,
    centre_errors,
    find_residual,
    make_solver,
    solve,
    solve_lone_gaussian,
)
from lidartools.fitters.trace import (
    DETECTION_SDS,
    PEAK,
    SKEW,
    Block,
    Peak,
    Peaks,
    Trace,
    add_response,
    close_trace,
    open_trace,
    remove_ringing,
    restore_ringing,
    slack,
)
from lidartools.lanes import LANES, below, load, ramp, store

WINDOW_SIGMAS = 3.5  # fitted on each side of a peak
APART_SIGMAS = 2.8  # two peaks are fitted apart if each has this much room
SPLIT_GAIN = 25.0  # the fall in chi-squared that one more peak must bring


class Gaussian(Fitter):
    """A sum of Gaussians: the default."""

    def fit(self, block: Block, peaks: Peaks) -> int:
        longest = len(block.work)
        seeds, spare = np.recarray(longest, PEAK), np.recarray(MOST_PEAKS, PEAK)
        return _fit_block(block, self.shape, make_solver(longest), seeds, spare, peaks)


class GeneralizedGaussian(Gaussian):
    """For echoes that are flatter or more pointed than a Gaussian."""

    shape = shapes.GENERALIZED


class Lognormal(Gaussian):
    """For echoes that fall more slowly than they rise."""

    shape = shapes.LOGNORMAL


class Group(NamedTuple):
    """Peaks that are fitted together."""

    shape: int
    peaks: Peaks  # the segment's: finished ones, then the group's, then room
    first: int
    most: int  # peaks that it may grow to
    left: int  # the samples that are the group's to use
    right: int


@kernel(_nrt=False)
def _fit_block(
    block: Block, shape: int, solver: Solver, seeds: Peaks, spare: Peaks, peaks: Peaks
) -> int:
    found = 0
    for segment in range(len(block.sampling)):
        if not block.detectors[block.sampling[segment]].fitted:
            continue
        trace = open_trace(block, segment)
        seed_count = find_peaks(trace, seeds)
        own, count, first, left = peaks[found:], 0, 0, 0
        while first < seed_count:
            stop, right = _end_of_group(trace, seeds, first, seed_count)
            room = len(trace.raw) // 2 - count - (seed_count - stop)
            group = Group(shape, own, count, min(room, MOST_PEAKS), left, right)
            count += _fit_group(trace, solver, group, seeds[first:stop], spare)
            first, left = stop, right
        found += close_trace(block, segment, trace, own, count)
    return found


@inline
def _end_of_group(trace: Trace, seeds: Peaks, first: int, count: int) -> tuple[int, int]:
    """The seed after the group that starts at `first`, and the sample that parts them."""
    for k in range(first + 1, count):
        a, b = seeds[k - 1], seeds[k]
        sigma_a, sigma_b = max(a.sigma, trace.detector.sigma), max(b.sigma, trace.detector.sigma)
        room = (b.centre - a.centre) / (sigma_a + sigma_b)
        if room > APART_SIGMAS or k - first >= MOST_PEAKS * 2 // 3:
            return k, min(max(int(a.centre + room * sigma_a) + 1, 0), len(trace.raw))
    return count, len(trace.raw)


@inline
def _fit_group(trace: Trace, solver: Solver, group: Group, seeds: Peaks, spare: Peaks) -> int:
    """Fit one group, and return how many peaks it has in the end."""
    peaks, count = group.peaks[group.first :], len(seeds)
    _copy(seeds, peaks, count)
    start, stop = _window(trace, group, count)
    cost, count = _settle(trace, solver, group, start, stop, count)
    if count and not math.isnan(cost):
        wider_start, wider_stop = _window(trace, group, count)
        if max(start - wider_start, wider_stop - stop) > 0.2 * (stop - start):
            start, stop = min(start, wider_start), max(stop, wider_stop)
            cost, count = _settle(trace, solver, group, start, stop, count)
    if math.isnan(cost):
        return _fall_back(trace, peaks, count, seeds)

    while 0 < count < min(group.most, (stop - start) // 3):
        # Even a perfect fit leaves noise, so a smaller cost has no room for the gain.
        needed = SPLIT_GAIN * _misfit_variance(trace, peaks, count)
        if cost < needed + 0.5 * (stop - start - 3 * count) * trace.noise**2:
            break
        better_cost = _try_one_more(trace, solver, group, start, stop, count, cost - needed, spare)
        if math.isnan(better_cost):
            break
        cost, count = better_cost, count + 1

    # Noise grows with the signal in real receivers, and shows as a residual beyond chance.
    freedom = max(stop - start - 3 * count, 1)
    variance = max(trace.noise**2, cost / (freedom + 3 * math.sqrt(2 * freedom)))
    for k in range(count):
        peaks[k].error *= math.sqrt(variance) * trace.detector.timing_noise
        shapes.describe(group.shape, peaks[k])
    return count


@inline
def _window(trace: Trace, group: Group, count: int) -> tuple[int, int]:
    """The samples under a group's peaks, and any more that are above the noise beside them."""
    low, high = np.inf, -np.inf
    for k in range(group.first, group.first + count):
        peak = group.peaks[k]
        before, after = shapes.extent(group.shape, peak.form, WINDOW_SIGMAS)
        sigma = max(peak.sigma, trace.detector.sigma)
        low, high = min(low, peak.centre - before * sigma), max(high, peak.centre + after * sigma)
    start = int(min(max(low + 1, group.left), group.right))
    stop = int(max(min(high + 1, group.right), start))
    while group.left < start < stop and trace.signal[start] > trace.level:
        start -= 1
    while start < stop < group.right and trace.signal[stop - 1] > trace.level:
        stop += 1
    return start, stop


@inner
def _settle(
    trace: Trace, solver: Solver, group: Group, start: int, stop: int, count: int
) -> tuple[float, int]:
    """Fit until the response that was taken out matches the peaks, and none is doubtful."""
    peaks, cost, rounds = group.peaks[group.first :], 0.0, 0
    while count:
        problem = _problem(trace, group.shape, start, stop, count)
        cost = fit_window(trace, solver, problem, peaks, count)
        if math.isnan(cost):
            break
        _sort(peaks, count)
        moved = False
        for k in range(count):
            if _has_moved(trace, peaks[k]):
                restore_ringing(trace, peaks[k])
                remove_ringing(trace, peaks[k])
                moved = True
        rounds += 1
        weakest = _most_doubtful(trace, group, start, stop, count)
        if weakest >= 0:
            restore_ringing(trace, peaks[weakest])
            count -= 1
            _copy(peaks[weakest + 1 :], peaks[weakest:], count - weakest)
        elif not moved or rounds >= 4:
            break
    return cost, count


@inline
def _problem(trace: Trace, shape: int, start: int, stop: int, count: int) -> Problem:
    # No echo is narrower than the pulse. That matters only where peaks can trade their widths.
    least_sigma = trace.detector.least_sigma * (
        1.0 if count > 1 and shape == shapes.GAUSSIAN else 0.4
    )
    return Problem(shape, start, stop - start, max(least_sigma, 0.3), trace.noise)


@inline
def fit_window(trace: Trace, solver: Solver, problem: Problem, peaks: Peaks, count: int) -> float:
    """Fit peaks to a window of the signal. Return the sum of squares, or NaN on failure."""
    if _set_target(trace, solver, problem, peaks, count) < 3 * count:
        return np.nan
    if count == 1 and problem.shape == shapes.GAUSSIAN:
        cost = solve_lone_gaussian(solver, problem, peaks[0])
        if not math.isnan(cost):
            return cost
    cost = solve(solver, problem, peaks, count)
    centre_errors(solver, problem, peaks, count)
    return cost


@inline
def _set_target(trace: Trace, solver: Solver, problem: Problem, peaks: Peaks, count: int) -> int:
    """Give the solver the window, less the response's skew. Return how many samples are sound."""
    start, length = problem.start, problem.length
    for i in range(0, length, LANES):
        store(solver.target, i, load(trace.signal, start + i))
        store(solver.weight, i, below(ramp(i), length))
    ceiling, sound = np.inf, length
    for k in range(count):
        peak = peaks[k]
        add_response(
            trace, SKEW, -peak.amplitude, peak.centre - start, peak.sigma, solver.target, length
        )
        ceiling = min(ceiling, peak.ceiling)
    if ceiling < np.inf:
        for i in range(length):
            if trace.raw[start + i] >= ceiling:
                solver.weight[i] = 0
                sound -= 1
    return sound


@inline
def _has_moved(trace: Trace, peak: Peak) -> bool:
    """Whether the response that was taken out for this peak is now wrong by more than noise."""
    shift = max(abs(peak.centre - peak.rung_centre), abs(peak.sigma - peak.rung_sigma)) / peak.sigma
    change = max(peak.amplitude * shift, abs(peak.amplitude - peak.rung_amplitude))
    return change * trace.detector.departure > 0.75 * trace.noise


@inline
def _most_doubtful(trace: Trace, group: Group, start: int, stop: int, count: int) -> int:
    """The group's peak that is least likely to be an echo, or -1 if all are sound."""
    detector = trace.detector
    weakest, least = -1, 1.0
    for k in range(count):
        peak = group.peaks[group.first + k]
        height = peak.amplitude - slack(trace, group.peaks, group.first + k, peak.centre)
        if math.isnan(detector.fixed_level):
            matched = height * math.sqrt(math.sqrt(math.pi) * min(peak.sigma, 2 * detector.sigma))
            merit = matched / (DETECTION_SDS * trace.noise * detector.amplitude_noise)
        else:
            merit = height / (0.8 * trace.level)  # a sample above the level can be a lower peak's
        if not start - 2 * peak.sigma < peak.centre < stop + 2 * peak.sigma:
            merit = 0.0
        for j in range(max(k - 1, 0), min(k + 2, count)):
            other = group.peaks[group.first + j]
            near = abs(other.centre - peak.centre) < max(
                detector.sigma, 0.5 * min(peak.sigma, other.sigma)
            )
            if j != k and near and peak.amplitude <= other.amplitude:
                merit = min(merit, 0.5)
        if not merit >= least:
            weakest, least = k, merit
    return weakest


@inline
def _misfit_variance(trace: Trace, peaks: Peaks, count: int) -> float:
    """What noise and the response's own scatter add to a sample's variance, under these peaks."""
    highest = 0.0
    for k in range(count):
        highest = max(highest, peaks[k].amplitude * (2.0 if peaks[k].ceiling < np.inf else 1.0))
    detector = trace.detector
    return (trace.noise * detector.timing_noise) ** 2 + (highest * detector.scatter) ** 2


@inner
def _try_one_more(
    trace: Trace,
    solver: Solver,
    group: Group,
    start: int,
    stop: int,
    count: int,
    goal: float,
    spare: Peaks,
) -> float:
    """Add a peak and return the new cost, or change nothing and return NaN if it misses `goal`."""
    peaks = group.peaks[group.first :]
    problem = _problem(trace, group.shape, start, stop, count)
    _set_target(trace, solver, problem, peaks, count)
    find_residual(solver, problem, peaks, count)
    _copy(peaks, spare, count)
    _seed_from_residual(trace, solver.residual, start, stop - start, peaks, count)
    cost, kept = _settle(trace, solver, group, start, stop, count + 1)
    if kept > count and cost < goal:
        return cost
    for k in range(kept):
        restore_ringing(trace, peaks[k])
    _copy(spare, peaks, count)
    for k in range(count):
        remove_ringing(trace, peaks[k])
    return np.nan


@inline
def _seed_from_residual(
    trace: Trace, residual: np.ndarray, start: int, length: int, peaks: Peaks, count: int
) -> None:
    """Put a new peak where the residual is highest or, under a wide peak, split that in two."""
    top, height = 1, -np.inf
    for i in range(1, length - 1):
        smooth = 0.25 * residual[i - 1] + 0.5 * residual[i] + 0.25 * residual[i + 1]
        if smooth > height:
            top, height = i, smooth
    place, sigma = start + top, trace.detector.sigma
    old = peaks[0]
    for k in range(1, count):
        if abs(peaks[k].centre - place) * old.sigma < abs(old.centre - place) * peaks[k].sigma:
            old = peaks[k]
    peaks[count] = old
    new = peaks[count]
    new.rung_amplitude = 0
    restore_ringing(trace, old)
    distance = (place - old.centre) / old.sigma
    if old.sigma > 1.15 * sigma and abs(distance) < 3:
        # Two narrower peaks of the same area, mean and variance; the far one is the smaller.
        share = 0.5 if abs(distance) < 1.5 else 0.3
        narrow = max(sigma, 0.65 * old.sigma)
        gap = math.copysign(math.sqrt((old.sigma**2 - narrow**2) / (share * (1 - share))), distance)
        height = old.amplitude * old.sigma / narrow
        new.amplitude, new.centre = share * height, old.centre + (1 - share) * gap
        old.amplitude, old.centre = (1 - share) * height, old.centre - share * gap
        new.sigma = old.sigma = narrow
    else:
        new.amplitude, new.centre, new.sigma = max(1.5 * height, trace.level), place, sigma
        new.ceiling = np.inf
    remove_ringing(trace, old)
    remove_ringing(trace, new)


@inner
def _fall_back(trace: Trace, peaks: Peaks, count: int, seeds: Peaks) -> int:
    """Replace a failed fit by its first-difference estimate."""
    for k in range(count):
        restore_ringing(trace, peaks[k])
    _copy(seeds, peaks, len(seeds))
    for k in range(len(seeds)):
        remove_ringing(trace, peaks[k])
        describe_by_summit(trace, peaks[k])
        peaks[k].error, peaks[k].fallback = 0.5 * peaks[k].sigma, True
    return len(seeds)


@inline
def _copy(source: Peaks, target: Peaks, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@inline
def _sort(peaks: Peaks, count: int) -> None:
    """Put peaks in order of time, using the row after them as room."""
    for k in range(1, count):
        while k > 0 and peaks[k - 1].centre > peaks[k].centre:
            peaks[count] = peaks[k]
            peaks[k] = peaks[k - 1]
            peaks[k - 1] = peaks[count]
            k -= 1
