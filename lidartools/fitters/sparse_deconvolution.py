"""Sparse deconvolution (Budge and Gunther, equation 26), followed by a fit off its grid.

Non-negative least squares with an L1 penalty proposes surfaces on a fine grid of delays. Their
times and heights are then fitted freely, which removes the grid's steps and the penalty's bias.
Each surface is kept only if the fit is clearly worse without it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition import dictionary
from lidartools.decomposition.channel_model import ChannelModel
from lidartools.decomposition.dictionary import ResponseTable, SampleWindow
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.peak_groups import Group, fit_groups
from lidartools.decomposition.peaks import PEAK, Peaks, copy_peaks, drop_peak, sort_peaks
from lidartools.decomposition.segment import WorkingSegment, fit_segments
from lidartools.decomposition.significance import detection_score, expected_variance
from lidartools.decomposition.solvers import levenberg_marquardt as lm
from lidartools.decomposition.solvers.levenberg_marquardt import Solver
from lidartools.decomposition.solvers.nnls import nnls
from lidartools.fitters.base import Fitter
from lidartools.jit import allocating_subkernel, inline, kernel, subkernel
from lidartools.settings import Settings

GRID_SIGMAS = 0.2  # between delays; the free fit makes a finer grid needless
SPARSITY_SDS = 1.0  # the default penalty, in sds of the noise's product with one atom
# Without a surface, chi-squared must rise by this much. Noise then splits 1 lone surface in 500.
MIN_SUPPORT = 11.0
# A lone surface may be this many sds wider than the response. It is so many because that sd was
# measured on the narrowest echoes only.
WIDTH_SDS = 7.0
# Two close surfaces fit almost as well as a strong one with a faint one further off. A weak prior
# for equal heights decides for the pair: the cost gains -2 PRIOR ln(share) for each surface's
# share of their sum. Its price is a bias in very unequal pairs; see docs/deconvolution.md.
PRIOR = 2.0

HEIGHT, TIME = range(2)  # the order of one surface's unknowns
_SCHEDULE = lm.Schedule(40, 1e-4, 1e-9, retry_damping=0.0, min_promise=1e-3, min_progress=0.0)


class _Tools(NamedTuple):
    responses: ResponseTable
    penalty: float  # NaN to take it from the noise
    solver: Solver
    seeds: Peaks
    spare: Peaks  # holds a group's surfaces while the fit is tried without one


class _Surfaces(NamedTuple):
    """The model of the free fit."""

    window: SampleWindow
    size: int  # how many there are
    sigma: float  # of the response
    noise: float


class Deconvolution(Fitter):
    """For surfaces that are closer together than the pulse is long."""

    def __init__(self, models: Sequence[ChannelModel], settings: Settings) -> None:
        super().__init__(models, settings)
        self.table = dictionary.tabulate(models, settings.ringing == "keep")

    def fit(self, batch: FitBatch, peaks: Peaks) -> int:
        penalty = math.nan if self.settings.sparsity is None else self.settings.sparsity
        seeds, spare = np.empty(len(batch.work), PEAK), np.empty(lm.MAX_UNKNOWNS // 2, PEAK)
        tools = _Tools(self.table, penalty, lm.make_solver(), seeds, spare)
        return _fit_batch(batch, peaks, tools)


@kernel(allocates=False)
def _fit_batch(batch: FitBatch, peaks: Peaks, tools: _Tools) -> int:
    return fit_segments(batch, peaks, _fit_segment, tools)


@inline
def _fit_segment(segment: WorkingSegment, peaks: Peaks, tools: _Tools) -> int:
    return fit_groups(segment, peaks, tools.seeds, len(tools.spare), _fit_group, tools)


@allocating_subkernel
def _fit_group(segment: WorkingSegment, group: Group, tools: _Tools) -> int:
    sigma, penalty = segment.channel.sigma, tools.penalty
    if math.isnan(penalty):
        penalty = SPARSITY_SDS * segment.noise * math.sqrt(math.sqrt(math.pi) * sigma)
    window = dictionary.open_window(segment, group, tools.responses)
    atoms, step = dictionary.atoms_of(window, GRID_SIGMAS * sigma)
    weights = nnls(atoms, window.samples, penalty)
    count = dictionary.find_surfaces(segment, group, window, weights, step)
    count = _keep_supported(segment, group, window, tools, count)
    dictionary.close_window(segment, window, group.peaks[group.first :], count)
    return count


@subkernel
def _keep_supported(
    segment: WorkingSegment, group: Group, window: SampleWindow, tools: _Tools, count: int
) -> int:
    """Fit the surfaces freely, and drop the least certain for as long as the data allow."""
    peaks, channel = group.peaks[group.first :], segment.channel
    cost = _refine(tools.solver, _Surfaces(window, count, channel.sigma, segment.noise), peaks)
    while count:
        weakest, too_faint = _least_certain(segment, group, tools.solver, count)
        if count == 1 and not too_faint:
            break
        allowed = MIN_SUPPORT * expected_variance(segment, peaks, count, peaks[weakest].centre)
        copy_peaks(peaks, tools.spare, count)
        merged = _absorb(peaks, count, weakest)
        # A lone surface leaves this much unexplained if it is as wide as hard targets can be.
        wider = WIDTH_SDS * segment.response.width_scatter * merged
        allowed += wider**2 * math.sqrt(math.pi) * channel.sigma / 2
        fewer = _Surfaces(window, count - 1, channel.sigma, segment.noise)
        fewer_cost = _refine(tools.solver, fewer, peaks)
        if not too_faint and fewer_cost > cost + allowed:
            copy_peaks(tools.spare, peaks, count)
            break
        cost, count = fewer_cost, count - 1
    for k in range(count):
        peaks[k].error *= segment.noise * channel.timing_inflation
    return count


@subkernel
def _least_certain(
    segment: WorkingSegment, group: Group, solver: Solver, count: int
) -> tuple[int, bool]:
    """After `_refine`, the surface to try without, and whether it is too faint to keep anyway."""
    weakest, lowest = 0, np.inf
    for k in range(count):
        score = detection_score(segment, group, count, k)
        if score >= 1:  # those that pass are ranked by how well their heights are known
            height = group.peaks[group.first + k].amplitude
            score = 1 + height**2 / lm.variance_of(solver, 2 * count, 2 * k + HEIGHT)
        if not score >= lowest:
            weakest, lowest = k, score
    return weakest, not lowest >= 1


@subkernel
def _absorb(peaks: Peaks, count: int, k: int) -> float:
    """Remove surface k. If a neighbour is close, merge the two and return their height, else 0."""
    gone, merged = peaks[k], 0.0
    before = gone.centre - peaks[k - 1].centre if k > 0 else np.inf
    after = peaks[k + 1].centre - gone.centre if k + 1 < count else np.inf
    if min(before, after) < 2 * gone.sigma:
        kept = peaks[k - 1 if before < after else k + 1]
        kept.amplitude += gone.amplitude
        kept.centre += (gone.centre - kept.centre) * gone.amplitude / kept.amplitude
        merged = kept.amplitude
    drop_peak(peaks, count, k)
    return merged


@subkernel
def _refine(solver: Solver, model: _Surfaces, peaks: Peaks) -> float:
    """Fit the surfaces' heights and times, and return the sum of squares without the prior.

    The solver is left factorised, and each `error` is for a noise sd of 1.
    """
    best, count, start = solver.best, model.size, model.window.start
    sort_peaks(peaks, count)
    for k in range(count):
        best[2 * k + HEIGHT], best[2 * k + TIME] = peaks[k].amplitude, peaks[k].centre - start
    lm.minimise(solver, model, 2 * count, _SCHEDULE, _evaluate, _linearise, _propose)
    squares = _sum_of_squares(solver, model, best, False)
    determined = lm.factorise(solver, 2 * count, 1e-9)
    for k in range(count):
        peaks[k].amplitude, peaks[k].centre = best[2 * k + HEIGHT], best[2 * k + TIME] + start
        variance = lm.variance_of(solver, 2 * count, 2 * k + TIME) if determined else np.nan
        peaks[k].error = math.sqrt(variance)
    sort_peaks(peaks, count)
    return squares


@inline
def _total_height(values: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += values[2 * k + HEIGHT]
    return total


@subkernel
def _evaluate(solver: Solver, model: _Surfaces, values: Floats) -> float:
    prior, total, penalty = PRIOR * model.noise**2, _total_height(values, model.size), 0.0
    for k in range(model.size):
        penalty -= 2 * prior * math.log(values[2 * k + HEIGHT] / total)
    return _sum_of_squares(solver, model, values, False) + penalty


@subkernel
def _linearise(solver: Solver, model: _Surfaces) -> None:
    """Start the normal equations from the prior's terms, and add the samples'."""
    best, count = solver.best, model.size
    prior, total = PRIOR * model.noise**2, _total_height(best, count)
    for i in range(2 * count):
        is_height = i % 2 == HEIGHT
        solver.gradient[i] = prior * (1 / best[i] - count / total) if is_height else 0.0
        for j in range(i + 1):
            solver.normal[i, j] = prior / best[i] ** 2 if is_height and i == j else 0.0
    _sum_of_squares(solver, model, best, True)


@inline
def _propose(solver: Solver, model: _Surfaces) -> float:
    """Shorten the step so that heights stay positive and no surface moves by over a sigma."""
    share = 1.0
    for k in range(model.size):
        share = min(share, 0.7 * solver.best[2 * k + HEIGHT] / abs(solver.step[2 * k + HEIGHT]))
        share = min(share, model.sigma / abs(solver.step[2 * k + TIME]))
    for i in range(2 * model.size):
        solver.trial[i] = solver.best[i] + share * solver.step[i]
    return np.inf


@subkernel
def _sum_of_squares(solver: Solver, model: _Surfaces, values: Floats, equations: bool) -> float:
    """The sum of squared residuals. If asked, add each sample to the normal equations too."""
    window, squares = model.window, 0.0
    row = solver.factor[0]  # borrowed to hold one sample's row of the Jacobian
    for t in range(len(window.samples)):
        if not window.unclipped[t]:
            continue
        residual = window.samples[t]
        for k in range(model.size):
            value, slope = dictionary.response_at(window, t - values[2 * k + TIME])
            row[2 * k + HEIGHT], row[2 * k + TIME] = value, -values[2 * k + HEIGHT] * slope
            residual -= values[2 * k + HEIGHT] * value
        squares += residual**2
        for i in range(2 * model.size if equations else 0):
            if row[i] != 0:
                solver.gradient[i] += row[i] * residual
                for j in range(i + 1):
                    solver.normal[i, j] += row[i] * row[j]
    return squares
