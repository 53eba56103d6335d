"""Running a fitter that is a plain Python function of one waveform."""

import functools
import logging
import math
from dataclasses import dataclass

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition.fit_batch import FitBatch
from lidartools.decomposition.peak_detection import describe_unfitted, find_peaks
from lidartools.decomposition.peaks import Peaks, is_saturated
from lidartools.decomposition.segment import WorkingSegment, close_segment, open_segment
from lidartools.decomposition.shapes import FWHM_PER_SIGMA
from lidartools.fitters import FITTERS
from lidartools.fitters.base import Fitter
from lidartools.jit import kernel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Waveform:
    """One returning segment. Levels are in counts above the baseline."""

    samples: Floats  # with ringing removed
    times_ns: Floats  # from the first sample
    spacing_ns: float
    noise_sd: float
    noise_level: float


class PluginFitter(Fitter):
    """Calls a plugin's function for each segment."""

    def fit(self, batch: FitBatch, peaks: Peaks) -> int:
        function, found = FITTERS.load(self.settings.fitter), 0
        for index in np.flatnonzero(batch.channels.fitted[batch.sampling]).tolist():
            own = peaks[found:].view(np.recarray)
            count, noise, level = _prepare(batch, index, own)
            n = int(batch.sample_offsets[index + 1] - batch.sample_offsets[index])
            spacing = float(batch.channels.spacing_ns[batch.sampling[index]])
            times_ns = spacing * np.arange(n, dtype=float)
            waveform = Waveform(batch.work[:n].astype(float), times_ns, spacing, noise, level)
            try:
                echoes = np.array(sorted(map(tuple, function(waveform))), float)
                count = _adopt(echoes, waveform, own, count)
            except Exception as error:
                _warn(self.settings.fitter, type(error).__name__)
                log.debug("the fitter %r failed", self.settings.fitter, exc_info=True)
                own.fallback[:count] = True
            found += _finish(batch, index, level, own, count)
        return found


@functools.cache
def _warn(name: str, error: str) -> None:
    log.warning(
        "the fitter %r raised %s (-v shows where); using first differencing there", name, error
    )


def _adopt(echoes: Floats, waveform: Waveform, peaks: Peaks, seeds: int) -> int:
    """Replace first differencing's peaks by a plugin's echoes."""
    time_ns, amplitude, fwhm_ns = echoes.reshape(len(echoes), 3).T
    if (
        not (np.isfinite(echoes).all() and (fwhm_ns > 0).all())
        or 2 * len(echoes) > len(waveform.samples) + 1
    ):
        raise ValueError("echoes must be finite, wider than 0, and at most one in two samples")
    clipped = [peak.copy() for peak in peaks[:seeds] if is_saturated(peak)]
    own = peaks[: len(echoes)]
    own.amplitude, own.centre = amplitude, time_ns / waveform.spacing_ns
    own.fwhm = fwhm_ns / waveform.spacing_ns
    own.sigma = own.fwhm / FWHM_PER_SIGMA
    own.area = amplitude * own.sigma * math.sqrt(2 * math.pi)
    own.error, own.misfit, own.saturation_level, own.fallback = np.nan, np.nan, np.inf, False
    for seed in clipped:
        own.saturation_level[np.abs(own.centre - seed.centre) < seed.fwhm / 2] = (
            seed.saturation_level
        )
    return len(own)


@kernel(allocates=False)
def _prepare(batch: FitBatch, index: int, peaks: Peaks) -> tuple[int, float, float]:
    """Leave the segment's signal in `batch.work`, and its first-difference peaks in `peaks`."""
    segment = open_segment(batch, index)
    count = find_peaks(segment, peaks)
    for k in range(count):
        describe_unfitted(segment, peaks[k])
    return count, segment.noise, segment.level


@kernel(allocates=False)
def _finish(batch: FitBatch, index: int, level: float, peaks: Peaks, count: int) -> int:
    """Close the segment whose signal `_prepare` left in `batch.work`."""
    raw = batch.samples[batch.sample_offsets[index] : batch.sample_offsets[index + 1]]
    channel = batch.channels[batch.sampling[index]]
    response, tables = batch.tables.rows[channel.first_response], batch.tables.values
    segment = WorkingSegment(
        raw, batch.work, tables, channel, response, np.nan, channel.baseline, channel.noise, level
    )
    return close_segment(batch, index, segment, peaks, count)
