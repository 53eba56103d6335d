"""`calibrate`: the backscatter constant, from a surface of known reflectance.

The backscatter coefficient is a target's cross section divided by the beam's area. A Lambertian
(matt) surface that fills the beam sends reflectance x cos(incidence) / π of the light back per
steradian, whereas an isotropic scatterer sends 1 / 4π. So the surface's coefficient is
4 x reflectance x cos(incidence). Dividing that by an echo's uncalibrated backscatter gives one
estimate of the constant, and we take the median over all pulses that have a single echo.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lidartools import formats
from lidartools._typing import Floats, Mask
from lidartools.crs import Projection
from lidartools.crs.projection import FOOT
from lidartools.errors import FileError, UsageError
from lidartools.extraction.extractor import Extractor
from lidartools.flight import Flight, read_to_fit
from lidartools.instrument.noise import robust_sd
from lidartools.runtime.files import StrPath
from lidartools.runtime.parallel import ordered_map
from lidartools.runtime.progress import progress
from lidartools.settings import Settings

log = logging.getLogger(__name__)

_COLUMNS = ("pulse", "time", "x", "y", "z", "echoes", "saturated", "fallback", "backscatter")
# `xyz` is the echo's position and `beam` is a vector along the beam, both in metres.
_ECHO = np.dtype(
    [("pulse", "i8"), ("xyz", "3f8"), ("beam", "3f8"), ("backscatter", "f8"), ("saturated", "?")]
)
_MIN_ECHOES = 3  # a plane needs three points
_FEW_ECHOES = 30  # with fewer, we warn that the spread is itself uncertain
_MAX_ECHOES = 500_000  # this limits memory to tens of megabytes, and more would not improve C
_TYPICAL_SLOPE = 0.2  # rise over run, as a tarp or a road may have
_MAX_ROUGHNESS_M = 0.3  # about two samples of range at 1 ns; a rougher surface gets a warning
_MAX_SPREAD_PERCENT = 25  # a greater spread suggests that the bounds hold more than one material


@dataclass(frozen=True)
class Calibration:
    """The backscatter constant C, and how well it is known."""

    calibration: float  # C, for `--calibration`
    spread: float  # the standard deviation of the echoes' own estimates of C, found robustly
    spread_percent: float
    standard_error: float  # of C, from the spread alone; an error in the reflectance adds to it
    echoes: int  # how many were used
    saturated_echoes: int  # how many were left out because they were clipped
    echoes_off_surface: int  # how many were left out because they lay above or below the plane
    slope_degrees: float
    incidence_degrees: float  # the median angle between the beam and the plane's normal


def calibrate(input: StrPath, settings: Settings, *, reflectance: float) -> Calibration:
    """Find the backscatter constant from a flat, matt surface that fills `settings.bounds`.

    `reflectance` is the surface's, from 0 to 1, at the laser's wavelength. The constant holds only
    for the fitter and noise settings that it was found with.
    """
    if settings.bounds is None:
        raise UsageError("give the surface's place with --bounds W S E N")
    if not 0 < reflectance <= 1:
        raise UsageError(f"reflectance must be above 0 and at most 1, not {reflectance:g}")
    with formats.open(input, settings) as flight:
        extractor = Extractor.prepare(flight, replace(settings, calibration=1.0))
        if reason := extractor.why_not("z") or extractor.why_not("backscatter"):
            raise FileError(flight.path, f"can't be calibrated, since {reason}")
        echoes = _single_echoes(flight, extractor, settings.bounds)
    saturated, measured = int(echoes["saturated"].sum()), echoes["backscatter"] > 0
    usable = echoes[measured & ~echoes["saturated"]]
    if len(usable) < _MIN_ECHOES:
        found = f"has {len(usable)} usable single echoes inside the bounds"
        why = f"{saturated} are saturated, and {(~measured).sum()} lack an outgoing pulse or range"
        hint = why if len(echoes) > len(usable) else "`info` gives the flight's bounds"
        raise FileError(flight.path, f"{found}, and {_MIN_ECHOES} are needed; {hint}")
    normal, on_plane, roughness_m = _fit_plane(usable["xyz"])
    usable = usable[on_plane]
    cosines = np.abs(usable["beam"] @ normal) / np.linalg.norm(usable["beam"], axis=1)
    constants = 4 * reflectance * cosines / usable["backscatter"]
    constant, spread = float(np.median(constants)), _robust_sd(constants)
    result = Calibration(
        calibration=constant,
        spread=spread,
        spread_percent=100 * spread / constant,
        # The median of n normal values has a standard error of sd x sqrt(π / 2n).
        standard_error=spread * float(np.sqrt(np.pi / 2 / len(usable))),
        echoes=len(usable),
        saturated_echoes=saturated,
        echoes_off_surface=int((~on_plane).sum()),
        slope_degrees=_degrees(normal[2]),
        incidence_degrees=_degrees(np.median(cosines)),
    )
    _warn_if_unreliable(result, roughness_m)
    return result


def _single_echoes(flight: Flight, extractor: Extractor, bounds: tuple[float, ...]) -> NDArray:
    """The echoes inside the bounds that are the only echo of their pulse.

    If there are too many, only every second pulse is kept, or every fourth, and so on.
    """
    metres = _metres_per_unit(extractor.projection)
    ranges, settings = flight.ranges(extractor.settings.block_size), extractor.settings
    west, south, east, north = bounds

    def in_block(pulses: tuple[int, int]) -> NDArray:
        block = read_to_fit(flight, *pulses)
        table = extractor.table(block, _COLUMNS)[0]
        x, y = table["x"], table["y"]
        wanted = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        wanted &= (table["echoes"] == 1) & ~table["fallback"]
        table = {name: column[wanted] for name, column in table.items()}
        echoes = np.empty(wanted.sum(), _ECHO)
        for name in ("pulse", "backscatter", "saturated"):
            echoes[name] = table[name]
        echoes["xyz"] = np.column_stack([table[axis] for axis in "xyz"]) * metres
        # Projection may turn the beam, so we project a second point on it: 100 ns (15 m) earlier.
        rows = np.searchsorted(block.number, table["pulse"])
        earlier = block.anchor[rows] + (table["time"][:, None] - 100) * block.step[rows]
        earlier_xyz = np.column_stack(extractor.projection.project(*earlier.T)) * metres
        echoes["beam"] = echoes["xyz"] - earlier_xyz
        return echoes

    kept, every = np.empty(0, _ECHO), 1
    with progress(len(flight), flight.path.name) as advance:
        found = ordered_map(in_block, ranges, settings.threads)
        for (start, stop), echoes in zip(ranges, found, strict=True):
            if len(echoes):
                kept = np.concatenate([kept, echoes[echoes["pulse"] % every == 0]])
            while len(kept) > _MAX_ECHOES:
                every *= 2
                kept = kept[kept["pulse"] % every == 0]
            advance(stop - start)
    return kept


def _metres_per_unit(projection: Projection) -> Floats:
    """The metres in one unit of the output's x, y and z."""
    across = up = FOOT if projection.z_unit.startswith("ft") else 1.0
    if projection.crs:
        from pyproj import CRS

        crs = CRS(projection.crs)
        if crs.is_geographic:
            raise UsageError("calibrate needs --to-crs to be a map projection, not degrees")
        across = crs.axis_info[0].unit_conversion_factor
    return np.array([across, across, up])


def _fit_plane(points: Floats) -> tuple[Floats, Mask, float]:
    """Fit the plane that most of the points lie on.

    Returns its upward normal, which points lie on it, and the sd of their heights above it.
    """
    centred = points - np.median(points, axis=0)
    design, z = np.column_stack([centred[:, :2], np.ones(len(points))]), centred[:, 2]
    plane, heights = np.zeros(3), z
    # Each round fits only the half of the points that are nearest to the last plane, so that a tree
    # or a car can't tilt it.
    for _ in range(20):
        near = np.abs(heights) <= np.median(np.abs(heights))
        # A weak pull towards level settles a slope that the points leave open, as when they lie
        # along one scan line. The floor of 1 mm keeps the equations solvable.
        ridge = (max(_robust_sd(heights), 1e-3) / _TYPICAL_SLOPE) ** 2 * np.diag([1, 1, 0])
        plane = np.linalg.solve(design[near].T @ design[near] + ridge, z[near] @ design[near])
        heights = z - design @ plane
    normal, roughness_m = np.array([-plane[0], -plane[1], 1]), _robust_sd(heights)
    on_plane = np.abs(heights - np.median(heights)) <= max(4 * roughness_m, _MAX_ROUGHNESS_M)
    return normal / np.linalg.norm(normal), on_plane, roughness_m


def _robust_sd(values: Floats) -> float:
    """The median absolute deviation, scaled to equal the sd of a normal distribution."""
    return robust_sd(values - np.median(values))


def _degrees(cosine: float) -> float:
    return float(np.degrees(np.arccos(min(cosine, 1))))


def _warn_if_unreliable(result: Calibration, roughness_m: float) -> None:
    if result.echoes < _FEW_ECHOES:
        log.warning("only %d echoes were used; a larger surface would be surer", result.echoes)
    if result.saturated_echoes > result.echoes / 10:
        log.warning("many echoes are saturated, and leaving them out makes C too great")
    if roughness_m > _MAX_ROUGHNESS_M or result.echoes_off_surface > result.echoes / 4:
        log.warning("many echoes lie off the plane; do the bounds hold one flat surface?")
    if result.spread_percent > _MAX_SPREAD_PERCENT:
        log.warning("the spread is %.0f %%; is this one kind of surface?", result.spread_percent)
