"""Opening an existing raster, with errors that name the file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from lidartools.errors import FileError
from lidartools.runtime.files import StrPath, blame
from lidartools.runtime.messages import ignoring_warnings


@contextlib.contextmanager
def open_raster(path: StrPath) -> Iterator[rasterio.DatasetReader]:
    """Open a local raster of any format that GDAL reads, with any number of bands."""
    # GDAL also opens URLs and the like. The check here and the absolute path keep it to files.
    with blame(path):
        Path(path).stat()
    try:
        with ignoring_warnings(NotGeoreferencedWarning):
            raster = rasterio.open(Path(path).absolute())
    except (RasterioError, UnicodeError):
        raise FileError(path, "can't be read as a raster; give a GeoTIFF") from None
    with raster:
        yield raster
