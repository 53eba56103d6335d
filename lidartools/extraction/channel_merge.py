"""Putting a pulse's peaks together: one echo for each surface, whichever channels recorded it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Floats, Integers
from lidartools.decomposition.peaks import Peaks, is_saturated
from lidartools.jit import inline, kernel, numba_inline, subkernel


class SegmentTimes(NamedTuple):
    """When a block's segments were recorded, and on what."""

    offsets: Integers  # of each pulse's first
    sampling: NDArray[np.int32]
    start_ns: Floats
    sample_offsets: Integers
    channels: Any  # a row of CHANNEL_RELATION for each sampling
    parameters: Any  # and one of CHANNEL_PARAMETERS


@kernel(allocates=False)
def assemble(
    segments: SegmentTimes, peaks: Peaks, outgoing: Any, echoes: Any
) -> tuple[int, int, int, int]:
    """Fill `echoes` from a block's peaks, less each pulse's shift.

    Returns the numbers of echoes, of returning pulses, of silent pulses, and of fallbacks.
    """
    found = silent = answered = fallbacks = k = 0
    for pulse in range(len(segments.offsets) - 1):
        first, count = k, 0
        while k < len(peaks) and peaks[np.uint64(k)].segment < segments.offsets[pulse + 1]:
            _convert(segments, peaks[np.uint64(k)], echoes[np.uint64(found + count)])
            count += 1
            k += 1
        if count > 1 and peaks[first].segment != peaks[k - 1].segment:
            count = _merge(segments, echoes[found:], count)
        for i in range(count):
            echo = echoes[np.uint64(found + i)]
            echo.pulse, echo.echo, echo.echoes = pulse, i + 1, count
            echo.time_ns -= outgoing[pulse].shift_ns
            echo.time_error_ns = math.sqrt(
                echo.time_error_ns**2 + outgoing[pulse].shift_error_ns ** 2
            )
            fallbacks += int(echo.fallback)
        found += count
        if count:
            answered += 1
        elif _is_returning(segments, pulse):
            silent += 1
    return found, answered + silent, silent, fallbacks


@inline
def _is_returning(segments: SegmentTimes, pulse: int) -> bool:
    """Whether a pulse has samples in which echoes are sought."""
    for s in range(segments.offsets[pulse], segments.offsets[pulse + 1]):
        filled = segments.sample_offsets[s + 1] > segments.sample_offsets[s]
        if filled and segments.parameters[segments.sampling[s]].fitted:
            return True
    return False


@inline
def _convert(segments: SegmentTimes, peak: Any, echo: Any) -> None:
    segment = np.uint64(peak.segment)  # an unsigned index needs no test for a sign
    channel = segments.channels[np.uint64(segments.sampling[segment])]
    spacing, gain = channel.spacing_ns, 1.0 if math.isnan(channel.gain) else channel.gain
    echo.time_ns = segments.start_ns[segment] + peak.position * spacing - channel.delay_ns
    echo.time_error_ns, echo.fwhm_ns = peak.error * spacing, peak.fwhm * spacing
    echo.rise_ns = max(peak.position - peak.trigger, 0.0) * spacing
    echo.fall_ns = max(peak.end - peak.position, 0.0) * spacing
    echo.amplitude, echo.energy, echo.gain = peak.amplitude * gain, peak.area * spacing * gain, gain
    echo.segment, echo.centre, echo.misfit = peak.segment, peak.position, peak.misfit
    echo.saturated, echo.fallback = is_saturated(peak), peak.fallback


@subkernel
def _merge(segments: SegmentTimes, echoes: Any, count: int) -> int:
    """Keep only the best record of each surface, and put those in order of time."""
    for i in range(count):
        # The echo's number is not set yet, so it serves to mark those that are kept.
        echoes[i].echo = 0 if _is_superseded(segments, echoes, count, i) else 1
    kept = 0
    for i in range(count):
        if echoes[i].echo:
            echoes[count] = echoes[i]  # the row after them is spare
            place = kept
            while place > 0 and echoes[place - 1].time_ns > echoes[count].time_ns:
                echoes[place] = echoes[place - 1]
                place -= 1
            echoes[place] = echoes[count]
            kept += 1
    return kept


@inline
def _channel_priority(segments: SegmentTimes, echo: Any) -> int:
    """Lower for the better record. A known gain matters most, then no clipping, then rank."""
    channel = _channel(segments, echo)
    return channel.rank + 256 * (2 * math.isnan(channel.gain) + echo.saturated)


@inline
def _is_superseded(segments: SegmentTimes, echoes: Any, count: int, i: int) -> bool:
    """Whether another segment holds a better record of this echo's surface."""
    echo = echoes[i]
    for j in range(count):
        other = echoes[j]
        apart, width = abs(other.time_ns - echo.time_ns), max(echo.fwhm_ns, other.fwhm_ns)
        # Two channels' records of a surface may differ by much of its width. Overlapping segments
        # of one channel repeat the same samples, so their records agree closely.
        if (apart < 0.75 * width) & (other.segment != echo.segment):
            alike = _channel(segments, other).channel == _channel(segments, echo).channel
            if not alike or apart < 0.25 * width:
                rival, own = _channel_priority(segments, other), _channel_priority(segments, echo)
                if rival < own or (rival == own and j < i):
                    return True
    return False


@numba_inline
def _channel(segments: SegmentTimes, echo: Any) -> Any:
    return segments.channels[segments.sampling[echo.segment]]
