"""Transforming from a flight's system to the output's, by one operation of known accuracy."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.aoi import AreaOfInterest
from pyproj.exceptions import ProjError
from pyproj.transformer import TransformerGroup

from lidartools.crs import heights, registry, systems
from lidartools.crs.declared import CrsError
from lidartools.crs.projection import HeightDatum, Projection, unit_name
from lidartools.runtime.messages import ignoring_warnings

LonLat = tuple[float, float]  # longitude and latitude

_WARNING_METRES = 1.0  # a change of datum that is less accurate than this gets a warning
# Half the side of the area for which a transformation is sought. Before pyproj 3.7.1, PROJ finds
# none for a mere point.
_AREA_DEGREES = 1e-5
# The steps of a PROJ pipeline that follow the motion of the Earth's plates.
_TIME_DEPENDENT = re.compile(r"\bt_epoch=|\bproj=defmodel")


def reprojected(
    projection: Projection, source: CRS, target: CRS, place: LonLat, epoch: float | None
) -> Projection:
    """The projection, with its output in `target`. Heights change only if both define them."""
    start, end = _end_systems(source, target, projection)
    changes_z = len(start.axis_info) > 2
    transformer, remarks = _operation(start, end, place)
    origin = f"{projection.origin}; transformed from {source.name}"
    if not _TIME_DEPENDENT.search(transformer.definition):
        epoch = None
    elif epoch:
        origin += f" at epoch {epoch:.2f}"
    else:
        remarks.append(
            f"the change of datum to {end.name} depends on the date, but the flight's GPS times "
            "don't give its epoch; positions may be off by some centimetres for each year between "
            "the flight and the datum's own epoch"
        )
    z_unit, z_scale = projection.z_unit, 1.0
    if changes_z:
        z_unit = unit_name(end.axis_info[2].unit_conversion_factor)
    elif (old := systems.vertical(source)) and (new := systems.vertical(target)):
        z_unit = unit_name(abs(heights.metres_up(new)))
        z_scale = heights.metres_up(old) / heights.metres_up(new)
    xy_unit = unit_name(target.axis_info[0].unit_conversion_factor)
    if target.is_projected and len(target.axis_info) == 2 and z_unit != xy_unit:
        remarks.append(f"x and y are now in {xy_unit}, but heights stay in {z_unit}")
    try:
        systems.check_area(target, *place)
    except CrsError as error:
        remarks.append(f"{error}; check --to-crs")
    return replace(
        projection,
        crs=systems.output_definition(target),
        origin=origin,
        warnings=(*projection.warnings, *remarks),
        z_unit=z_unit,
        transformer=transformer,
        changes_z=changes_z,
        middle_longitude=place[0] if target.axis_info[0].unit_name == "degree" else None,
        height_datum=systems.height_datum(end) or projection.height_datum,
        z_scale=z_scale,
        epoch=epoch,
    )


def _end_systems(source: CRS, target: CRS, projection: Projection) -> tuple[CRS, CRS]:
    """The two systems to transform between, either both with heights or both without."""
    if source.is_geocentric:
        return source, target if len(target.axis_info) > 2 else target.to_3d()
    old, new = systems.vertical(source), systems.vertical(target)
    # On one vertical datum, heights change only their unit, which needs no grid.
    if len(target.axis_info) == 2 or (old and new and heights.same_datum(old, new)):
        return systems.horizontal(source), systems.horizontal(target)
    if len(source.axis_info) == 2:
        ellipsoid = HeightDatum.ellipsoid(systems.geographic(source).name)
        if (projection.height_datum, projection.z_unit) == (ellipsoid, "m"):
            return source.to_3d(), target
        raise CrsError(
            f"{source.name} ({projection.origin}) doesn't say what heights are measured from; "
            "give a compound --crs, as EPSG:26911+5703, or a --to-crs without heights"
        )
    return source, target


def _operation(start: CRS, end: CRS, place: LonLat) -> tuple[Transformer, list[str]]:
    """The best transformation at this place, and any warnings about its accuracy.

    The same one is used for the whole flight, since PROJ's choice for each point could leave seams.
    """
    corners = np.clip(np.add(place, [[-_AREA_DEGREES], [_AREA_DEGREES]]), (-180, -90), (180, 90))
    area: Any = AreaOfInterest(*corners.ravel().tolist())
    try:
        with ignoring_warnings():  # PROJ warns of missing grids, which we name below
            group = TransformerGroup(
                start, end, always_xy=True, area_of_interest=area, allow_ballpark=False
            )
            if not group.transformers and _same_datums(start, end):
                # The place is outside the system's area, but with one datum that costs no accuracy.
                group = TransformerGroup(start, end, always_xy=True)
    except (ProjError, IndexError):
        raise CrsError(f"PROJ knows no way from {start.name} to {end.name}") from None
    missing = [] if group.best_available else group.unavailable_operations[0].grids
    grids = " and ".join(grid.short_name for grid in missing if not grid.available)
    if not group.transformers:
        need = f"needs PROJ's grid {grids}" if grids else "is known here only roughly"
        raise CrsError(f"the way from {start.name} to {end.name} {need}")
    best, remarks = group.transformers[0], []
    better = f"; PROJ's grid {grids} would do better" if grids else ""
    if best.accuracy > _WARNING_METRES:
        remarks.append(f"the change of datum to {end.name} is good to {best.accuracy:g} m{better}")
    elif best.accuracy < 0 and not _same_datums(start, end):  # PROJ's -1 stands for unknown
        remarks.append(f"the accuracy of the change of datum to {end.name} is unknown{better}")
    # A group's own transformers can't be pickled or shared by threads, so a new one is made.
    return Transformer.from_pipeline(best.definition), remarks


def _same_datums(one: CRS, other: CRS) -> bool:
    same_heights = systems.height_datum(one) == systems.height_datum(other)
    return same_heights and registry.same_datum(systems.horizontal(one), systems.horizontal(other))
