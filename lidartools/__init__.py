"""Full-waveform airborne lidar to echoes and georeferenced GeoTIFFs.

    import lidartools

    settings = lidartools.Settings(products=["elevation:first:max"], resolution=2)
    report = lidartools.rasterize("flight.pls", "out", settings)

Each command of the `lidartools` program is a function here, and `Settings` holds the options that
they share. `open` gives the waveforms themselves. Errors that the user can put right are raised as
`LidarToolsError`, and messages go to the logger named "lidartools".
"""

import pkgutil
from typing import TYPE_CHECKING

__version__ = "0.2.0"

# Each public name is imported when it is first used, so that `import lidartools` loads none of
# NumPy, numba and GDAL. Type checkers and editors can't follow that, so the names are listed twice:
# here for them ("as" marks a name as exported), and below for Python.
if TYPE_CHECKING:
    from lidartools.errors import FileError as FileError
    from lidartools.errors import LidarToolsError as LidarToolsError
    from lidartools.flight import Flight as Flight
    from lidartools.flight import FlightHeader as FlightHeader
    from lidartools.flight import Georeferencing as Georeferencing
    from lidartools.formats import open as open
    from lidartools.jobs.calibrate import calibrate as calibrate
    from lidartools.jobs.check import check as check
    from lidartools.jobs.compare import compare as compare
    from lidartools.jobs.compile import compile_kernels as compile_kernels
    from lidartools.jobs.compress import compress as compress
    from lidartools.jobs.convert import convert as convert
    from lidartools.jobs.echoes import write_echoes as write_echoes
    from lidartools.jobs.find_echoes import echoes_dataframe as echoes_dataframe
    from lidartools.jobs.find_echoes import find_echoes as find_echoes
    from lidartools.jobs.heatmap import heatmap as heatmap
    from lidartools.jobs.info import info as info
    from lidartools.jobs.plot import plot as plot
    from lidartools.jobs.rasterize import rasterize as rasterize
    from lidartools.jobs.response import estimate_response as estimate_response
    from lidartools.jobs.simulate import simulate as simulate
    from lidartools.jobs.superresolve import superresolve as superresolve
    from lidartools.settings import Settings as Settings
    from lidartools.waveforms import Sampling as Sampling
    from lidartools.waveforms import Waveforms as Waveforms

_EXPORTS = {
    "errors": ["FileError", "LidarToolsError"],
    "flight": ["Flight", "FlightHeader", "Georeferencing"],
    "formats": ["open"],
    "jobs.calibrate": ["calibrate"],
    "jobs.check": ["check"],
    "jobs.compare": ["compare"],
    "jobs.compile": ["compile_kernels"],
    "jobs.compress": ["compress"],
    "jobs.convert": ["convert"],
    "jobs.echoes": ["write_echoes"],
    "jobs.find_echoes": ["echoes_dataframe", "find_echoes"],
    "jobs.heatmap": ["heatmap"],
    "jobs.info": ["info"],
    "jobs.plot": ["plot"],
    "jobs.rasterize": ["rasterize"],
    "jobs.response": ["estimate_response"],
    "jobs.simulate": ["simulate"],
    "jobs.superresolve": ["superresolve"],
    "settings": ["Settings"],
    "waveforms": ["Sampling", "Waveforms"],
}

# A type checker that saw `__getattr__` would accept any name, however it was spelt.
if not TYPE_CHECKING:
    __all__ = sorted(name for names in _EXPORTS.values() for name in names)

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return pkgutil.resolve_name(f"{__name__}.{module}:{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, *(name for name in globals() if name.startswith("__"))]
