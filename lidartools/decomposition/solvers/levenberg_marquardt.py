"""The Levenberg-Marquardt method of non-linear least squares, for any model.

Each step solves the normal equations (J'J + damping diag(J'J)) step = J'r, where J is the model's
Jacobian and r the residual. A step that lowers the cost is taken, and the damping falls. Otherwise
the damping rises, and a shorter step is tried.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition.solvers import cholesky
from lidartools.echoes import record_type
from lidartools.jit import inline, subkernel

MAX_UNKNOWNS = 80  # bounds the arrays below; a solve's time grows with its cube


# One record holds all that a fit works on, so a kernel needs one pointer and no strides.
_MATRIX, _VECTOR = (MAX_UNKNOWNS, MAX_UNKNOWNS), MAX_UNKNOWNS
_SOLVER = record_type(
    [
        ("best", "f8", _VECTOR),  # the unknowns with the lowest cost so far
        ("trial", "f8", _VECTOR),
        ("step", "f8", _VECTOR),
        ("gradient", "f8", _VECTOR),  # J'r
        ("normal", "f8", _MATRIX),  # J'J
        ("factor", "f8", _MATRIX),  # its Cholesky factor
    ],
)
Solver = Any  # a record of _SOLVER


class Schedule(NamedTuple):
    """How a fit is damped, and when it stops. Costs are in units of the noise's variance."""

    max_steps: int
    first_damping: float
    min_damping: float
    retry_damping: float  # the least after a step that failed
    min_promise: float  # a step that promises less than this is not tried
    min_progress: float  # a step that gains less than this is the last


def make_solver() -> Solver:
    """Room for a fit. Kernels can't allocate, so it is made once and reused."""
    return np.empty(1, _SOLVER)[0]


@inline
def minimise(
    solver: Solver,
    model: Any,
    unknowns: int,
    schedule: Schedule,
    evaluate: Callable[[Solver, Any, Floats], float],
    linearise: Callable[[Solver, Any], None],
    propose: Callable[[Solver, Any], float],
) -> float:
    """Improve `solver.best`, and return its cost, or NaN if the equations are singular.

    `model.noise` is the sd of a sample. The model's three functions are subkernels:

        evaluate    gives the cost of some values of the unknowns
        linearise   fills `normal` and `gradient` at `best`, which was the last to be evaluated
        propose     fills `trial` from `best` and `step`, within the model's limits. It gives the
                    step's relative size, or infinity if the step must not be taken unchecked.
    """
    cost, damping = evaluate(solver, model, solver.best), schedule.first_damping
    min_progress = schedule.min_progress * model.noise**2
    linearise(solver, model)
    for _ in range(schedule.max_steps):
        gain = _solve(solver, unknowns, damping)
        if math.isnan(gain):
            return np.nan
        if gain < schedule.min_promise * model.noise**2:
            break
        size = propose(solver, model)
        unchecked = damping <= 1e-3 and is_last_step(size, gain, model.noise)
        trial_cost = max(cost - gain, 0.0) if unchecked else evaluate(solver, model, solver.trial)
        if unchecked or trial_cost < cost:
            for i in range(unknowns):
                solver.best[i] = solver.trial[i]
            if unchecked or cost - trial_cost < min_progress:
                return trial_cost
            cost, damping = trial_cost, max(damping / 10, schedule.min_damping)
            linearise(solver, model)
        elif gain < min_progress:
            break
        else:
            damping = max(damping * 10, schedule.retry_damping)
    return cost


@subkernel
def _solve(solver: Solver, unknowns: int, damping: float) -> float:
    """Fill `step`, and return the fall in cost that it promises, or NaN if there is no solution."""
    normal, factor, gradient, step = solver.normal, solver.factor, solver.gradient, solver.step
    # Given a few rows with constant numbers, the compiler unrolls the loops, which halves their
    # time. These sizes are those of one to four Gaussians.
    sound = (
        (unknowns < 3 or cholesky.factorise(normal, factor, 0, 3, damping))
        and (unknowns < 6 or cholesky.factorise(normal, factor, 3, 6, damping))
        and (unknowns < 9 or cholesky.factorise(normal, factor, 6, 9, damping))
        and (unknowns < 12 or cholesky.factorise(normal, factor, 9, 12, damping))
        and cholesky.factorise(normal, factor, min(unknowns // 3, 4) * 3, unknowns, damping)
    )
    if not sound:
        return np.nan
    if unknowns == 3:
        return cholesky.substitute(factor, gradient, step, 3)
    if unknowns == 6:
        return cholesky.substitute(factor, gradient, step, 6)
    if unknowns == 9:
        return cholesky.substitute(factor, gradient, step, 9)
    return cholesky.substitute(factor, gradient, step, unknowns)


@inline
def is_last_step(size: float, gain: float, noise: float) -> bool:
    """Whether an undamped step lands so near the minimum that it need not be evaluated.

    The step moves the model by sqrt(gain), and linearising errs by about `size` times that. This
    error must be a third of the noise at most.
    """
    return size < 0.1 and size * size * gain < (0.35 * noise) ** 2


@inline
def factorise(solver: Solver, unknowns: int, damping: float) -> bool:
    """Factorise the damped normal equations, or return False if they are singular."""
    return not math.isnan(_solve(solver, unknowns, damping))


@inline
def variance_of(solver: Solver, unknowns: int, which: int) -> float:
    """After `factorise`, the variance of one unknown for a noise sd of 1."""
    return cholesky.inverse_diagonal(solver.factor, unknowns, which, solver.step)
