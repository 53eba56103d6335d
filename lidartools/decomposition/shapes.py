"""The shapes that an echo can be fitted with, as functions of z = (t - centre) / sigma.

Each peaks at 1 where z is 0. Two have a shape parameter p, and hold the Gaussian as a special case:

    Gaussian                exp(-z² / 2)
    generalized Gaussian    exp(-|z|^p / 2)                 Gaussian at p = 2
    lognormal               exp(-ln²(1 + p z) / (2 p²))     Gaussian as p nears 0

All are written about their peak, so that `centre` and `amplitude` mean the same for all three.
"""

import math

import numpy as np

from lidartools._typing import Floats
from lidartools.decomposition.peaks import Peak
from lidartools.jit import inline, subkernel
from lidartools.jit.simd import Lanes, at_least, exp, exp2, log

GAUSSIAN, GENERALIZED, LOGNORMAL = 0, 1, 2

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))  # of a Gaussian
WINDOW_SIGMAS = 3.5  # a peak is fitted this far to each side, where a Gaussian is down to 0.2 %
MIN_SIGMA = 0.3  # in samples; a narrower peak would fit between two of them

# For each shape, the p that a fit starts from and its limits. The generalized Gaussian runs from a
# cusp to nearly a box, and the lognormal from nearly a Gaussian to a tail many times its rise.
FIRST_PARAMETER = (0.0, 2.0, 0.1)
MIN_PARAMETER = (0.0, 1.0, 0.01)
MAX_PARAMETER = (0.0, 8.0, 1.0)


@inline
def parameter_count(shape: int) -> int:
    """How many numbers describe a peak of this shape."""
    return 3 if shape == GAUSSIAN else 4


@inline
def gaussian(z: Lanes) -> tuple[Lanes, Lanes]:
    """The Gaussian, and how fast it falls with z."""
    value = exp2(z * (-0.5 / math.log(2)) * z)
    return value, value * z


@subkernel
def non_gaussian(shape: int, z: Lanes, parameter: float) -> tuple[Lanes, Lanes, Lanes]:
    """One of the other shapes, how fast it falls with z, and how fast it grows with p."""
    if shape == GENERALIZED:
        square = at_least(z * z, 1e-12)
        log_z = 0.5 * log(square)
        power = exp(parameter * log_z)
        value = exp(-0.5 * power)
        return value, value * (0.5 * parameter) * power * z / square, -0.5 * value * power * log_z
    stretched = at_least(1 + parameter * z, 1e-4)  # the lognormal is 0 before its start
    u = log(stretched) * (1 / parameter)
    value = exp(-0.5 * u * u)
    fall = value * u / stretched
    return value, fall, (value * u * u - fall * z) * (1 / parameter)


@inline
def extent(shape: int, parameter: float, gaussian_sigmas: float) -> tuple[float, float]:
    """How far before and after its centre, in z, a shape is as low as a Gaussian that far out."""
    if shape == GAUSSIAN:
        return gaussian_sigmas, gaussian_sigmas
    if shape == GENERALIZED:
        reach = gaussian_sigmas ** (2 / parameter)
        return reach, reach
    return -math.expm1(-parameter * gaussian_sigmas) / parameter, math.expm1(
        parameter * gaussian_sigmas
    ) / parameter


@inline
def samples_under(peak: Peak, start: int, stop: int) -> tuple[int, int]:
    """Those of the samples `start:stop` that are within WINDOW_SIGMAS of a peak's centre."""
    reach = WINDOW_SIGMAS * peak.sigma
    return max(int(peak.centre - reach + 1), start), min(int(peak.centre + reach + 1), stop)


@inline
def describe(shape: int, peak: Peak) -> None:
    """Fill in a fitted peak's width and area."""
    before, after = extent(shape, peak.shape_parameter, FWHM_PER_SIGMA / 2)
    peak.fwhm = (before + after) * peak.sigma
    area = math.sqrt(2 * math.pi)
    if shape == GENERALIZED:
        area = 2 ** (1 + 1 / peak.shape_parameter) * math.gamma(1 + 1 / peak.shape_parameter)
    elif shape == LOGNORMAL:
        area *= math.exp(peak.shape_parameter**2 / 2)
    peak.area = area * peak.amplitude * peak.sigma


def curve(shape: int, z: Floats, parameter: float | Floats) -> Floats:
    """A shape's values, with NumPy."""
    if shape == GENERALIZED:
        return np.exp(-0.5 * np.abs(z) ** parameter)
    if shape == LOGNORMAL:
        z = np.log(np.maximum(1 + parameter * z, 1e-4)) / parameter
    return np.exp(-0.5 * z * z)
