"""Least squares fits of a sum of peaks to a window of one segment."""

import math

import numpy as np

from lidartools.decomposition import shapes
from lidartools.decomposition.peak_groups import Window
from lidartools.decomposition.peaks import Peaks
from lidartools.decomposition.response_tables import WIDTHS
from lidartools.decomposition.segment import WorkingSegment
from lidartools.decomposition.shape_model import (
    AMPLITUDE,
    CENTRE,
    SHAPE_PARAMETER,
    SIGMA,
    FitArrays,
    Problem,
    evaluate,
    linearise,
    propose,
)
from lidartools.decomposition.solvers.levenberg_marquardt import (
    MAX_UNKNOWNS,
    Schedule,
    factorise,
    minimise,
    variance_of,
)
from lidartools.jit import inline, numba_inline
from lidartools.jit.simd import LANES, below, load, ramp, store

MAX_PEAKS = MAX_UNKNOWNS // 4  # in one fit, at up to four unknowns each

# A lone peak's first guess is close, so it needs less damping than a group's.
_LONE = Schedule(30, 1e-4, min_damping=1e-6, retry_damping=1e-2, min_promise=0.0, min_progress=0.02)
_GROUP = _LONE._replace(first_damping=1e-3)


@numba_inline
def pose(
    segment: WorkingSegment,
    arrays: FitArrays,
    shape: int,
    peaks: Peaks,
    count: int,
    window: Window,
    min_sigma: float,
) -> Problem:
    """The problem of fitting the first `count` peaks to a window."""
    (start, stop), response, held = window, segment.response, 0
    for k in range(count):
        held |= int(peaks[k].held) << k
    widest = min(0.5 * (stop - start), WIDTHS[-1] * response.sigma if response.tail else np.inf)
    return Problem(
        arrays,
        shape,
        count,
        start,
        stop - start,
        min_sigma,
        max(min_sigma, widest),
        segment.noise,
        response,
        segment.tables,
        held,
    )


@inline
def fit_window(segment: WorkingSegment, problem: Problem, peaks: Peaks, goal: float) -> float:
    """Fit peaks in place. Return the sum of squared residuals, or NaN on failure.

    If that is under `goal`, each peak's `error` is found, as it would be for a noise sd of 1.
    """
    if _set_target(segment, problem, peaks) < 3 * problem.peak_count:
        return np.nan
    solver, each = problem.arrays.solver, shapes.parameter_count(problem.shape)
    unknowns, schedule = each * problem.peak_count, _LONE if problem.peak_count == 1 else _GROUP
    _start_from(problem, peaks)
    cost = minimise(solver, problem, unknowns, schedule, evaluate, linearise, propose)
    if math.isnan(cost):
        return cost
    for k in range(problem.peak_count):
        peak, best, row = peaks[k], solver.best, each * k
        peak.amplitude, peak.centre = best[row + AMPLITUDE], best[row + CENTRE] + problem.start
        peak.sigma = peak.error = best[row + SIGMA]
        if each > SHAPE_PARAMETER:
            peak.shape_parameter = best[row + SHAPE_PARAMETER]
    if cost < goal and factorise(solver, unknowns, 1e-6):
        for k in range(problem.peak_count):
            peaks[k].error = math.sqrt(variance_of(solver, unknowns, each * k + CENTRE))
    return cost


@inline
def find_residual(segment: WorkingSegment, problem: Problem, peaks: Peaks) -> float:
    """Fill the residual with what these peaks leave of the window. Return its sum of squares."""
    _set_target(segment, problem, peaks)
    _start_from(problem, peaks)
    return evaluate(problem.arrays.solver, problem, problem.arrays.solver.best)


@inline
def _set_target(segment: WorkingSegment, problem: Problem, peaks: Peaks) -> int:
    """Load the window's samples and their weights. Return how many are unclipped."""
    start, length, arrays = problem.start, problem.length, problem.arrays
    for i in range(0, length, LANES):
        weight = below(ramp(i), length)
        store(arrays.target, i, load(segment.signal, start + i) * weight)
        store(arrays.weight, i, weight)
    saturation_level, unclipped = np.inf, length
    for k in range(problem.peak_count):
        saturation_level = min(saturation_level, peaks[k].saturation_level)
    if saturation_level < np.inf:
        for i in range(length):
            if segment.raw[start + i] >= saturation_level:
                arrays.target[i] = arrays.weight[i] = 0
                unclipped -= 1
    return unclipped


@inline
def _start_from(problem: Problem, peaks: Peaks) -> None:
    each, best = shapes.parameter_count(problem.shape), problem.arrays.solver.best
    for k in range(problem.peak_count):
        peak, row = peaks[k], each * k
        best[row + AMPLITUDE], best[row + CENTRE] = peak.amplitude, peak.centre - problem.start
        best[row + SIGMA] = max(peak.sigma, problem.min_sigma)
        if each > SHAPE_PARAMETER:
            best[row + SHAPE_PARAMETER] = peak.shape_parameter
