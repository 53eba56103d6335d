"""`Settings` holds the options that the commands share, and checks each of them once.

Each field is also a key of the config file and a flag. To add one, give it a line among the fields
and an entry in the class's docstring, which is where `--help` finds its description.
"""

import difflib
import inspect
import math
import numbers
import os
import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

from lidartools.errors import FileError, UsageError
from lidartools.runtime.files import StrPath, read_text

# A parser takes a value from Python, a config file or the command line, and returns it in the form
# that `Settings` keeps. For a bad value it raises a ValueError whose text completes "must be ...".
Parser = Callable[[Any], Any]

# A flag that may be repeated is singular, while its field is plural.
FIELD_OF_FLAG = {"product": "products", "property": "properties"}

# The constant that Shankar et al. give for their own survey, in "AdaptLidarTools: A Full-Waveform
# Lidar Processing Suite". Another scanner needs its own, from `calibrate`.
_DEFAULT_CALIBRATION = 9.660535682891269e-08
_DEFAULT_PRODUCTS = ("elevation:first:max", "elevation:last:min", "amplitude:first:mean")

Given = TypeVar("Given", contravariant=True)
Kept = TypeVar("Kept", covariant=True)


class Parsed(Protocol[Given, Kept]):
    """Tells type checkers that a field may be given as one type, and is read back as another."""

    def __get__(self, settings: object, owner: type) -> Kept: ...
    def __set__(self, settings: object, value: Given) -> None: ...


_Crs = Parsed[str | int | None, str | None]
_Path = Parsed[StrPath | None, str | None]
_Names = Parsed[Sequence[str], tuple[str, ...]]
_Bounds = Parsed[Sequence[float] | None, tuple[float, float, float, float] | None]


def _number(value: Any) -> float:
    if not isinstance(value, bool) and isinstance(value, str | numbers.Real):
        try:
            if math.isfinite(number := float(value)):
                return number
        except (ValueError, OverflowError):
            pass
    raise ValueError("a number")


def _positive(value: Any) -> float:
    if _number(value) <= 0:
        raise ValueError("a number above 0")
    return float(value)


def _not_negative(value: Any) -> float:
    if _number(value) < 0:
        raise ValueError("0 or more")
    return float(value)


def _whole(minimum: int) -> Parser:
    def parse(value: Any) -> int:
        if _number(value) < minimum or float(value) % 1:
            raise ValueError(f"a whole number, {minimum} or more")
        return int(float(value))

    return parse


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value).strip():
        raise ValueError("text")
    return os.fspath(value)


def _texts(value: Any) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list | tuple) else [value]))


def _crs(value: Any) -> str:
    return f"EPSG:{value}" if str(value).isdecimal() else _text(value)


def _auto_or_counts(value: Any) -> float | str:
    try:
        return value if value == "auto" else _not_negative(value)
    except ValueError:
        raise ValueError("auto or a number of counts") from None


def _auto_or_ratio(value: Any) -> float | str:
    try:
        return value if value == "auto" else _positive(value)
    except ValueError:
        raise ValueError("auto or a number above 0") from None


def _thickness(value: Any) -> float:
    if _number(value) < 0.25:  # thinner layers than a pulse is long would only repeat each other
        raise ValueError("0.25 or more")
    return float(value)


def _bounds(value: Any) -> tuple[float, ...]:
    edges = tuple(map(_number, value)) if isinstance(value, list | tuple) else ()
    if len(edges) != 4 or edges[0] >= edges[2] or edges[1] >= edges[3]:
        raise ValueError("west, south, east and north, with west < east and south < north")
    return edges


def _size(value: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt]?)(i?b)?", str(value).strip().lower())
    size = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")) if match else 0
    if size < 1:
        raise ValueError("a size such as 500M or 2G")
    return size


def _file_stem(value: Any) -> str:
    if Path(_text(value)).name != value or value == "..":
        raise ValueError("a name without folders")
    return str(value)


def _option(default: Any, parse: Parser, metavar: str = "", affects_results: bool = True) -> Any:
    """A field of `Settings`. `metavar` stands for its value in `--help`."""
    metadata = {"parse": parse, "metavar": metavar, "affects_results": affects_results}
    return field(default=default, metadata=metadata)


def _choice(*choices: str) -> Any:
    """A field that holds one of a few words. The first is the default."""

    def parse(value: Any) -> str:
        if value not in choices:
            raise ValueError(" or ".join(choices))
        return str(value)

    return _option(choices[0], parse, "|".join(choices))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a run. A bad value raises `LidarToolsError` at once.

    Each function uses the settings that concern it, and ignores the rest.

    Attributes:
        spacing: The time between samples in a text input, in nanoseconds.
        missing: The value that stands for a missing sample in a text input.
        salvage: Read the undamaged pulses of a damaged input, instead of refusing it.
        crs: The input's coordinate system, such as EPSG:32633, for a file that states none or
            the wrong one.
        to_crs: The coordinate system of the output. Default: that of the input, or a UTM zone if
            the input is in longitude and latitude.
        fitter: The method that finds echoes in a waveform: gaussian, first-difference, spline,
            generalized-gaussian, lognormal, deconvolution, gold, richardson-lucy, or the name
            of a plugin.
        noise: The level that an echo must exceed, in the digitiser's raw counts. With auto, it
            is estimated from the flight.
        position: Whether an echo is placed at its peak, or at its trigger, where it first rises
            above the noise level.
        range_reference: Whether range is measured from the anchor point that the file gives,
            or from the recorded outgoing pulse. With auto, this is chosen for each flight.
        ringing: Whether to remove the ripples that the receiver adds after a strong echo, which
            can be mistaken for echoes.
        channel: Use only this receiver channel, instead of merging the echoes of all channels.
        calibration: The scanner's constant in the formula for backscatter, which `calibrate`
            can find.
        lookup: Convert amplitudes from counts with the file's own intensity table.
        response: A CSV file of the scanner's response to a point target, as the `response`
            command writes it. Default: estimated from the flight.
        sparsity: How strongly the deconvolution fitter favours few echoes (its L1 weight).
            0 gives non-negative least squares. Default: set from the noise.
        properties: A property to add to the table of echoes, such as rh95. You can give several.
        products: A raster to make, as PROPERTY:RETURNS:STATISTIC, where each part may be a list
            with commas. Or dtm, dsm, chm, cover, pai, fhd or pavd, which "forest" stands for.
            "paper" stands for the products of AdaptLidarTools. You can give several.
        resolution: The size of a pixel, in the units of the output's coordinate system.
            Default: 1.
        bounds: The west, south, east and north edges of the area to use, in the output's
            coordinate system.
        like: An existing raster whose grid and coordinate system the output should have.
        mosaic: Combine all inputs into one set of rasters with this name.
        format: The rasters' file format: geotiff, cog (Cloud Optimized GeoTIFF), or the name of
            a plugin.
        threads: How many threads to run. Default: one for each core that this process may use.
        block_size: How many pulses a thread works on at a time. It doesn't change the results.
        memory: How much memory the echoes may fill, such as 500M or 2G, before the rest go to
            temporary files.
        scratch: The folder for temporary files. Default: beside the output.
        scheduler: Run on a Dask cluster, given its scheduler's address or scheduler file.
        report: Write what became of each input to this JSON file.
        overwrite: Make every output again, even if it is up to date or is another program's file.
        assume_crs: The coordinate system of any input that has none. The others keep their own.
        dtm: A raster of the terrain, to use in place of the one that is found from the echoes.
        denoise: Leave out the echoes that are far under the ground or alone above the canopy.
        layer: The thickness of each band of pavd, in metres.
        reflectance_ratio: The leaves' reflectance over the ground's, for cover and plant area.
            With auto, it is fitted to the flights.
        columns: The properties that a table of echoes has, in order, in place of the usual ones.
            A LAS file keeps its standard fields, and has these as its extra bytes.
    """

    # Reading
    spacing: float | None = _option(None, _positive, "NS")
    missing: float | None = _option(None, _number, "VALUE")
    salvage: bool = _option(False, _switch)
    crs: _Crs = _option(None, _crs, "CRS")
    to_crs: _Crs = _option(None, _crs, "CRS")

    # Finding echoes
    fitter: str = _option("gaussian", _text, "NAME")
    noise: float | str = _option("auto", _auto_or_counts, "auto|COUNTS")
    position: str = _choice("peak", "trigger")
    range_reference: str = _choice("auto", "anchor", "outgoing")
    ringing: str = _choice("remove", "keep")
    channel: int | None = _option(None, _whole(0), "N")
    calibration: float = _option(_DEFAULT_CALIBRATION, _positive, "C")
    lookup: bool = _option(False, _switch)
    response: _Path = _option(None, _text, "FILE")
    sparsity: float | None = _option(None, _not_negative, "WEIGHT")
    properties: _Names = _option((), _texts, "NAME")

    # Rasters
    products: _Names = _option(_DEFAULT_PRODUCTS, _texts, "PRODUCT")
    resolution: float | None = _option(None, _positive, "SIZE")
    bounds: _Bounds = _option(None, _bounds, "W S E N")
    like: _Path = _option(None, _text, "RASTER")
    mosaic: str | None = _option(None, _file_stem, "NAME")
    format: str = _option("geotiff", _text, "NAME")

    # Running
    threads: int | None = _option(None, _whole(1), "N", affects_results=False)
    block_size: int | None = _option(None, _whole(1), "PULSES", affects_results=False)
    memory: Parsed[int | str, int] = _option("64M", _size, "SIZE", affects_results=False)
    scratch: _Path = _option(None, _text, "DIR", affects_results=False)
    scheduler: _Path = _option(None, _text, "ADDRESS", affects_results=False)
    report: _Path = _option(None, _text, "FILE.json", affects_results=False)
    overwrite: bool = _option(False, _switch, affects_results=False)

    # Added since 0.1.0
    assume_crs: _Crs = _option(None, _crs, "CRS")
    dtm: _Path = _option(None, _text, "FILE")
    denoise: bool = _option(False, _switch)
    layer: float = _option(1.0, _thickness, "METRES")
    reflectance_ratio: float | str = _option("auto", _auto_or_ratio, "auto|K")
    columns: _Names = _option((), _texts, "NAME,...", affects_results=False)  # no raster has them

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is None and option.default is None:
                continue
            try:
                object.__setattr__(self, option.name, option.metadata["parse"](value))
            except ValueError as error:
                name = option.name.replace("_", "-")
                raise UsageError(f"{name} must be {error}, not {value!r}") from None

    @classmethod
    def from_toml(cls, path: StrPath, **overrides: Any) -> Self:
        """Read settings from a TOML config file, and then apply any overrides.

        The keys are the names of the fields. They may also be spelt as their flags are, such as
        `to-crs` or `product`. Inputs and outputs are not settings, so they have no keys.
        """
        try:
            settings = cls(**_read_config(path))
        except FileError as error:
            raise UsageError(str(error)) from None
        except tomllib.TOMLDecodeError as error:
            raise UsageError(f"{path}: is not valid TOML: {error}") from None
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None
        return replace(settings, **overrides)


FIELDS = {option.name: option for option in fields(Settings)}
_LATER_FIELDS = list(FIELDS)[list(FIELDS).index("overwrite") + 1 :]


def _read_config(path: StrPath) -> dict[str, Any]:
    """The values in a config file, by the names of their fields."""
    values = {}
    for key, value in tomllib.loads(read_text(path)).items():
        name = FIELD_OF_FLAG.get(key, key.replace("-", "_"))
        if name not in FIELDS:
            near = difflib.get_close_matches(name.lower(), FIELDS, 1)
            hint = f"; did you mean {near[0]!r}?" if near else "."
            raise UsageError(f"there is no setting {key!r}{hint}\nThe keys are {', '.join(FIELDS)}")
        if name in values:
            raise UsageError(f"{name} is set twice")
        # `read_text` keeps bytes that are not UTF-8 as the surrogates U+DC80 to U+DCFF. They do no
        # harm in a comment, but in a value we would have to guess which letters they stand for.
        if "\\udc" in repr(value):
            raise UsageError(f"the value of {key!r} is not UTF-8; save the file as UTF-8")
        values[name] = value
    return values


def description(name: str) -> str:
    """A setting's entry in the docstring of `Settings`, as one line."""
    entry = re.search(rf"\n {{4}}{name}: (.*(\n {{8}}.*)*)", inspect.getdoc(Settings) or "")
    return " ".join(entry[1].split()) if entry else ""  # `python -OO` drops docstrings


def result_settings(settings: Settings) -> dict[str, Any]:
    """The settings that can change what a run writes, and so decide whether it is up to date."""
    values = {k: getattr(settings, k) for k in FIELDS if FIELDS[k].metadata["affects_results"]}
    # Stored fingerprints lack the later settings, so each of those counts only when it is set.
    return {k: v for k, v in values.items() if v != FIELDS[k].default or k not in _LATER_FIELDS}
