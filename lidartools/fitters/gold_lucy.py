"""Gold's and Richardson and Lucy's deconvolutions, on the response that `deconvolution` uses.

With B, s and r (the samples) as in `decomposition/dictionary.py`, both start from equal weights
and multiply each by a ratio that is 1 at the solution, so that weights stay positive:

    Gold               s <- s * B'r / B'Bs
    Richardson-Lucy    s <- s * B'(r / Bs) / B'1

Each hill of the weights is an echo, if it passes the same tests as any other fitter's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition import dictionary
from lidartools.decomposition.channel_model import ChannelModel
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.peak_groups import Group, fit_groups
from lidartools.decomposition.peaks import PEAK, Peaks, drop_peak
from lidartools.decomposition.segment import WorkingSegment, fit_segments
from lidartools.decomposition.significance import least_significant_peak
from lidartools.decomposition.solvers.nnls import dot
from lidartools.fitters.base import Fitter
from lidartools.jit import allocating_subkernel, inline, kernel
from lidartools.settings import Settings

GRID_SIGMAS = 0.4  # between delays; the hills are wider than this, so their centroids are finer
MAX_SURFACES = 24  # in one group: nearly two for each of its seeds


class _Tools(NamedTuple):
    responses: dictionary.ResponseTable
    poisson: bool
    iterations: int
    seeds: Peaks


class Gold(Fitter):
    """Gold's ratio method, which converges on non-negative least squares."""

    poisson = False
    iterations = 200  # enough to part two surfaces one pulse length apart; more would fit noise

    def __init__(self, models: Sequence[ChannelModel], settings: Settings) -> None:
        super().__init__(models, settings)
        self.table = dictionary.tabulate(models, settings.ringing == "keep")

    def fit(self, batch: FitBatch, peaks: Peaks) -> int:
        seeds = np.empty(len(batch.work), PEAK)
        tools = _Tools(self.table, self.poisson, self.iterations, seeds)
        return _fit_batch(batch, peaks, tools)


class RichardsonLucy(Gold):
    """Richardson and Lucy's method, which tends to the most likely weights for photon counts."""

    poisson = True
    iterations = 100


@kernel(allocates=False)
def _fit_batch(batch: FitBatch, peaks: Peaks, tools: _Tools) -> int:
    return fit_segments(batch, peaks, _fit_segment, tools)


@inline
def _fit_segment(segment: WorkingSegment, peaks: Peaks, tools: _Tools) -> int:
    return fit_groups(segment, peaks, tools.seeds, MAX_SURFACES, _fit_group, tools)


@allocating_subkernel
def _fit_group(segment: WorkingSegment, group: Group, tools: _Tools) -> int:
    peaks, sigma = group.peaks[group.first :], segment.channel.sigma
    window = dictionary.open_window(segment, group, tools.responses)
    atoms, step = dictionary.atoms_of(window, GRID_SIGMAS * sigma)
    weights = iterate(atoms, window.samples, tools.poisson, tools.iterations)
    count = dictionary.find_surfaces(segment, group, window, weights, step)
    while count:
        weakest = least_significant_peak(segment, group, count, (group.left, group.right))
        if weakest < 0:
            break
        count = drop_peak(peaks, count, weakest)
    for peak in peaks[:count]:  # no fit gives an error, so this is the Cramér-Rao lower bound
        peak.error = segment.noise / peak.amplitude * math.sqrt(2 * sigma / math.sqrt(math.pi))
    dictionary.close_window(segment, window, peaks, count)
    return count


@kernel
def iterate(atoms: Floats, samples: Floats, poisson: bool, iterations: int) -> Floats:
    """The weights after so many steps. Negative atoms and samples are first set to 0, in place."""
    count, n = atoms.shape
    weights, fixed, model = np.empty(count), np.zeros(count), np.empty(n)
    for j in range(count):
        weights[j] = 1.0
        for i in range(n):
            atoms[j, i], samples[i] = max(atoms[j, i], 0.0), max(samples[i], 0.0)
            fixed[j] += atoms[j, i] * (1.0 if poisson else samples[i])
    for _ in range(iterations):
        for i in range(n):
            model[i] = 1e-30  # never 0, since it divides
        for j in range(count):
            for i in range(n):
                model[i] += weights[j] * atoms[j, i]
        for i in range(n if poisson else 0):
            model[i] = samples[i] / model[i]
        for j in range(count):
            product = dot(atoms[j], model)
            ratio = product / fixed[j] if poisson else fixed[j] / product
            weights[j] = weights[j] * ratio if weights[j] * ratio > 1e-30 else 0.0
    return weights
