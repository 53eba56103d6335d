"""Finding peaks by the sign of the slope: first differencing (Shankar et al., section IV.C.2).

A peak is where the signal stops rising, and then falls by more than noise could. Its width is
measured where it crosses half its height. Peaks are taken in order of time, and each one's ringing
is subtracted before the search goes on. Every fitter starts from these peaks, its seeds.
"""

import math

import numpy as np

from lidartools.decomposition.peaks import Peak, Peaks, mark_unfitted
from lidartools.decomposition.ringing import remove_ringing, ringing_uncertainty
from lidartools.decomposition.segment import WorkingSegment
from lidartools.decomposition.shapes import FWHM_PER_SIGMA, WINDOW_SIGMAS
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import LANES, first_above, load

# The dip that parts two peaks, in noise sds. The difference of two samples has an sd of 1.4.
PROMINENCE_SDS = 5.0
# What an echo's samples must reach together, in sds of their sum. Gaussian noise does once in
# 10^10 tries, but real noise has longer tails.
DETECTION_SDS = 6.5
# A plain sum detects a Gaussian best if it reaches this far each way. Its mean height is then this.
SUM_SIGMAS, MEAN_HEIGHT = 1.3, 0.75
MIN_WANDER_SDS = 0.2  # the baseline is never trusted more closely than this


@subkernel
def find_peaks(segment: WorkingSegment, peaks: Peaks) -> int:
    """Fill `peaks`, subtract their ringing from the signal, and return how many there are."""
    signal, level = segment.signal, segment.level
    fixed = not math.isnan(segment.channel.fixed_level)  # then passing the level is enough
    prominence = PROMINENCE_SDS * segment.noise
    if fixed:
        prominence = min(prominence, level / 2)
    floor = min(0.5 * segment.noise, level)  # a signal this low is back at the baseline
    count, valley = 0, 0
    i = next_above(segment, 0, level)
    while i < len(segment.raw):
        top, i = _climb(segment, i, prominence, floor)
        peak = peaks[count]
        measure(segment, peak, top, valley, prominence)
        margin = ringing_uncertainty(segment, peaks, count, peak)
        if signal[top] > level + margin and (
            fixed or _stands_out(segment, peak, top, margin) or _widen(segment, peaks, count, top)
        ):
            remove_ringing(segment, peak)
            count += 1
        valley, i = _descend(segment, i, prominence, floor)
    return count


@inline
def _climb(segment: WorkingSegment, i: int, prominence: float, floor: float) -> tuple[int, int]:
    """The highest sample of the peak that sample i is on, and the first that is clearly past it."""
    signal, top = segment.signal, i
    i += 1
    while i < len(segment.raw):
        if signal[i] > signal[top]:
            top = i
        elif signal[i] < signal[top] - prominence or signal[i] <= floor:
            break
        i += 1
    return top, i


@inline
def _descend(segment: WorkingSegment, i: int, prominence: float, floor: float) -> tuple[int, int]:
    """Go down to the baseline, or to a valley from which the signal clearly rises again.

    Return the lowest sample, and the next that is above the noise level.
    """
    signal, n, level = segment.signal, len(segment.raw), segment.level
    valley = min(i, n - 1)
    while i < n and signal[valley] > floor and signal[i] <= signal[valley] + prominence:
        if signal[i] < signal[valley]:
            if signal[i] <= level < signal[valley] and next_above(segment, i, level) >= n:
                return i, n  # there is no further peak, so the valley doesn't matter
            valley = i
        i += 1
    return valley, next_above(segment, i, level)


@inline
def _stands_out(segment: WorkingSegment, peak: Peak, top: int, margin: float) -> bool:
    """Whether the samples under the peak, less a margin for ringing, are too high for noise."""
    if segment.signal[top] > margin + 2 * DETECTION_SDS * noise_at_width(segment, 0.0):
        return True
    sigma = max(segment.channel.sigma, peak.sigma)
    mean, count, _ = _under(segment, peak.centre, sigma)
    return (mean - MEAN_HEIGHT * margin) * math.sqrt(count) > DETECTION_SDS * noise_at_width(
        segment, sigma
    )


@subkernel
def _widen(segment: WorkingSegment, peaks: Peaks, count: int, top: int) -> bool:
    """Whether a weak peak stands out once it is taken for noise on a broad, faint echo."""
    peak = peaks[count]
    peak.sigma = max(peak.sigma, segment.channel.sigma)
    for _doubling in range(3):
        peak.sigma *= 2
        mean, _, highest = _under(segment, peak.centre, peak.sigma)
        if highest > segment.signal[top]:  # it has reached another peak
            return False
        if _stands_out(segment, peak, top, ringing_uncertainty(segment, peaks, count, peak)):
            peak.amplitude, peak.fwhm = mean / MEAN_HEIGHT, peak.sigma * FWHM_PER_SIGMA
            return True
    return False


@inline
def _under(segment: WorkingSegment, centre: float, sigma: float) -> tuple[float, int, float]:
    """The mean, number and highest of the samples within SUM_SIGMAS of a centre."""
    start = max(math.ceil(centre - SUM_SIGMAS * sigma), 0)
    stop = min(math.floor(centre + SUM_SIGMAS * sigma) + 1, len(segment.raw))
    mass, highest = 0.0, 0.0
    for i in range(start, stop):
        mass, highest = mass + segment.signal[i], max(highest, segment.signal[i])
    return mass / max(stop - start, 1), max(stop - start, 0), highest


@inline
def noise_at_width(segment: WorkingSegment, sigma: float) -> float:
    """The sd of the white noise that would disturb an echo of this width as much as the real does.

    An error in the baseline doesn't average out, so it counts for more the wider the echo is.
    """
    channel = segment.channel
    wander = max(channel.wander, MIN_WANDER_SDS * segment.noise)
    samples = 2 * math.sqrt(math.pi) * max(sigma - channel.sigma, 0.0)
    return math.sqrt((segment.noise * channel.amplitude_inflation) ** 2 + samples * wander**2)


@inline
def next_above(segment: WorkingSegment, start: int, level: float) -> int:
    """The first sample from `start` on that is above the level, or an index past the end."""
    while start < len(segment.raw):
        lane = first_above(load(segment.signal, start), level)
        if lane < LANES:
            return start + lane
        start += LANES
    return start


@inline
def highest_sample(segment: WorkingSegment) -> int:
    """The first of the highest samples, or an index past the end if none is above the baseline."""
    return next_above(segment, 0, segment.height * (1 - 1e-6))


@inline
def hard_target(segment: WorkingSegment) -> tuple[bool, int, int, int]:
    """Whether the segment has one strong, narrow peak, and after it nothing higher than ringing.

    Also gives its highest sample, and the start and stop of its window. Most segments on open
    ground hold only such a peak, and fitters try that before they search.
    """
    top, reach = highest_sample(segment), WINDOW_SIGMAS * segment.channel.sigma
    start, stop = int(top + 1 - reach), int(top + 1.5 + reach)
    strong = start >= 0 and stop <= len(segment.raw) and segment.signal[top] > 10 * segment.level
    ringing = segment.level + 2 * segment.response.max_residual * segment.height
    first = strong and next_above(segment, 0, segment.level) >= start
    return first and next_above(segment, stop, ringing) >= len(segment.raw), top, start, stop


@inline
def locate(segment: WorkingSegment, peak: Peak, top: int) -> None:
    """Place the peak whose highest sample is `top`, and take it to be as wide as the pulse."""
    signal, n = segment.signal, len(segment.raw)
    peak.amplitude, peak.centre = signal[top], top
    if 0 < top < n - 1:
        slope = 0.5 * (signal[top + 1] - signal[top - 1])
        bend = 2 * peak.amplitude - signal[top - 1] - signal[top + 1]
        if bend >= 2 * abs(slope) and bend > 0:  # the vertex of the parabola through the three
            shift = slope / bend
            peak.amplitude, peak.centre = peak.amplitude + 0.5 * slope * shift, top + shift
    # If the highest sample is the first or last, the true top may be off the segment.
    peak.position = -1 if top == 0 else n if top == n - 1 else peak.centre
    peak.sigma, peak.shape_parameter = segment.response.sigma, segment.channel.shape_parameter
    peak.fwhm = peak.sigma * FWHM_PER_SIGMA
    mark_unfitted(peak)


@inline
def measure(segment: WorkingSegment, peak: Peak, top: int, valley: int, prominence: float) -> None:
    """Place a peak and find its width, looking back as far as the sample `valley`."""
    locate(segment, peak, top)
    half, last = peak.amplitude / 2, len(segment.raw) - 1
    before = peak.centre - _half_way(segment.signal, top, valley, -1, half, prominence)
    after = _half_way(segment.signal, top, last, 1, half, prominence) - peak.centre
    # A side that runs into a neighbour, or off the segment, is taken to mirror the other.
    before, after = after if math.isnan(before) else before, before if math.isnan(after) else after
    if not math.isnan(before):
        peak.centre += 0.5 * (after - before)
        peak.fwhm = max(before + after, 1.0)
        peak.sigma = peak.fwhm * (1 / FWHM_PER_SIGMA)
    if may_be_saturated(segment, top):
        flag_saturation(segment, peak, top)


@inline
def _half_way(signal: np.ndarray, i: int, limit: int, step: int, half: float, dip: float) -> float:
    """Where the signal first falls to `half` on the way to `limit`; NaN if it rises again first."""
    lowest = signal[i]
    while (limit - i) * step > 0:
        value = signal[i + step]
        if value <= half:
            return i + step * (signal[i] - half) / (signal[i] - value) if signal[i] > half else i
        if value > lowest + dip:
            break
        lowest = min(lowest, value)
        i += step
    return np.nan


@inline
def may_be_saturated(segment: WorkingSegment, top: int) -> bool:
    """Whether a peak's highest sample is at full scale or on a plateau."""
    raw = segment.raw
    flat = raw[top] == raw[max(top - 1, 0)] or raw[top] == raw[min(top + 1, len(raw) - 1)]
    return flat or raw[top] >= segment.channel.full_scale


@subkernel
def flag_saturation(segment: WorkingSegment, peak: Peak, top: int) -> None:
    """If the peak is clipped, flag it and estimate its true height and width.

    A digitiser with fewer bits than its stored samples clips below full scale. So a plateau counts
    too, if it is one below a power of two or drops off too steeply to be a rounded top.
    """
    raw, level = segment.raw, segment.raw[top]
    first, last = top, top
    while first > 0 and raw[first - 1] == level:
        first -= 1
    while last < len(raw) - 1 and raw[last + 1] == level:
        last += 1
    run = last - first + 1
    drop = 2.0 * level - raw[max(first - 1, 0)] - raw[min(last + 1, len(raw) - 1)]
    all_ones = 1023 <= level < 2**24 and int(level) & (int(level) + 1) == 0
    steep = run >= 3 and drop > 60 * segment.noise / run
    if level >= segment.channel.full_scale or (run >= 2 and all_ones) or steep:
        peak.saturation_level = level
        peak.position = 0.5 * (first + last) if abs(peak.centre - top) > run else peak.centre
        # A Gaussian whose plateau and half-way points are this wide has this sigma and height.
        plateau = min(run - 0.5, 0.9 * peak.fwhm)
        peak.sigma = math.sqrt(peak.fwhm**2 - plateau**2) / FWHM_PER_SIGMA
        peak.amplitude = segment.signal[top] * math.exp(min(plateau**2 / (8 * peak.sigma**2), 2.0))


@inline
def describe_unfitted(segment: WorkingSegment, peak: Peak) -> None:
    """Finish a measured peak without fitting it: centre it on its top, and give it an error."""
    peak.centre = peak.position
    peak.amplitude = min(peak.amplitude, peak.saturation_level - segment.baseline)
    # A parabola's vertex moves by the noise in the slope across it, divided by its curvature.
    sigma = segment.channel.sigma if segment.channel.outgoing else peak.sigma
    peak.error = min(segment.noise * (0.5 + sigma * sigma) / peak.amplitude, 0.5 * sigma)
    peak.area = peak.amplitude * peak.fwhm * (math.sqrt(2 * math.pi) / FWHM_PER_SIGMA)
