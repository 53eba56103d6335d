"""A flight's baseline and noise, from the quiet samples at the two ends of its segments.

Neither end is free of light. Foliage too faint to be an echo lies before the first echo, and the
receiver's slow recovery lies behind the last. Light only adds, so the noise is taken from the
calmer end. The baseline is taken from the front, where most segments hold no light at all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lidartools._typing import Floats, Integers, Mask
from lidartools.decomposition.change_points import levels_along
from lidartools.decomposition.noise_model import Noise
from lidartools.waveforms import Waveforms

END_SAMPLES = 56  # looked at from each end of a segment
RINGING_SAMPLES = 24  # left out behind the last echo
ENOUGH_SAMPLES = 200  # quiet ones, which give the noise's sd to 5 %
OUTGOING_SEGMENTS = 512  # are enough, since nothing faint is sought in an outgoing pulse
LOUD_SDS = 3.5  # a smoothed sample this far from its segment's level is not quiet
MAX_LAG = 12  # of the correlation, in samples; receivers forget their noise sooner than that
SLOW_LAGS = np.arange(7, 32)  # what samples this far apart have in common is the baseline's wander
# Behind echoes, wander of up to this share of the variance is put down to the receiver's recovery.
RECOVERY_SHARE = 0.08
NEIGHBOURS = 128  # so many segments in a row are taken to be alike
MAD_TO_SD = 1.4826  # a normal distribution's sd over its median absolute deviation


class _End(NamedTuple):
    """The noise that one end of the segments shows, and how many samples show it."""

    noise: Noise
    samples: int
    roughness: float  # the mean squared step from one sample to the next


def gather(waveforms: Waveforms, segments: Integers, places: Integers) -> Floats:
    """A row of samples from each segment, at these places in it. NaN is off its ends."""
    starts = waveforms.sample_offsets[segments, None]
    inside = (places >= 0) & (places < waveforms.sample_offsets[segments + 1, None] - starts)
    return np.where(
        inside, waveforms.samples[np.where(inside, starts + places, 0)], np.float64("nan")
    )


def estimate_noise(waveforms: Waveforms, segments: Integers) -> Noise:
    """The noise of these segments, which are in flight order. None of them is empty."""
    if waveforms.samplings[waveforms.sampling[segments[0]]].outgoing:
        segments = segments[:: -(-len(segments) // OUTGOING_SEGMENTS)]
    places = np.arange(END_SAMPLES)
    heads = gather(waveforms, segments, places)
    lengths = np.diff(waveforms.sample_offsets)[segments, None]
    tails = gather(waveforms, segments, lengths - 1 - places)  # read backwards
    min_sd = _rounding(np.concatenate([heads, tails]))
    # Some digitisers blank low samples before the first echo, and only the tails show their noise.
    if _second_difference_mad(tails) > 3 * max(_second_difference_mad(heads), min_sd):
        min_sd = _second_difference_mad(tails)
    first_sd = max(min(_first_sd(heads), _first_sd(tails)), min_sd)
    quiet_lengths = _quiet_lengths(heads, first_sd, min_sd)
    quiet = _starts(heads, quiet_lengths)
    if quiet_lengths.sum() < ENOUGH_SAMPLES:
        quiet = np.concatenate([quiet, _starts(tails, _quiet_lengths(tails, first_sd, min_sd))])
    if not len(quiet):
        sd = max(min_sd, 1e-2 * _span(heads))
        return Noise(float(np.nanmin([heads, tails])), sd, source="the lowest sample", lead=0)

    front = _measure(quiet, min_sd)
    behind = _starts(tails, _quiet_lengths(tails, first_sd, min_sd, RINGING_SAMPLES))
    # How many quiet samples two thirds of the segments start with, where the line is calmest.
    usual = int(_among_neighbours(quiet_lengths, lambda own: np.sort(own)[len(own) // 3]).max())
    return replace(
        _calmer(front, behind, min_sd),
        baseline=front.noise.baseline,
        min_sd=min_sd,
        # In fours, since digitisers that take turns among two or four converters have a pattern.
        lead=8 if usual >= 16 else 4 if usual else 0,
        quiet_ends=usual >= 6,  # eight are read, and an echo's foot is left out with two to spare
        undershoot=max(front.noise.baseline - float(np.median(np.nanmean(tails[:, :8], 1))), 0.0),
    )


def _calmer(front: _End, tails_quiet: Floats, min_sd: float) -> Noise:
    """The noise at the front of the segments, or at the back if that shows less light."""
    if front.noise.drifts or np.isfinite(tails_quiet).sum() < 10 * ENOUGH_SAMPLES:
        return front.noise
    back = _measure(tails_quiet, min_sd, RECOVERY_SHARE)
    # Faint light is smooth. Tails that are much less rough are clipped or padded, not darker.
    if back.noise.drifts or back.roughness < 0.8 * front.roughness:
        return front.noise
    return min(front, back, key=lambda end: end.noise.sd * (1 + 3 / end.samples**0.5)).noise


def _measure(quiet: Floats, min_sd: float, recovery_share: float = 0.0) -> _End:
    """The noise of rows of quiet samples, each of which is NaN from some place on."""
    quiet = quiet[_usual_roughness(quiet, min_sd)]
    means, counts = np.nanmean(quiet, axis=1), np.isfinite(quiet).sum(axis=1)
    within = max(_sd(quiet - means[:, None], len(quiet)), min_sd)
    # The baseline drifts if it differs more from one segment to the next than samples do in one.
    drifts = len(quiet) > 2 and robust_sd(np.diff(means)) / 2**0.5 > 1.5 * within
    if drifts:
        levels = means
    else:
        unlit, levels = _unlit(means, counts, within, min_sd)
        quiet, levels = quiet[unlit], levels[unlit]
    products, pairs = _lagged_products(quiet - levels[:, None])
    count, covariance = int(pairs[0]), products / np.maximum(pairs, 1)
    if drifts:
        # Subtracting each row's own mean lowered the covariance by about as much at every lag.
        covariance -= min(products[4:].sum() / max(pairs[4:].sum(), 1), 0.0)
        wander = within * (len(quiet) / count) ** 0.5
    else:
        weights = np.hanning(len(SLOW_LAGS))  # tapered, so that a digitiser's hum cancels
        slow = weights @ products[SLOW_LAGS] / (weights @ pairs[SLOW_LAGS] + ENOUGH_SAMPLES)
        wander = max(float(slow), 0.0) ** 0.5
        covariance -= min(wander**2, recovery_share * covariance[0])
    sd = max(float(covariance[0]) ** 0.5, min_sd)
    usual = np.abs(levels - np.sort(levels)[len(levels) // 2]) <= within
    noise = Noise(
        baseline=float(levels[usual].mean()),
        sd=sd * (1 + 2 / count**0.75),  # few samples can understate it, which would invent echoes
        correlation=_correlation(covariance / sd**2, pairs),
        drifts=drifts,
        wander=float(wander),
        source=f"{count:,} quiet samples of {len(quiet):,} segments",
    )
    return _End(noise, count, float(np.nanmean(np.diff(quiet) ** 2)))


def _among_neighbours(values: Any, statistic: Callable[[Any], Any]) -> Floats:
    """For each row's value, a statistic of the group of neighbouring rows that it belongs to."""
    groups = np.array_split(values, max(len(values) // NEIGHBOURS, 1))
    return np.repeat([statistic(group) for group in groups], [len(group) for group in groups])


def _usual_roughness(quiet: Floats, min_sd: float) -> Mask:
    """Which rows are from parts of the line that are about as noisy as most."""
    roughness = _among_neighbours(np.nanmean(np.diff(quiet) ** 2, axis=1), np.mean) + min_sd**2
    return np.abs(np.log(roughness / np.quantile(roughness, 0.5, method="lower"))) < 0.4


def _unlit(means: Floats, counts: Integers, sd: float, min_sd: float) -> tuple[Mask, Floats]:
    """Which rows' means lie on the line's baseline, and that baseline at each row."""
    steps = np.diff(means) / np.sqrt(1 / counts[1:] + 1 / counts[:-1])
    errors = (max(robust_sd(steps) / sd, 1) if len(steps) > 30 else 2) / np.sqrt(counts)
    if sd <= min_sd:  # so little noise can leave a whole row rounded up or down
        errors = np.maximum(errors, 1)
    middle = np.median(means)
    scores = (means - middle) / sd
    levels = levels_along(scores.astype(np.float32), errors.astype(np.float32)).astype(float)
    return np.abs(scores - levels) <= 3 * errors, middle + sd * levels


def robust_sd(deviations: Floats) -> float:
    """The sd of normal deviations from 0, by way of their median size."""
    return MAD_TO_SD * float(np.median(np.abs(deviations)))


def _span(rows: Floats) -> float:
    return float(np.nanmax(rows) - np.nanmin(rows))


def _rounding(rows: Floats) -> float:
    """The least noise to assume: that of rounding to the values' own step, with a margin."""
    values = np.unique(rows[np.isfinite(rows)])
    if np.any(values % 1) or np.abs(values).max() > 2**32:  # not a digitiser's counts
        return max(1e-3 * _span(rows), 1e-12)
    steps = np.diff(values).astype(np.int64)
    return 0.5 * (float(np.gcd.reduce(steps)) if len(steps) > 8 else 1.0)


def _sd(deviations: Floats, means: int) -> float:
    """The sd of deviations from which that many means have been subtracted."""
    return float(np.sqrt(np.nansum(deviations**2) / max(np.isfinite(deviations).sum() - means, 1)))


def _second_difference_mad(rows: Floats) -> float:
    """The noise's sd from second differences at the rows' starts, which ignore a smooth slope."""
    bends = np.abs(np.diff(rows[:, :8], 2))
    bends = bends[np.isfinite(bends)]
    return float(np.median(bends)) / (0.6745 * 6**0.5) if len(bends) >= 30 else 0.0


def _first_sd(rows: Floats) -> float:
    """A first guess at the noise, from the first four samples of the calmer rows."""
    sds = rows[np.isfinite(rows[:, 3]), :4].std(axis=1, ddof=1)
    return 1.5 * float(np.quantile(sds, 0.3)) if len(sds) else np.inf


def _quiet_lengths(rows: Floats, sd: float, min_sd: float, margin: int = 0) -> Integers:
    """How many samples each row has before the foot of its first echo, less `margin`; 0 if few."""
    level, top = rows[:, :4].mean(axis=1), np.nanargmax(rows, axis=1)
    recorded = np.isfinite(rows).sum(axis=1)
    smooth = rows.copy()
    smooth[:, 1:-1] = (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 4
    # From these running sums, the mean and variance of any start of a row can be looked up.
    offsets = rows - level[:, None]
    sums, squares, each = offsets.cumsum(axis=1), (offsets**2).cumsum(axis=1), np.arange(len(rows))
    lengths, shift = np.zeros(len(rows), np.int64), np.zeros(len(rows))
    for _ in range(3):
        loud = np.abs(smooth - (level + shift)[:, None]) > LOUD_SDS * sd
        rise = loud.argmax(axis=1)
        # An echo starts 2 to 6 samples before it is loud, and more if it rises slowly.
        foot = np.where(loud[each, rise], rise - np.clip((top - rise) // 2 - 1, 2, 6), recorded)
        kept = (foot - margin >= 3) & (recorded >= 4)
        if not kept.any():
            break
        lengths = np.where(kept, foot - margin, 0)
        last, n = (each[kept], lengths[kept] - 1), lengths[kept]
        shift[kept] = sums[last] / n
        variance = (squares[last] - n * shift[kept] ** 2).sum() / (n - 1).sum()
        sd = max(max(variance, 0.0) ** 0.5, min_sd)
    return lengths


def _starts(rows: Floats, lengths: Integers) -> Floats:
    """The rows that have a length, with NaN from there on."""
    kept = lengths > 0
    return np.where(np.arange(rows.shape[1]) < lengths[kept, None], rows[kept], np.nan)


def _lagged_products(deviations: Floats) -> tuple[Floats, Floats]:
    """For each lag from 0, the sum of the products of samples so far apart, and their number."""
    known, values = np.isfinite(deviations), np.nan_to_num(deviations)
    width = values.shape[1]
    products = [
        np.einsum("ri,ri->", values[:, lag:], values[:, : width - lag])
        for lag in range(SLOW_LAGS[-1] + 1)
    ]
    pairs = np.cumsum(known.sum(axis=0)[::-1])[::-1]
    return np.array(products), pairs[: len(products)].astype(float)


def _correlation(values: Floats, pairs: Floats) -> tuple[float, ...]:
    """The correlation at lags from 1, up to the first at which it could be chance."""
    chance = np.abs(values) * np.sqrt(pairs) < 2
    stop = next((lag for lag in range(2, MAX_LAG + 1) if chance[lag]), MAX_LAG + 1)
    return tuple(np.minimum(values[1:stop], 1.0).tolist())
