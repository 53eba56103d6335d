"""The strongest peak of a segment: for outgoing pulses, and for learning the response."""

from typing import Any

import numpy as np

from lidartools._typing import Floats, Integers
from lidartools.decomposition import shapes
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.lone_gaussian import fit_lone_gaussian
from lidartools.decomposition.peak_detection import (
    PROMINENCE_SDS,
    describe_unfitted,
    highest_sample,
    locate,
    may_be_saturated,
    measure,
)
from lidartools.decomposition.peaks import PEAK, Peaks
from lidartools.decomposition.segment import WorkingSegment, open_segment
from lidartools.decomposition.shape_fit import fit_window, pose
from lidartools.decomposition.shape_model import FitArrays, make_arrays
from lidartools.decomposition.shapes import WINDOW_SIGMAS
from lidartools.jit import inline, kernel

UNFITTED = -1  # given as the shape, it asks for first differencing's estimate and no fit
MIN_SDS = 8  # a weaker peak is too noisy to time a pulse by, or to learn from


def fit_strongest(batch: FitBatch, segments: Integers, shape: int) -> tuple[Peaks, Floats]:
    """Each segment's strongest peak, with an amplitude of NaN if it has none, and its baseline."""
    peaks, baselines = np.empty(len(segments), PEAK), np.empty(len(segments))
    segments = np.ascontiguousarray(segments)
    _fit_each(batch, segments, shape, make_arrays(len(batch.work)), peaks, baselines)
    return peaks.view(np.recarray), baselines


@kernel(allocates=False)
def _fit_each(
    batch: FitBatch, segments: Any, shape: int, arrays: FitArrays, peaks: Peaks, baselines: Any
) -> None:
    for k in range(len(segments)):
        segment = open_segment(batch, segments[k])
        baselines[k], peaks[k].segment = segment.baseline, segments[k]
        if not fit_top(segment, shape, True, arrays, peaks[k:]):
            peaks[k].amplitude = np.nan


@inline
def fit_top(
    segment: WorkingSegment, shape: int, widths: bool, arrays: FitArrays, peaks: Peaks
) -> bool:
    """Put a segment's strongest peak in `peaks[0]`, or return False if it has none.

    Without `widths`, first differencing takes it to be as wide as the system response.
    """
    peak, n, top = peaks[0], len(segment.raw), highest_sample(segment)
    if not (0 < top < n - 1 and segment.signal[top] > MIN_SDS * segment.noise):
        return False
    if widths or may_be_saturated(segment, top):
        measure(segment, peak, top, 0, PROMINENCE_SDS * segment.noise)
    else:
        locate(segment, peak, top)
    if shape != UNFITTED:
        before, after = shapes.extent(shape, peak.shape_parameter, WINDOW_SIGMAS)
        start = int(min(max(peak.centre - before * peak.sigma + 1, 0), top))
        stop = int(max(min(peak.centre + after * peak.sigma + 1, n), top))
        cost = np.nan
        if shape == shapes.GAUSSIAN:
            cost = fit_lone_gaussian(segment, arrays.target, peak, start, stop, shapes.MIN_SIGMA)
        if not cost >= 0:
            problem = pose(segment, arrays, shape, peaks, 1, (start, stop), shapes.MIN_SIGMA)
            cost = fit_window(segment, problem, peaks, np.inf)
        if cost >= 0 and start <= peak.centre <= stop:
            peak.error *= segment.noise * segment.channel.timing_inflation
            peak.position = peak.centre + segment.channel.peak_offset
            shapes.describe(shape, peak)
            return True
        measure(segment, peak, top, 0, PROMINENCE_SDS * segment.noise)
    describe_unfitted(segment, peak)
    return True
