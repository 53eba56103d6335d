"""The writer of tiled, compressed GeoTIFFs, which takes a raster one window at a time."""

import secrets
from pathlib import Path

import rasterio

from lidartools.raster.grid import Image
from lidartools.raster.io.tiff_blocks import BLOCK_SIDE, BlockAppender, Compressed, compress_blocks
from lidartools.raster.io.writers import RasterProfile

CREATION_OPTIONS = {"compress": "deflate", "sparse_ok": True, "bigtiff": "if_safer"}


class GeoTiff:
    """The default writer. Blocks with no value take no room, and read as nodata."""

    suffix = ".tif"
    dtypes = ("float32", "float64")
    takes_bands = True

    def __init__(self, path: Path, profile: RasterProfile) -> None:
        _write_empty(path, profile)
        self.nodata = profile.nodata
        self.blocks = BlockAppender(path, profile.width, profile.height)

    def write(self, row: int, column: int, pixels: Image | Compressed) -> None:
        """Store one block of each band, which may have been compressed already."""
        blocks = pixels if isinstance(pixels, list) else compress_blocks(pixels, self.nodata)
        self.blocks.append(row, column, blocks)

    def close(self) -> None:
        self.blocks.close()


def _write_empty(path: Path, profile: RasterProfile) -> None:
    """Write a GeoTIFF that has all its tags, and no block.

    GDAL makes it in memory, since on a full disk it would either report success or crash.
    """
    names, folder = profile.bands or (profile.band,), secrets.token_hex(8)
    with (
        rasterio.MemoryFile(dirname=folder, filename="raster") as raster,
        rasterio.MemoryFile(dirname=folder, filename="raster.aux.xml") as sidecar,
    ):
        with raster.open(
            driver="GTiff",
            width=profile.width,
            height=profile.height,
            count=len(names),
            interleave="band",
            dtype=profile.dtype,
            crs=profile.crs,
            transform=rasterio.Affine(*profile.transform),
            nodata=profile.nodata,
            tiled=True,
            blockxsize=BLOCK_SIDE,
            blockysize=BLOCK_SIDE,
            **CREATION_OPTIONS,
        ) as dataset:
            dataset.descriptions, dataset.units = names, (profile.unit,) * len(names)
            dataset.update_tags(**profile.tags)
        path.write_bytes(raster.getbuffer())
        if len(sidecar):  # which holds a coordinate system that GeoTIFF's keys can't express
            Path(f"{path}.aux.xml").write_bytes(sidecar.getbuffer())
