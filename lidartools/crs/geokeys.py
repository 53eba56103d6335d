"""Reading the GeoTIFF keys (OGC 19-008r4) in which PulseWaves and LAS files state their CRS.

GDAL fills in whatever is missing or zero with a default, so it would make a CRS out of almost
anything. It is therefore given only keys that define a projection in full.
"""

import math
import struct

from lidartools.crs.citation import cited_system, named_datum, named_height_datum, named_zone
from lidartools.crs.declared import CrsConflict, CrsError, DeclaredCrs, DeclaredHeights
from lidartools.crs.projection import FOOT, US_FOOT
from lidartools.flight import Georeferencing
from lidartools.runtime.messages import ignoring_warnings

# The IDs of the keys. Where a parameter has several, each projection method uses one of them.
MODEL, GEODETIC, DATUM = 1024, 2048, 2050
PROJECTED, PROJECTION, METHOD, LINEAR_UNIT = 3072, 3074, 3075, 3076
VERTICAL, VERTICAL_CITATION, VERTICAL_DATUM, VERTICAL_UNIT = 4096, 4097, 4098, 4099
_CITATIONS = (3073, 1026, 2049)
_LONGITUDES, _SCALES, _PARAMETERS = (3080, 3084, 3088, 3095), (3092, 3093), range(3078, 3097)
_FALSE_EASTINGS, _FALSE_NORTHINGS, _PARALLELS = (3082, 3086, 3090), (3083, 3087, 3091), (3078, 3079)
_DIRECTORY, _DOUBLES, _TEXT = 34735, 34736, 34737  # the TIFF tags that hold keys and their values

# Values that the keys can have.
_TRANSVERSE_MERCATOR, _TWO_PARALLEL_CONICS = 1, (8, 11)
_USER_DEFINED = 32767
_MODELS = {1: "projected", 2: "geographic", 3: "geocentric"}
_METRES = {9001: 1.0, 9002: FOOT, 9003: US_FOOT}
# GeoTIFF 1.0 has its own codes for heights above an ellipsoid. 1.1 gives WGS 84's as EPSG:4979.
_ELLIPSOID_HEIGHTS = (*range(5001, 5034), 4979)
_TAKEN_AS_WGS84 = "GeoTIFF keys (Earth-centred, taken as WGS 84)"


class GeoKeys:
    """The values in a key directory, by key ID. A number that lies outside its record is NaN."""

    def __init__(self, stored: Georeferencing) -> None:
        self.shorts: dict[int, int] = {}
        self.doubles: dict[int, float] = {}
        self.texts: dict[int, str] = {}
        # The directory is rows of four shorts. The first has the version and the number of keys.
        count = int.from_bytes(stored.keys[6:8], "little")
        entries = stored.keys[8 : 8 + 8 * count]
        if stored.keys[:2] != b"\1\0" or len(stored.keys) < 8 + 8 * count:
            raise CrsError("the GeoTIFF key directory is damaged")
        for key, where, length, value in struct.iter_unpack("<4H", entries):
            if where == 0:
                if self.shorts.setdefault(key, value) != value:
                    raise CrsConflict(f"GeoTIFF key {key} has two values")
            elif where == _DOUBLES:
                stated = stored.doubles[8 * value : 8 * value + 8]
                self.doubles[key] = struct.unpack("<d", stated)[0] if len(stated) == 8 else math.nan
            elif where == _TEXT:
                text = stored.text[value : value + length].decode(errors="replace")
                self.texts[key] = text.replace("\0", "|").strip("| ")

    def code(self, key: int) -> int | None:
        """The key's value, unless it is absent, undefined or user-defined."""
        return self.shorts[key] if 0 < self.shorts.get(key, 0) < _USER_DEFINED else None

    @property
    def citation(self) -> str:
        """All the free text about the horizontal system, joined by "|"."""
        return "|".join(dict.fromkeys(filter(None, map(self.texts.get, _CITATIONS))))


def crs_of_keys(stored: Georeferencing) -> DeclaredCrs:
    """The system that the keys state in codes or parameters, or else in their citations."""
    keys = GeoKeys(stored)
    kind = _MODELS.get(keys.shorts.get(MODEL, 0), "")
    if keys.code(PROJECTED) and kind not in ("", "projected"):
        raise CrsConflict(f"the GeoTIFF keys say both {kind} and EPSG:{keys.code(PROJECTED)}")
    if not kind:
        projected = any(keys.shorts.get(key) for key in (PROJECTED, PROJECTION, METHOD))
        kind = "projected" if projected or not keys.code(GEODETIC) else "geographic"
    definition, origin = _projected(keys) if kind == "projected" else _geodetic(keys, kind)
    return DeclaredCrs(
        definition,
        origin,
        kind,
        xy_metres=_METRES.get(keys.shorts.get(LINEAR_UNIT, 0)) if kind == "projected" else None,
        utm_zone=named_zone(keys.citation) if kind == "projected" else None,
        guessed=origin == _TAKEN_AS_WGS84,
    )


def heights_of_keys(stored: Georeferencing) -> DeclaredHeights:
    """What the keys state of z, which is nothing if they can't be read."""
    try:
        keys = GeoKeys(stored)
    except (CrsError, CrsConflict):
        return DeclaredHeights()
    metres = _METRES.get(keys.shorts.get(VERTICAL_UNIT, 0))
    if keys.code(VERTICAL) in _ELLIPSOID_HEIGHTS:
        return DeclaredHeights(ellipsoidal=True, metres=metres)
    cited = named_height_datum(keys.texts.get(VERTICAL_CITATION, ""))
    return DeclaredHeights(keys.code(VERTICAL) or keys.code(VERTICAL_DATUM) or cited, metres=metres)


def _coded_datum(keys: GeoKeys) -> int | None:
    """The EPSG code of the geographic system, if the keys give it or its datum by code."""
    datum = keys.code(DATUM) or 0
    # For datums in this range, the EPSG code of the geographic system is the datum's minus 2000.
    return keys.code(GEODETIC) or (datum - 2000 if 6200 < datum < 6327 else None)


def _geodetic(keys: GeoKeys, kind: str) -> tuple[str, str]:
    """The definition of a geographic or geocentric system, and where it was found."""
    if datum := _coded_datum(keys):
        return f"EPSG:{datum}", "GeoTIFF keys"
    if datum := named_datum(keys.citation):
        return f"EPSG:{datum}", f"the citation {keys.citation!r}"
    if kind == "geocentric":
        return "EPSG:4978", _TAKEN_AS_WGS84
    raise CrsError("the GeoTIFF keys say degrees, but name no datum")


def _projected(keys: GeoKeys) -> tuple[str, str]:
    """The definition of a projected system, and where it was found."""
    if code := keys.code(PROJECTED):
        return f"EPSG:{code}", "GeoTIFF keys"
    if _projection_is_complete(keys):
        return _read_by_gdal(keys), "GeoTIFF keys"
    if keys.citation:
        return cited_system(keys.citation, _coded_datum(keys)), f"the citation {keys.citation!r}"
    unit = keys.code(LINEAR_UNIT) or 9001
    if not 9001 <= unit <= 9099:  # EPSG's codes for units of length
        cause = f"with {unit} as the linear unit and no system"
        raise CrsError(f"the GeoTIFF keys are invalid, {cause}")
    raise CrsError("the GeoTIFF keys name no projection")


def _projection_is_complete(keys: GeoKeys) -> bool:
    """Whether the keys give a unit and a projection, with a plausible value for each parameter."""
    if keys.shorts.get(LINEAR_UNIT) not in _METRES:
        return False
    if keys.code(PROJECTION):
        return True
    values = {key: value for key, value in keys.doubles.items() if key in _PARAMETERS}
    needed: list[tuple[int, ...]] = [_LONGITUDES, _FALSE_EASTINGS, _FALSE_NORTHINGS]
    if keys.code(METHOD) == _TRANSVERSE_MERCATOR:
        needed.append(_SCALES)
    if keys.code(METHOD) in _TWO_PARALLEL_CONICS:
        needed += [(parallel,) for parallel in _PARALLELS]
    return (
        keys.code(METHOD) is not None
        and all(values.keys() & either for either in needed)
        and all(map(math.isfinite, values.values()))
        and any(value for key, value in values.items() if key not in _SCALES)
        and all(0.9 < values.get(key, 1) < 1.1 for key in _SCALES)
    )


def _read_by_gdal(keys: GeoKeys) -> str:
    """The WKT of a projection that the keys define by its parameters."""
    import rasterio

    shorts = {key: value for key, value in keys.shorts.items() if MODEL < key < VERTICAL}
    doubles = {key: value for key, value in keys.doubles.items() if math.isfinite(value)}
    if datum := _coded_datum(keys) or (not keys.code(DATUM) and named_datum(keys.citation)):
        # The datum's code replaces whatever else the keys say of the geographic system.
        shorts = {key: value for key, value in shorts.items() if key >= PROJECTED}
        doubles = {key: value for key, value in doubles.items() if key >= PROJECTED}
        shorts[GEODETIC] = datum
    elif not keys.code(DATUM):
        raise CrsError("the GeoTIFF keys define a projection, but name no datum")
    tiff = _one_pixel_tiff({**shorts, MODEL: 1, PROJECTED: _USER_DEFINED}, doubles)
    # rasterio warns that the pixel is not georeferenced.
    with ignoring_warnings(), rasterio.Env(), rasterio.MemoryFile(tiff) as memory:
        try:
            with memory.open() as raster:
                wkt = raster.crs.to_wkt() if raster.crs and raster.crs.is_projected else ""
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError):
            wkt = ""
    # GDAL writes "unretrievable" where it has used WGS 84 in place of something that it lacks.
    if not wkt or "unretrievable" in wkt:
        raise CrsError("the GeoTIFF keys define a projection or datum that is not known")
    return str(wkt)


def _one_pixel_tiff(shorts: dict[int, int], doubles: dict[int, float]) -> bytes:
    """The smallest TIFF that carries these keys, since GDAL reads keys only from a file."""
    entries = {key: (0, 1, value) for key, value in shorts.items()}
    entries |= {key: (_DOUBLES, 1, index) for index, key in enumerate(doubles)}
    directory = struct.pack("<4H", 1, 1, 0, len(entries))
    directory += b"".join(struct.pack("<4H", key, *entries[key]) for key in sorted(entries))
    numbers = struct.pack(f"<{len(doubles) + 1}d", *doubles.values(), 0)
    # The tags for width, height, bits, photometric interpretation, strip offset and strip size.
    # Each of `tags` is a tag, a type (3 is short, 12 is double), a count, and a value or offset.
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    tags = [(tag, 3, 1, value) for tag, value in image.items()]
    tags += [(_DIRECTORY, 3, len(directory) // 2, 8)]
    tags += [(_DOUBLES, 12, len(numbers) // 8, 8 + len(directory))]
    head = b"II*\0" + struct.pack("<I", 8 + len(directory) + len(numbers))
    table = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
    return head + directory + numbers + table + bytes(4)
