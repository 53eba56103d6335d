import errno
import os
import resource
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import rasterio
from PIL import Image
from rio_cogeo import cog_validate

from lidartools.raster.io.cog import Cog
from lidartools.raster.io.geotiff import GeoTiff
from lidartools.raster.io.tiff_blocks import compress_blocks
from lidartools.raster.io.writers import RasterProfile

TAGS = {"inputs": '<a & "é">'}
PROFILE = RasterProfile(700, 600, (2, 0, 5e5, 0, -2, 48e5), "EPSG:32611", np.nan, "band", "m", TAGS)
PIXELS = np.random.default_rng(0).random((256, 256), np.float32)


def write(kind, path, profile=PROFILE):
    writer = kind(path, profile)
    try:
        writer.write(0, 256, PIXELS)
        writer.write(512, 512, PIXELS[:88, :188])
    finally:
        writer.close()
    return path


@pytest.mark.parametrize("kind", [GeoTiff, Cog])
def test_a_raster_reads_back_with_nodata_where_nothing_was_written(kind, tmp_path):
    expected = np.full((600, 700), np.nan, np.float32)
    expected[:256, 256:512], expected[512:, 512:] = PIXELS, PIXELS[:88, :188]
    with rasterio.open(write(kind, tmp_path / "a.part")) as raster:
        np.testing.assert_array_equal(raster.read(1), expected)
        assert (raster.crs.to_epsg(), raster.transform[:6]) == (32611, PROFILE.transform)
        assert (raster.descriptions, raster.units) == (("band",), ("m",))
        assert np.isnan(raster.nodata) and raster.profile["tiled"] and raster.compression
        assert raster.tags()["inputs"] == TAGS["inputs"]
    assert os.listdir(tmp_path) == ["a.part"]  # noqa: PTH208


def test_a_cog_is_valid_and_has_overviews(tmp_path):
    path = write(Cog, tmp_path / "a.tif")
    assert cog_validate(path, strict=True, quiet=True) == (True, [], [])
    with rasterio.open(path, overview_level=0) as overview:
        assert overview.read(1)[0, 128] == pytest.approx(PIXELS[:2, :2].mean())


@pytest.mark.parametrize(("side", "mark"), [(700, b"II*\0"), (40_000, b"II+\0")])
def test_bigtiff_is_used_only_when_it_may_be_needed(side, mark, tmp_path):
    path = write(GeoTiff, tmp_path / "a.tif", replace(PROFILE, width=side, height=side))
    assert path.read_bytes()[:4] == mark


def test_threads_change_no_byte_of_a_cog(tmp_path):
    one, many = (write(partial(Cog, threads=n), tmp_path / f"{n}.tif") for n in (1, 64))
    assert one.read_bytes() == many.read_bytes()


@pytest.mark.parametrize("kind", [GeoTiff, Cog, partial(Cog, threads=4)])
@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9, 0.99999])
def test_a_write_that_fails_at_any_point_is_raised(kind, share, tmp_path):
    size = write(kind, tmp_path / "whole.tif").stat().st_size
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(size * share), limits[1]))
        try:
            write(kind, tmp_path / "cut.tif")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG


@pytest.mark.parametrize("nodata", [np.nan, -9999.0])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("width", "height", "bands"),
    [(9, 7, 1), (9, 7, 2), (300, 7, 1), (600, 300, 3), (2**14, 2**14, 2)],
)
def test_appended_blocks_read_as_those_that_gdal_writes(
    width, height, bands, dtype, nodata, tmp_path
):
    top, left = (height - 1) // 256 * 256, (width - 1) // 256 * 256  # of the last block
    pixels = np.random.default_rng(1).random((bands, height - top, width - left)).astype(dtype)
    pixels[:, 2], pixels[1:2] = nodata, nodata
    window = ((top, height), (left, width))
    profile = replace(PROFILE, width=width, height=height, dtype=dtype, nodata=nodata)
    writer = GeoTiff(tmp_path / "ours.tif", replace(profile, bands=tuple("abc"[:bands])))
    writer.write(top, left, compress_blocks(pixels, nodata))
    writer.close()
    with rasterio.open(tmp_path / "ours.tif") as ours:
        with rasterio.open(tmp_path / "gdal.tif", "w", **ours.profile, sparse_ok=True) as theirs:
            theirs.write(pixels, window=window)
        np.testing.assert_array_equal(ours.read(window=window), pixels)
        with rasterio.open(tmp_path / "gdal.tif") as theirs:
            assert stored_blocks(ours) == stored_blocks(theirs) != []


def stored_blocks(raster):
    return [
        (band, row, column)
        for band in raster.indexes
        for (row, column), _ in raster.block_windows(band)
        if raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", band)
    ]


def test_a_reader_other_than_gdal_gets_the_same_pixels(tmp_path):
    writer = GeoTiff(tmp_path / "a.tif", replace(PROFILE, width=300, height=200))
    writer.write(0, 0, PIXELS[:200]), writer.write(0, 256, PIXELS[:200, :44]), writer.close()
    with Image.open(tmp_path / "a.tif") as image:
        np.testing.assert_array_equal(image, np.c_[PIXELS[:200], PIXELS[:200, :44]])


@pytest.mark.parametrize("kind", [GeoTiff, Cog])
def test_a_system_that_geotiff_cannot_express_is_kept_in_a_sidecar(kind, tmp_path):
    crs = rasterio.CRS.from_proj4("+proj=eqearth +lon_0=11 +datum=WGS84")
    path = write(kind, tmp_path / "a.tif", replace(PROFILE, crs=crs.to_wkt(version="WKT2_2019")))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.tif", "a.tif.aux.xml"]
    with rasterio.open(path) as raster:
        assert raster.crs == crs
