"""A sum of peaks as a model for least squares: its residual, normal equations and limits.

Each peak is the shape plus the system response's residual, and clipped samples are left out.
Samples are handled eight at a time in float32, and the normal equations are float64. In a long
window, a peak's derivatives are taken only near its centre, so that distant pairs cost little.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats, Integers
from lidartools.decomposition import shapes
from lidartools.decomposition.response_tables import WHOLE, place_residual, residual_at
from lidartools.decomposition.solvers.levenberg_marquardt import MAX_UNKNOWNS, Solver, make_solver
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import LANES, Lanes, load, ramp, spread, store, total, totals

SUPPORT_SIGMAS = 5.0  # beyond this, a Gaussian is under 4 millionths of its height
# In a window no longer than this, every peak is taken over all of it. Loops of one length run
# faster than shorter ones whose ends the processor can't predict.
SHORT_WINDOW = 5 * LANES
AMPLITUDE, CENTRE, SIGMA, SHAPE_PARAMETER = range(4)  # the order of one peak's unknowns


class FitArrays(NamedTuple):
    """What a fit works in. Kernels can't allocate, so these are made once and reused."""

    solver: Solver
    target: NDArray[np.float32]  # the samples to fit
    weight: NDArray[np.float32]  # 1 or 0 for each, and 0 up to the next multiple of LANES
    residual: NDArray[np.float32]  # weighted, at the last evaluation
    jacobian: NDArray[np.float32]  # a row for each unknown
    support: Integers  # at a peak's first unknown: the start of its rows' values, then their stop


def make_arrays(longest: int) -> FitArrays:
    """Arrays for windows of up to that many samples."""
    rows = np.empty((3 + MAX_UNKNOWNS, longest + 2 * LANES), np.float32)
    support = np.empty(MAX_UNKNOWNS, np.int64)
    return FitArrays(make_solver(), rows[0], rows[1], rows[2], rows[3:], support)


class Problem(NamedTuple):
    """What is to be fitted."""

    arrays: FitArrays
    shape: int
    peak_count: int
    start: int  # the window, in the segment's samples
    length: int
    min_sigma: float
    max_sigma: float
    noise: float  # sd of a sample
    response: Any  # these two are the segment's
    tables: NDArray[np.float32]
    held: int  # bit k is set if peak k's width is held


@subkernel
def evaluate(solver: Solver, problem: Problem, values: Floats) -> float:
    """Fill the residual and the Jacobian, and return the sum of squares."""
    arrays = problem.arrays
    for k in range(problem.peak_count):
        # The first peak is taken from the target, and each later one from what is then left.
        left = arrays.residual if k else arrays.target
        if problem.shape == shapes.GAUSSIAN:  # as a constant, it gets a loop of its own
            _subtract_peak(problem, shapes.GAUSSIAN, values, k, left)
        else:
            _subtract_peak(problem, problem.shape, values, k, left)
    return _dot(arrays.residual, arrays.residual, 0, problem.length)


@inline
def _subtract_peak(problem: Problem, shape: int, values: Floats, k: int, left: Any) -> None:
    """Make the residual `left` less peak k, and fill that peak's rows of the Jacobian."""
    arrays, each, length = problem.arrays, shapes.parameter_count(shape), problem.length
    row, jacobian, residual = k * each, arrays.jacobian, arrays.residual
    amplitude, centre, sigma = values[row + AMPLITUDE], values[row + CENTRE], values[row + SIGMA]
    parameter = values[row + SHAPE_PARAMETER] if each > SHAPE_PARAMETER else 0.0
    placed = place_residual(problem.response, WHOLE, centre, sigma, length)
    start, stop = 0, length
    if length > SHORT_WINDOW:
        before, after = shapes.extent(shape, parameter, SUPPORT_SIGMAS)
        start = int(min(max(0.0, centre - before * sigma), length)) & -LANES
        stop = (int(min(max(start, centre + after * sigma + 1), length)) + LANES - 1) & -LANES
        for outside in ((0, start), (stop, length)):
            for i in range(outside[0], outside[1], LANES):
                value = residual_at(problem.tables, placed, i)[0] * load(arrays.weight, i)
                store(residual, i, load(left, i) - amplitude * value)
    arrays.support[row], arrays.support[row + 1], inverse = start, stop, 1 / sigma
    for i in range(start, stop, LANES):
        z, w = (ramp(i) - centre) * inverse, load(arrays.weight, i)
        if each > SHAPE_PARAMETER:
            value, fall, by_parameter = shapes.non_gaussian(shape, z, parameter)
            store(jacobian[row + SHAPE_PARAMETER], i, amplitude * by_parameter * w)
        else:
            value, fall = shapes.gaussian(z)
        extra, by_centre, by_sigma = residual_at(problem.tables, placed, i)
        value, fall, scale = (value + extra) * w, fall * inverse, amplitude * w
        store(jacobian[row + AMPLITUDE], i, value)
        store(jacobian[row + CENTRE], i, scale * (fall + by_centre))
        store(jacobian[row + SIGMA], i, scale * (fall * z + by_sigma))
        store(residual, i, load(left, i) - amplitude * value)


@subkernel
def linearise(solver: Solver, problem: Problem) -> None:
    """Fill the normal equations. An unknown that presses against its limit is held there."""
    arrays, each = problem.arrays, shapes.parameter_count(problem.shape)
    for k in range(problem.peak_count):
        row = k * each
        start, stop = arrays.support[row], arrays.support[row + 1]
        _multiply_own(solver, arrays, row, start, stop)
        for j in range(k):
            column = j * each
            low, high = max(start, arrays.support[column]), min(stop, arrays.support[column + 1])
            _multiply_pair(solver, arrays, row, column, low, high)
        held = problem.held >> k & 1
        _hold_at_limit(solver, problem, row, SIGMA, held)
        if each > SHAPE_PARAMETER:
            _multiply_parameter(solver, arrays, row)
            _hold_at_limit(solver, problem, row, SHAPE_PARAMETER, held)


@inline
def _multiply_own(solver: Solver, arrays: FitArrays, row: int, start: int, stop: int) -> None:
    """Multiply a peak's first three rows by each other and by the residual.

    `a`, `c` and `s` are the rows for amplitude, centre and sigma; `ca` is the sum of `c * a`.
    """
    jacobian, normal, gradient = arrays.jacobian, solver.normal, solver.gradient
    aa = ca = cc = sa = sc = ss = ar = cr = sr = spread(0.0)
    for i in range(start, stop, LANES):
        a, c, s = _rows_at(jacobian, row, i)
        r = load(arrays.residual, i)
        aa, ca, cc = aa + a * a, ca + c * a, cc + c * c
        sa, sc, ss = sa + s * a, sc + s * c, ss + s * s
        ar, cr, sr = ar + a * r, cr + c * r, sr + s * r
    normal[row, row], normal[row + 1, row], normal[row + 1, row + 1] = totals(aa, ca, cc)
    _put(normal[row + SIGMA], row, totals(sa, sc, ss))
    _put(gradient, row, totals(ar, cr, sr))


@inline
def _multiply_pair(
    solver: Solver, arrays: FitArrays, row: int, column: int, start: int, stop: int
) -> None:
    """Multiply a peak's first three rows by those of an earlier peak, `x`, `y` and `z`."""
    jacobian, normal = arrays.jacobian, solver.normal
    ax = ay = az = cx = cy = cz = sx = sy = sz = spread(0.0)
    for i in range(start, stop, LANES):
        (a, c, s), (x, y, z) = _rows_at(jacobian, row, i), _rows_at(jacobian, column, i)
        ax, ay, az = ax + a * x, ay + a * y, az + a * z
        cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
        sx, sy, sz = sx + s * x, sy + s * y, sz + s * z
    _put(normal[row + AMPLITUDE], column, totals(ax, ay, az))
    _put(normal[row + CENTRE], column, totals(cx, cy, cz))
    _put(normal[row + SIGMA], column, totals(sx, sy, sz))


@subkernel
def _multiply_parameter(solver: Solver, arrays: FitArrays, row: int) -> None:
    """The products that a shape's fourth unknown adds, for the peak at `row` and earlier ones."""
    jacobian, support, last = arrays.jacobian, arrays.support, row + SHAPE_PARAMETER
    solver.gradient[last] = _dot(jacobian[last], arrays.residual, support[row], support[row + 1])
    for column in range(0, last, 4):
        start, stop = max(support[row], support[column]), min(support[row + 1], support[column + 1])
        other = column + SHAPE_PARAMETER
        for i in range(4):
            solver.normal[last, column + i] = _dot(
                jacobian[last], jacobian[column + i], start, stop
            )
            solver.normal[row + i, other] = _dot(jacobian[row + i], jacobian[other], start, stop)


@inline
def _rows_at(jacobian: Any, row: int, i: int) -> tuple[Lanes, Lanes, Lanes]:
    return load(jacobian[row], i), load(jacobian[row + 1], i), load(jacobian[row + 2], i)


@inline
def _put(vector: Floats, start: int, values: tuple[float, float, float]) -> None:
    vector[start], vector[start + 1], vector[start + 2] = values


@inline
def _dot(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> float:
    products = spread(0.0)
    for i in range(start, stop, LANES):
        products += load(a, i) * load(b, i)
    return total(products)


@inline
def _hold_at_limit(solver: Solver, problem: Problem, row: int, kind: int, held: int) -> None:
    low, high = _limits(problem, kind)
    value, push = solver.best[row + kind], solver.gradient[row + kind]
    # `&` and `|` decide without the branches that `and` and `or` would mispredict.
    stays = (held > 0) | (value <= low) & (push < 0) | (value >= high) & (push > 0)
    solver.normal[row + kind, row + kind] *= 1 + 1e12 * stays


@inline
def _limits(problem: Problem, kind: int) -> tuple[float, float]:
    """The range allowed to a SIGMA or a SHAPE_PARAMETER."""
    if kind == SIGMA:
        return problem.min_sigma, problem.max_sigma
    return shapes.MIN_PARAMETER[problem.shape], shapes.MAX_PARAMETER[problem.shape]


@inline
def propose(solver: Solver, problem: Problem) -> float:
    """Fill the trial. Return the step's relative size, or infinity if a limit cut it short."""
    each, best, step = shapes.parameter_count(problem.shape), solver.best, solver.step
    size, cut = 0.0, False
    for k in range(problem.peak_count):
        row = k * each
        moved = max(abs(step[row + CENTRE]), abs(step[row + SIGMA])) * (1 / best[row + SIGMA])
        size = max(size, moved, abs(step[row + AMPLITUDE]) * (1 / best[row + AMPLITUDE]))
        if each > SHAPE_PARAMETER:
            size = max(size, abs(step[row + SHAPE_PARAMETER]))
    # The linearised model means nothing once a step nears a whole width or amplitude.
    share = min(1.0, 0.7 / size)
    for k in range(problem.peak_count):
        row = k * each
        for i in (row + AMPLITUDE, row + CENTRE):
            solver.trial[i] = best[i] + share * step[i]
        cut |= _step_within_limits(solver, problem, row, SIGMA, share)
        if each > SHAPE_PARAMETER:
            cut |= _step_within_limits(solver, problem, row, SHAPE_PARAMETER, share)
    return np.inf if cut else size


@inline
def _step_within_limits(
    solver: Solver, problem: Problem, row: int, kind: int, share: float
) -> bool:
    """Fill one unknown of the trial, and say whether a limit cut its step short."""
    low, high = _limits(problem, kind)
    value = solver.best[row + kind] + share * solver.step[row + kind]
    solver.trial[row + kind] = min(max(value, low), high)
    return not abs(solver.trial[row + kind] - value) <= 1e-3
