"""Gaussian decomposition (Shankar et al., equation 1), and the same with other shapes.

First differencing gives the seeds, and seeds that overlap are fitted together. Each peak carries
the system response's skew and ringing, so that a skewed pulse is one echo and not two. A peak that
noise could have made is dropped, and another is tried while the residual is more than noise.
"""

import math

import numpy as np

from lidartools.decomposition import group_fit, shapes
from lidartools.decomposition import peak_detection as detection
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.group_fit import Workspace
from lidartools.decomposition.lone_gaussian import fit_lone_gaussian
from lidartools.decomposition.peak_groups import (
    Group,
    Window,
    add_neighbours,
    fit_groups,
    widened,
    window_of,
)
from lidartools.decomposition.peaks import Peak, Peaks, copy_peaks
from lidartools.decomposition.ringing import remove_ringing, restore_ringing
from lidartools.decomposition.segment import WorkingSegment, fit_segments
from lidartools.decomposition.shape_fit import MAX_PEAKS
from lidartools.decomposition.significance import expected_variance, least_significant_peak
from lidartools.fitters.base import Fitter
from lidartools.jit import inline, kernel, subkernel

MAX_ROUNDS = 2 * MAX_PEAKS  # of adding a peak, which may also replace one
# The compiler may fuse a product with a sum, and multiply by a reciprocal. NaN keeps its meaning.
QUICK_ARITHMETIC = {"contract", "arcp", "nsz"}


class Gaussian(Fitter):
    """A sum of Gaussians: the default."""

    def fit(self, batch: FitBatch, peaks: Peaks) -> int:
        return _fit_batch(batch, peaks, group_fit.make_workspace(self.shape, len(batch.work)))


class GeneralizedGaussian(Gaussian):
    """For echoes that are flatter or more pointed than a Gaussian."""

    shape = shapes.GENERALIZED


class Lognormal(Gaussian):
    """For echoes that fall more slowly than they rise."""

    shape = shapes.LOGNORMAL


@kernel(allocates=False, fastmath=QUICK_ARITHMETIC)
def _fit_batch(batch: FitBatch, peaks: Peaks, work: Workspace) -> int:
    return fit_segments(batch, peaks, _fit_segment, work)


@inline
def _fit_segment(segment: WorkingSegment, peaks: Peaks, work: Workspace) -> int:
    if work.shape == shapes.GAUSSIAN and _fit_hard_target(segment, work, peaks):
        return 1
    return fit_groups(segment, peaks, work.seeds, MAX_PEAKS, _fit_group, work)


@inline
def _fit_hard_target(segment: WorkingSegment, work: Workspace, peaks: Peaks) -> bool:
    """Fit a segment that holds one hard target. Leave any other as it was, and return False."""
    likely, top, start, stop = detection.hard_target(segment)
    if not likely:
        return False
    peak = peaks[0]
    detection.locate(segment, peak, top)
    if detection.may_be_saturated(segment, top):
        detection.flag_saturation(segment, peak, top)
    remove_ringing(segment, peak)
    alone = detection.next_above(segment, stop, segment.level) >= len(segment.raw)
    if alone and _fit_alone(segment, work, peaks, (start, stop), 1.1 * segment.response.sigma):
        _finish(segment, shapes.GAUSSIAN, peak, stop - start)
        return True
    restore_ringing(segment, peak)
    return False


@inline
def _fit_alone(
    segment: WorkingSegment, work: Workspace, peaks: Peaks, window: Window, max_sigma: float
) -> bool:
    """Fit one Gaussian quickly, and say whether it leaves nothing for another to explain."""
    (start, stop), peak = window, peaks[0]
    narrowest = group_fit.min_sigma(segment, shapes.GAUSSIAN, 1)
    cost = fit_lone_gaussian(segment, work.arrays.target, peak, start, stop, narrowest)
    allowed = group_fit.HELD_GAIN * expected_variance(segment, peaks, 1, peak.centre)
    peak.misfit = math.sqrt(cost / (stop - start)) / segment.noise
    return (
        cost < allowed + group_fit.least_cost(segment, 1, stop - start) and peak.sigma < max_sigma
    )


@inline
def _fit_group(segment: WorkingSegment, group: Group, work: Workspace) -> int:
    """Fit one group, and return how many peaks it has in the end."""
    peaks, count = group.peaks[group.first :], len(group.seeds)
    add_neighbours(segment, group, -1.0)
    copy_peaks(group.seeds, peaks, count)
    window = window_of(segment, group, work.shape, count)
    lone = count == 1 and work.shape == shapes.GAUSSIAN
    widest = 1.3 * max(peaks[0].sigma, segment.response.sigma)  # that the window has room for
    if (
        lone
        and _fit_alone(segment, work, peaks, window, widest)
        and least_significant_peak(segment, group, 1, window) < 0
    ):
        _finish(segment, work.shape, peaks[0], window[1] - window[0])
    else:
        count = _fit_together(segment, work, group, window)
    add_neighbours(segment, group, 1.0)
    return count


@inline
def _fit_together(segment: WorkingSegment, work: Workspace, group: Group, window: Window) -> int:
    """Fit a group whose seeds are in place, with their ringing as part of the model."""
    peaks, count = group.peaks[group.first :], len(group.seeds)
    for k in range(count):
        restore_ringing(segment, peaks[k])
    cost, count = group_fit.fit_and_prune(segment, work, group, count, window, np.inf)
    # If the peaks turned out much wider than their seeds, fit them again on a wider window.
    wider = widened(window, segment, group, work.shape, count)
    if cost >= 0 and wider[1] - wider[0] > 1.3 * (window[1] - window[0]):
        window = wider
        cost, count = group_fit.fit_and_prune(segment, work, group, count, window, np.inf)
    if math.isnan(cost):
        return _fall_back(segment, peaks, group.seeds)
    return _complete(segment, work, group, count, window) if count else 0


@inline
def _complete(
    segment: WorkingSegment, work: Workspace, group: Group, count: int, window: Window
) -> int:
    """Add the peaks that had no seeds, finish them all, and return their count."""
    peaks = group.peaks[group.first :]
    for rounds_left in range(MAX_ROUNDS, -1, -1):
        cost = group_fit.measure_residual(segment, work, peaks, count, window)
        room = rounds_left > 0 and count < min(group.max_count, (window[1] - window[0]) // 3)
        better = group_fit.add_peak(segment, work, group, count, window, cost) if room else 0
        if not better:
            break
        count, window = better, widened(window, segment, group, work.shape, better)
    for k in range(count):
        start, stop = shapes.samples_under(peaks[k], window[0], window[1])
        _finish(segment, work.shape, peaks[k], stop - start)
        remove_ringing(segment, peaks[k])
    return count


@inline
def _finish(segment: WorkingSegment, shape: int, peak: Peak, length: int) -> None:
    """Give a peak of so many samples its error, width and area."""
    # Where the misfit is over 3 sds more than noise explains, the error grows in proportion to it.
    freedom = max(length - 3, 1)
    excess = peak.misfit * math.sqrt(length / (freedom + 3 * math.sqrt(2 * freedom)))
    peak.error *= max(excess, 1.0) * segment.noise * segment.channel.timing_inflation
    shapes.describe(shape, peak)


@subkernel
def _fall_back(segment: WorkingSegment, peaks: Peaks, seeds: Peaks) -> int:
    """Replace a failed fit's peaks by the first-difference estimates that seeded them."""
    copy_peaks(seeds, peaks, len(seeds))
    for k in range(len(seeds)):
        remove_ringing(segment, peaks[k])
        detection.describe_unfitted(segment, peaks[k])
        peaks[k].fallback = True
    return len(seeds)
