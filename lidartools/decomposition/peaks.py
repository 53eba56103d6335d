"""`PEAK`: what a fitter knows of one peak in one segment. Times are in samples from its first.

A peak becomes an echo once it has been given a time in ns and merged with other channels' peaks.
"""

from typing import Any

import numpy as np

from lidartools.echoes import record_type
from lidartools.jit import inline

PEAK = record_type(
    [
        # The parameters of the fitted shape; see `shapes.py`.
        ("amplitude", "f8"),
        ("centre", "f8"),
        ("sigma", "f8"),
        ("shape_parameter", "f8"),
        ("error", "f4"),  # one sd of the centre
        ("misfit", "f4"),  # the rms of the fit's residual around it, in noise sds
        ("position", "f8"),  # of the highest point, which is the echo's time
        ("fwhm", "f4"),
        ("area", "f4"),
        ("trigger", "i4"),  # its first sample above the noise level
        ("end", "i4"),  # and its last
        ("segment", "i4"),  # the segment's index in the block
        ("saturation_level", "f4"),  # the raw level at which it is clipped, or infinity
        # The parameters with which its ringing was subtracted, so that this can be undone.
        ("subtracted_amplitude", "f4"),
        ("subtracted_centre", "f4"),
        ("subtracted_sigma", "f4"),
        ("strength", "u1"),  # which of its channel's responses it was fitted with
        ("held", "?"),  # its width is not fitted
        ("fallback", "?"),  # the fit failed, and this is the first-difference estimate
    ],
)
Peak = Any  # one row of PEAK
Peaks = Any  # a record array of PEAK


@inline
def mark_unfitted(peak: Peak) -> None:
    """Clear all that a new peak must not inherit from the last one in its row."""
    peak.error, peak.misfit, peak.saturation_level = np.nan, np.nan, np.inf
    peak.subtracted_amplitude, peak.held, peak.fallback = 0, False, False


@inline
def is_saturated(peak: Peak) -> bool:
    """Whether the digitiser clipped the peak's top."""
    return peak.saturation_level < np.inf


@inline
def amplitude_bound(peak: Peak) -> float:
    """The most that a peak's amplitude may be. A clipped one's can be off by a factor of two."""
    return peak.amplitude * (2.0 if is_saturated(peak) else 1.0)


@inline
def sort_peaks(peaks: Peaks, count: int) -> None:
    """Put peaks in order of time, using the row after them for swapping."""
    for k in range(1, count):
        while k > 0 and peaks[k - 1].centre > peaks[k].centre:
            peaks[count] = peaks[k]
            peaks[k] = peaks[k - 1]
            peaks[k - 1] = peaks[count]
            k -= 1


@inline
def copy_peaks(source: Peaks, target: Peaks, count: int) -> None:
    """Copy the first `count` peaks. Assigning a slice would need an allocation."""
    for k in range(count):
        target[k] = source[k]


@inline
def drop_peak(peaks: Peaks, count: int, k: int) -> int:
    """Remove peak k, and return how many are left."""
    copy_peaks(peaks[k + 1 :], peaks[k:], count - k - 1)
    return count - 1
