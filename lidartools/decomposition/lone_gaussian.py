"""The commonest fit, of one unclipped Gaussian, with all its sums in registers."""

import math
from typing import Any

import numpy as np

from lidartools.decomposition import shapes
from lidartools.decomposition.peaks import Peak, is_saturated
from lidartools.decomposition.response_tables import SKEW, place_residual, residual_at
from lidartools.decomposition.segment import WorkingSegment
from lidartools.decomposition.solvers.levenberg_marquardt import is_last_step
from lidartools.jit import inline
from lidartools.jit.simd import LANES, below, load, ramp, spread, store, totals


@inline
def fit_lone_gaussian(
    segment: WorkingSegment, target: Any, peak: Peak, start: int, stop: int, min_sigma: float
) -> float:
    """Fit a peak to the samples `start:stop`, and return the sum of squared residuals.

    The first guess's ringing must have been subtracted. Its skew is too, and undamped
    (Gauss-Newton) steps follow. The result is NaN if a step is large, or if the peak moves so far
    that what was subtracted is off by a noise sd. The peak is then a guess for the general fit.

    Up to constant factors, `a`, `c` and `s` are the Jacobian's rows for amplitude, centre and
    sigma, and `r` is the residual; `ac` is the sum of `a * c`, and so on.
    """
    amplitude, centre, sigma, length = peak.amplitude, peak.centre - start, peak.sigma, stop - start
    if is_saturated(peak) or length < 3:
        return np.nan
    for i in range(0, length, LANES):
        store(target, i, load(segment.signal, start + i))
    skew = place_residual(segment.response, SKEW, centre, sigma, length)
    for i in range(skew.start, skew.stop, LANES):
        part = amplitude * residual_at(segment.tables, skew, i)[0]
        store(target, i, load(target, i) - part)
    for _ in range(6):
        aa, ac, cc, cs, ss = spread(0.0), spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        ar, cr, sr, rr = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        inverse = 1 / sigma
        for i in range(0, length, LANES):
            z, w = ramp(i - centre) * inverse, below(ramp(i), length)
            a = shapes.gaussian(z)[0] * w
            c = a * z
            s = c * z
            r = load(target, i) * w - amplitude * a
            aa, ac, cc, cs, ss = aa + a * a, ac + a * c, cc + c * c, cs + c * s, ss + s * s
            ar, cr, sr, rr = ar + a * r, cr + c * r, sr + s * r, rr + r * r
        # Solve the normal matrix [[m0, m1, m2], [m1, m2, m3], [m2, m3, m4]] by its cofactors.
        (m0, m1, m2), (m3, m4, squares) = totals(aa, ac, cc), totals(cs, ss, rr)
        c00, c01, c02 = m2 * m4 - m3 * m3, m2 * m3 - m1 * m4, m1 * m3 - m2 * m2
        c11, c12, c22 = m0 * m4 - m2 * m2, m1 * m2 - m0 * m3, m0 * m2 - m1 * m1
        scale = 1 / (m0 * c00 + m1 * c01 + m2 * c02)
        g0, g1, g2 = totals(ar, cr, sr)
        d0 = (c00 * g0 + c01 * g1 + c02 * g2) * scale
        d1 = (c01 * g0 + c11 * g1 + c12 * g2) * scale
        d2 = (c02 * g0 + c12 * g1 + c22 * g2) * scale
        per_count = 1 / amplitude
        size, gain = max(abs(d0), abs(d1), abs(d2)) * per_count, d0 * g0 + d1 * g1 + d2 * g2
        lever = sigma * per_count
        amplitude, centre, sigma = amplitude + d0, centre + d1 * lever, sigma + d2 * lever
        if not (scale > 0 and size < 0.5 and sigma >= min_sigma):
            break
        if is_last_step(size, gain, segment.noise):
            shift = max(abs(centre + start - peak.centre), abs(sigma - peak.sigma))
            change = max(amplitude * shift / sigma, abs(amplitude - peak.amplitude))
            peak.amplitude, peak.centre, peak.sigma = amplitude, centre + start, sigma
            peak.error = math.sqrt(c11 * scale) * lever
            settled = change * segment.response.max_residual < 0.75 * segment.noise
            return max(squares - gain, 0.0) if settled else np.nan
    return np.nan
