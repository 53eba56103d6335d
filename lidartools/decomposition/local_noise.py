"""Following the baseline and the noise along a flight line.

The line is divided into stretches by pulse number, and a segment's levels depend only on its own
stretch. They are read from each segment's head and tail, its first and last few samples. Foliage
lights one end, whereas the receiver changes both, so a change counts only if both ends show it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools.decomposition.change_points import level_of, pieces, summing_subkernel
from lidartools.decomposition.noise_model import Noise
from lidartools.echoes import record_type
from lidartools.jit import allocating_subkernel, kernel, subkernel
from lidartools.jit.simd import LANES, below, load, log, ramp, spread, store, total
from lidartools.waveforms import STRETCH_PULSES, Excerpt, Sampling, Waveforms

MIN_SEGMENTS = 4  # a piece of the line with fewer gets no levels of its own
LOG_VARIANCE_SD = 0.5  # the scatter of the log of the variance of LANES samples of noise
# The flight's noise is known better than a piece's. So it stands unless the log of the ratio of
# their variances is over this, which is 15 % in the sd, and more than chance.
MIN_NOISE_CHANGE = 0.28

# What a sampling's segments usually show. Fields with no comment are as in `Noise`.
_USUAL = record_type(
    [
        ("group", "i8"),  # shared by samplings that are followed together; -1 if it is not followed
        ("baseline", "f8"),
        ("sd", "f8"),
        ("min_sd", "f8"),
        ("drifts", "?"),
        ("quiet_ends", "?"),
        ("lead", "i8"),
        ("undershoot", "f8"),
        ("lead_sd", "f8"),  # of the mean of `lead` samples, over `sd`
        ("variance", "f8"),  # of LANES samples about their mean, over sd²
    ],
)


class Levels(NamedTuple):
    """The baseline and the noise's sd at each of a block's segments, in counts."""

    baseline: NDArray[np.float32]
    noise: NDArray[np.float32]


class _End(NamedTuple):
    """What one end of each of a run of segments shows."""

    mean: Any  # in the flight's sds, above where this end usually lies
    variance: Any  # over its usual value
    log_variance: Any


@dataclass(frozen=True)
class LineFollower:
    """Gives any block of one flight its local baseline and noise."""

    usual: NDArray[Any]

    @classmethod
    def of(cls, samplings: Sequence[Sampling], noises: Sequence[Noise]) -> "LineFollower":
        """Follow a flight's returning samplings, given the flight's noise for each sampling."""
        kinds = [(s.outgoing, s.spacing_ns, s.bits, s.channel) for s in samplings]
        rows = [
            (
                kinds.index(kind) if noise.lead and not sampling.outgoing else -1,
                *(noise.baseline, noise.sd, noise.min_sd, noise.drifts, noise.quiet_ends),
                *(noise.lead, noise.undershoot, noise.share_in_mean(max(noise.lead, 1)) ** 0.5),
                1 - noise.share_in_mean(LANES),
            )
            for sampling, kind, noise in zip(samplings, kinds, noises, strict=True)
        ]
        return cls(np.array(rows, _USUAL))

    def levels(self, block: Waveforms) -> Levels:
        """The levels at a block's segments, from all the pulses of its stretches."""
        whole = block.surroundings if isinstance(block, Excerpt) else block
        count = len(whole.sampling)
        levels = Levels(np.empty(count, np.float32), np.empty(count, np.float32))
        pulses = (whole.number, whole.segment_offsets)
        _follow(*pulses, whole.sampling, whole.sample_offsets, whole.samples, self.usual, levels)
        if not isinstance(block, Excerpt):
            return levels
        own = block.own_segments()
        return Levels(levels.baseline[own], levels.noise[own])


@kernel
def _follow(
    number: Any, owned: Any, sampling: Any, offsets: Any, samples: Any, usual: Any, levels: Levels
) -> None:
    first = 0
    while first < len(number):
        last, stretch = first, number[first] // STRETCH_PULSES
        while last < len(number) and number[last] // STRETCH_PULSES == stretch:
            last += 1
        start, stop, first = owned[first], owned[last], last
        segments = np.empty((len(usual), stop - start), np.int64)
        counts = np.zeros(len(usual), np.int64)
        _sort_out(sampling, offsets, usual, start, stop, segments, counts, levels)
        for group in range(len(usual)):
            if counts[group]:
                own = segments[group, : counts[group]]
                _follow_group(samples, offsets, own, usual[group], levels)


@subkernel
def _sort_out(
    sampling: Any,
    offsets: Any,
    usual: Any,
    start: int,
    stop: int,
    segments: Any,
    counts: Any,
    levels: Levels,
) -> None:
    """Give a stretch's segments the flight's levels, and list those that each group follows."""
    for s in range(np.uint64(start), np.uint64(stop)):  # unsigned indices need no test for a sign
        flight = usual[np.uint64(sampling[s])]
        levels.baseline[s], levels.noise[s] = flight.baseline, flight.sd
        if flight.group >= 0 and offsets[s + np.uint64(1)] - offsets[s] >= LANES:
            segments[flight.group, counts[flight.group]] = s
            counts[flight.group] += 1


@allocating_subkernel
def _follow_group(samples: Any, offsets: Any, segments: Any, flight: Any, levels: Levels) -> None:
    head = _read_end(samples, offsets[segments], flight.lead, flight.baseline, flight)
    # The tails can only overrule a change, so most stretches are spared reading them.
    scales, shifts, steady = _changes(head, head, flight)
    if not steady:
        starts, baseline = offsets[1:][segments] - LANES, flight.baseline - flight.undershoot
        tail = _read_end(samples, starts, LANES, baseline, flight)
        scales, shifts, _ = _changes(head, tail, flight)
    for k in range(len(segments)):
        levels.noise[segments[k]] = flight.sd * scales[k]
        levels.baseline[segments[k]] = flight.baseline + flight.sd * shifts[k]


@allocating_subkernel
def _read_end(samples: Any, starts: Any, averaged: int, baseline: float, flight: Any) -> _End:
    """From each start, the mean of `averaged` samples and the variance of LANES."""
    n, rows = len(starts), np.ones((3, len(starts) + LANES), np.float32)
    means, variances, logs = rows[0], rows[1], rows[2]
    for k in range(n):  # so short a loop has many reads under way at once, and fills the cache
        means[k] = samples[starts[k]] + samples[starts[k] + LANES - 1]
    per_sd, per_variance = spread(1 / flight.sd), 1 / (LANES * flight.variance)
    weights = below(ramp(0), averaged) / averaged
    for k in range(n):
        window = (load(samples, starts[k]) - baseline) * per_sd
        means[k], window = total(window * weights), window - total(window) / LANES
        variances[k] = total(window * window) * per_variance
    for k in range(0, n, LANES):  # the floor keeps a run of equal samples from being an outlier
        store(logs, k, log(load(variances, k) + 0.1))
    return _End(means[:n], variances[:n], logs[:n])


@allocating_subkernel
def _changes(head: _End, tail: _End, flight: Any) -> tuple[Any, Any, bool]:
    """The noise's scales, the baseline's shifts in the flight's sds, and if both are steady."""
    scales, shifts, steady = np.ones_like(head.mean), np.zeros_like(head.mean), True
    if flight.quiet_ends:
        steady &= _scale_noise(head, tail, flight.min_sd / flight.sd, scales)
    if not flight.drifts:  # or else each segment finds its own baseline
        steady &= _shift_baseline(head, tail, np.float32(flight.lead_sd) * scales, shifts)
    return scales, shifts, steady


@allocating_subkernel
def _scale_noise(head: _End, tail: _End, least: float, scales: Any) -> bool:
    """Fill `scales` where the noise is not the flight's, and say whether it is that throughout."""
    values = np.minimum(head.log_variance, tail.log_variance)
    found = pieces(values, np.full_like(values, LOG_VARIANCE_SD))
    for start, stop in found:
        one = _usual_variance(head.variance[start:stop])
        other = _usual_variance(tail.variance[start:stop])
        ratio = min(max(1.0, min(one, other)), max(one, other))  # the median of these and 1
        chance = 4 * LOG_VARIANCE_SD / math.sqrt(stop - start)
        changed = abs(math.log(ratio + 1e-9)) > max(MIN_NOISE_CHANGE, chance)
        if changed and stop - start >= MIN_SEGMENTS:
            scales[start:stop] = max(math.sqrt(ratio), least)
    return len(found) == 1 and bool(scales[0] == 1)


@summing_subkernel
def _usual_variance(variances: Any) -> float:
    """The mean of these variances, without those that are far too high to be noise."""
    mean = np.float32(np.inf)
    for _ in range(6):
        count, mass, before, limit = np.float32(0), np.float32(0), mean, np.float32(5) * mean
        for k in range(len(variances)):
            usual = np.float32(variances[k] <= limit)
            count += usual
            mass += usual * variances[k]
        mean = mass / count
        if mean > 0.9 * before:
            break
    return float(mean)


@allocating_subkernel
def _shift_baseline(head: _End, tail: _End, sds: Any, shifts: Any) -> bool:
    """Fill `shifts`, given the sd of each head's mean, and say whether it is one small shift."""
    found, shift = pieces(np.minimum(head.mean, tail.mean), sds), 0.0
    for start, stop in found:
        if stop - start >= MIN_SEGMENTS:
            shift, sd = level_of(head.mean[start:stop], sds[start:stop], 4), sds[start]
            if shift > sd:  # light could have done that, unless the tails have risen too
                tails = level_of(tail.mean[start:stop], sds[start:stop], 4)
                shift = min(shift, max(tails, 0.0) + sd)
            # A shift that could be chance is drawn towards none.
            shift *= shift**2 / (shift**2 + sd**2 / (stop - start))
        shifts[start:stop] = shift
    return len(found) == 1 and bool(shift < sds[0] / 2)
