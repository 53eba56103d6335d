"""The baseline and noise that one segment is fitted with."""

import math
from typing import Any

import numpy as np

from lidartools.decomposition.fit_batch import FitBatch
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import LANES, at_least, below, greatest, load, ramp, spread, store, total

# The automatic noise level, in noise sds above the baseline. One sample of noise in 4,000 passes
# it, so it only starts a search: `peak_detection.py` has the test that an echo must pass.
LEVEL_SDS = 3.5


@inline
def subtract_baseline(
    batch: FitBatch, index: int, raw: Any, channel: Any
) -> tuple[float, float, float]:
    """Fill `batch.work`, and return the segment's baseline, noise and noise level."""
    signal = batch.work
    baseline: float = np.float64(batch.baselines[index])
    noise: float = np.float64(batch.noises[index])
    if not channel.measured:
        noise = max(channel.noise, _second_difference_sd(raw))
    end = LANES // 2 if channel.outgoing else LANES  # an outgoing pulse nearly fills its segment
    if not _subtract(raw, baseline, noise, signal, end) or channel.drifts:
        # The segment's own baseline replaces the line's if enough of its samples lie on it.
        shift, members = _lowest_cluster(signal, len(raw), noise)
        if channel.drifts or members >= max(LANES, len(raw) // 4):
            baseline += shift
            _subtract(raw, baseline, noise, signal, end)
    level = LEVEL_SDS * noise
    if not math.isnan(channel.fixed_level):
        # In float32, as the signal is, so that a sample exactly at the level is not above it.
        level = max(np.float64(np.float32(channel.fixed_level) - np.float32(baseline)), 0.5 * noise)
    return baseline, noise, level


@inline
def _subtract(raw: Any, baseline: float, noise: float, signal: Any, end: int) -> bool:
    """Fill `signal`, and say whether the baseline is plausible for these samples.

    It is not if half of them lie clearly under it, or if none comes down to it. Nor is it if few
    do and `end` samples at both ends are a little raised, as in a lift too brief to show along the
    line.
    """
    n = len(raw)
    store(signal, n, spread(0.0))
    if n < LANES:
        for i in range(n):
            signal[i] = raw[i] - baseline
        return True
    near, under = spread(0.0), spread(0.0)
    for i in range(0, n, LANES):
        start = min(i, n - LANES)
        values = load(raw, start) - baseline
        store(signal, start, values)
        near += below(values, 1.5 * noise)
        under += below(values, -2.5 * noise)
    if 3 * total(near) < n:
        head = total(load(signal, 0) * below(ramp(0), end))
        tail = total(load(signal, n - LANES) * (1 - below(ramp(0), LANES - end)))
        lower_end = min(head, tail) / end
        if total(near) == 0 or 1.5 * noise < lower_end < 6 * noise:
            return False
    return total(under) < n / 2


@subkernel
def _lowest_cluster(signal: Any, n: int, noise: float) -> tuple[float, float]:
    """The lowest level about which a signal's n samples cluster, and how many lie there.

    It starts at the lowest level that three samples in a row stay under, so that one dropout
    can't set it, and moves to the mean of the samples near it a few times.
    """
    if n == 0:
        return 0.0, 0.0
    ends = min(max(signal[0], signal[min(1, n - 1)]), max(signal[max(n - 2, 0)], signal[n - 1]))
    depth = spread(-ends)
    for i in range(0, n - 2, LANES):
        three = at_least(at_least(load(signal, i), load(signal, i + 1)), load(signal, i + 2))
        depth = at_least(depth, (below(ramp(i), n - 2) - 1) * 1e30 - three)
    level, members, reach = -greatest(depth), 0.0, 2.5001 * noise  # 2.5 sds, inclusive
    for _ in range(4):
        near = mass = spread(0.0)
        for i in range(0, n, LANES):
            values = load(signal, i)
            inside = below(ramp(i), n) * below(at_least(values - level, level - values), reach)
            near, mass = near + inside, mass + inside * values
        before, members = level, total(near)
        level = total(mass) / members if members else level
        if level == before:
            break
    return level, members


@subkernel
def _second_difference_sd(raw: Any) -> float:
    """A segment's own noise, from those of its second differences that are not outliers."""
    sd = np.inf
    for _ in range(6):
        count, mass = 0, 0.0
        for i in range(1, len(raw) - 1):
            bend = (raw[i - 1] - 2.0 * raw[i] + raw[i + 1]) / math.sqrt(6.0)
            if abs(bend) <= 2.5 * sd:
                count += 1
                mass += bend * bend
        sd = math.sqrt(mass / max(count, 1))
    return 1.5 * sd  # real noise is correlated, and differences miss its slow part
