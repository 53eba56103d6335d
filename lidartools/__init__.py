"""Full-waveform airborne lidar to echoes and georeferenced GeoTIFFs.

The names in `__all__` are the public interface. Each is imported on first use, so that
`import lidartools` loads neither numba nor GDAL.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "FileError": "errors",
    "Flight": "flight",
    "FlightHeader": "flight",
    "Georeferencing": "flight",
    "LidarToolsError": "errors",
    "Sampling": "waveforms",
    "Settings": "settings",
    "Waveforms": "waveforms",
    "calibrate": "jobs.calibrate",
    "compare": "jobs.compare",
    "compress": "jobs.compress",
    "convert": "jobs.convert",
    "estimate_response": "jobs.response",
    "find_echoes": "jobs.echoes",
    "heatmap": "jobs.heatmap",
    "info": "jobs.info",
    "open": "formats",
    "plot": "jobs.plot",
    "rasterize": "jobs.rasterize",
    "simulate": "jobs.simulate",
    "superresolve": "jobs.superresolve",
    "write_echoes": "jobs.echoes",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
