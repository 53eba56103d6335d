"""Learning the system response, by aligning strong single peaks and averaging them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lidartools._typing import Floats, Integers, Mask
from lidartools.decomposition import shapes
from lidartools.decomposition.channel_model import (
    STEPS,
    ChannelModel,
    SystemResponse,
    response_grid,
)
from lidartools.decomposition.noise_model import Noise
from lidartools.decomposition.peaks import Peaks
from lidartools.decomposition.tables import ChannelTables
from lidartools.instrument.noise import gather
from lidartools.instrument.strongest_peak import fit_strongest
from lidartools.waveforms import Waveforms

MAX_EXAMPLES = 400  # their average has a twentieth of one peak's noise
STRONG_SDS = 20  # an example's least amplitude, in noise sds
MAX_RINGING = 0.25  # no receiver rings this high, so a second peak of this share is another surface


@dataclass(frozen=True)
class Candidates:
    """Strong, unclipped peaks of one kind of sampling, each the highest of its segment."""

    waveforms: Waveforms
    segments: Integers  # all that were searched
    shape: int
    noise: float  # the sd of a sample
    narrow_sigma: float  # a tenth of all their peaks are narrower, weak ones too; NaN if none
    peaks: Peaks
    baselines: Floats

    def select(self, which: Mask | slice) -> "Candidates":
        """Some of the peaks."""
        return replace(self, peaks=self.peaks[which], baselines=self.baselines[which])


@dataclass(frozen=True)
class Examples:
    """Strong single peaks, aligned on their fitted centres."""

    shape: int
    noise: float
    peaks: Peaks
    times: Floats
    residuals: Floats  # a row for each: what its fit leaves, over its height; NaN if unrecorded


def find_candidates(
    waveforms: Waveforms,
    segments: Integers,
    shape: int,
    noise: Noise,
    sigma: float,
    min_sds: float = STRONG_SDS,
) -> Candidates:
    """Fit each segment's highest peak with the plain shape, starting from this sigma."""
    plain = [ChannelModel(noise, SystemResponse.ideal(shape, sigma), 0.0)] * len(
        waveforms.samplings
    )
    batch = ChannelTables.pack(waveforms.samplings, plain).batch(waveforms)
    peaks, baselines = fit_strongest(batch, segments, shape)
    sigmas = peaks.sigma[peaks.amplitude > 0]
    narrow_sigma = float(np.quantile(sigmas, 0.1)) if len(sigmas) else math.nan
    found = Candidates(waveforms, segments, shape, noise.sd, narrow_sigma, peaks, baselines)
    return found.select((peaks.amplitude > min_sds * noise.sd) & np.isinf(peaks.saturation_level))


def strongest(found: Candidates) -> Candidates:
    """The peaks in the flight's upper range of strengths, within which the shape changes little."""
    heights = found.peaks.amplitude
    return found.select(heights >= 0.4 * np.quantile(heights, 0.95))


def narrowest(found: Candidates) -> Candidates:
    """The peaks that may be from hard targets: within 6 % of the narrowest tenth, or ten."""
    widths = found.peaks.fwhm
    edge = np.quantile(widths, min(max(0.1, 10 / len(widths)), 0.5))
    noise_share = found.noise / np.median(found.peaks.amplitude)  # about the widths' relative sd
    return found.select(widths <= edge * (1 + max(0.06, 3 * noise_share)))


def align(found: Candidates) -> Examples:
    """Put what the fits of these peaks leave on one grid, and keep the peaks that stand alone."""
    found = found.select(slice(None, None, math.ceil(len(found.peaks) / MAX_EXAMPLES)))
    waveforms, shape, peaks, baselines = found.waveforms, found.shape, found.peaks, found.baselines
    times = response_grid(float(np.median(peaks.sigma)))
    centre, height = peaks.centre[:, None], peaks.amplitude[:, None]
    places = np.floor(centre).astype(np.int64) + np.arange(int(times[0]) - 1, int(times[-1]) + 4)
    samples = gather(waveforms, peaks.segment.astype(np.int64), places)
    fitted = shapes.curve(
        shape, (places - centre) / peaks.sigma[:, None], peaks.shape_parameter[:, None]
    )
    left = (samples - baselines[:, None]) / height - fitted
    top = 1 - int(times[0])  # the column of the sample before the centre
    whole = np.isfinite(left[:, top - 1 : top + 3]).all(axis=1)
    alone = whole & (np.fmax.reduce(np.abs(left), axis=1) < MAX_RINGING)
    residuals = _interpolate(left[alone], centre[alone] % 1)
    return Examples(shape, found.noise, peaks[alone], times, residuals[:, : len(times)])


def _interpolate(rows: Floats, offsets: Floats) -> Floats:
    """Catmull-Rom interpolation, STEPS times a sample, from each row's offset past its second."""
    a, b, c, d = (rows[:, i : i - 3 or None] for i in range(4))
    cubics = np.stack([b, c - a, 2 * a - 5 * b + 4 * c - d, 3 * (b - c) + d - a])  # from b to c
    fine = np.empty((len(rows), STEPS * (rows.shape[1] - 4)))
    for step in range(STEPS):
        whole, f = np.divmod(offsets + step / STEPS, 1)
        level, slope, bend, twist = np.where(whole > 0, cubics[..., 1:], cubics[..., :-1])
        fine[:, step::STEPS] = level + 0.5 * f * (slope + f * (bend + f * twist))
    return fine


def average(examples: Examples, source: str, prior: SystemResponse | None = None) -> SystemResponse:
    """The response that these examples share. Other surfaces in some of them don't change it.

    Wherever they don't clearly differ from the `prior`, or from the plain shape, it is as that.
    """
    peaks, ordered = examples.peaks, np.sort(examples.residuals, axis=0)  # NaN sorts last
    known = np.isfinite(ordered).sum(axis=0)
    noise_share = examples.noise * float(np.sqrt(np.mean(peaks.amplitude**-2)))
    # Other surfaces only add light, so the mean and sd at each time come from the lower values.
    # A normal distribution's 8th and 42nd percentiles are 1.2 sds apart.
    ranks = np.outer([0.08, 0.25, 0.42], known).astype(int)
    low, quartile, high = np.take_along_axis(ordered, ranks, 0)
    spread = np.nan_to_num(high - low) / 1.2
    alone = ordered <= quartile + 3.5 * np.maximum(spread, noise_share)
    residual = np.where(alone, ordered, 0).sum(axis=0) / np.maximum(alone.sum(axis=0), 1)

    covered = known >= max(0.1 * len(peaks), 1)
    error = 1.1 * np.maximum(spread, noise_share) / np.sqrt(np.maximum(known, 1))
    # Keep only stretches where the residual is beyond chance, or noise would become ringing.
    sigma = float(np.median(peaks.sigma))
    expected = np.interp(examples.times, prior.times, prior.shape_residual, 0, 0) if prior else 0
    score = _smooth(((residual - expected) / error) ** 2 * covered, 2 * sigma * STEPS)
    change = (residual - expected) * covered * np.clip((score - 3) / 3, 0, 1)
    # The scatter is what the spread has beyond noise, with a margin for estimating it from few.
    excess = _smooth(
        spread**2 - noise_share**2 * (1 + 3 / np.sqrt(np.maximum(known, 1))), sigma * STEPS
    )
    scatter = np.sqrt(np.maximum(excess, 0) + (change != 0) * error**2) * covered
    form = float(np.median(peaks.shape_parameter))
    width_noise = 2 * noise_share**2 / (math.sqrt(math.pi) * sigma)  # the Cramér-Rao bound
    width_excess = np.var(peaks.sigma / sigma) - width_noise * (1.3 + 5 / math.sqrt(len(peaks)))
    return SystemResponse(
        source,
        examples.shape,
        sigma,
        form,
        examples.times,
        expected + change,
        scatter,
        float(np.median(error[covered])),
        math.sqrt(max(width_excess, 0.0)),
        float(examples.times[covered][-1]),
    )


def _smooth(values: Floats, reach: float) -> Floats:
    window = np.hanning(2 * min(math.ceil(reach), (len(values) - 3) // 2) + 3)
    return np.convolve(values, window / window.sum(), "same")
