"""The writer of cloud-optimised GeoTIFFs.

It writes a plain GeoTIFF first and has GDAL copy that, so the raster is never whole in memory.
"""

import contextlib
import io
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
from rasterio.abc import FileContainer

from lidartools.raster.io.geotiff import CREATION_OPTIONS, GeoTiff
from lidartools.raster.io.writers import RasterProfile

_CACHE_BYTES = 32 * 2**20  # GDAL's default is a share of the machine's memory, which it would fill
# Only one raster is copied at a time, because all threads share GDAL's cache and its size.
_copying = threading.Lock()


class CheckedOpener(FileContainer):
    """Opens files on GDAL's behalf, and remembers the first error that any of them meets.

    If a write fails while GDAL is closing a file, as on a full disk, GDAL only logs it and reports
    success. Doing its input and output in Python is how we notice.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: OSError | None = None

    def _file(self, name: str) -> Path:
        """The real path behind a name that GDAL uses.

        GDAL is always given the name "raster", since the real one may not be valid UTF-8. Names
        such as "raster.aux.xml" stand for files beside the real one.
        """
        stem, dot, ending = Path(name).name.partition(".")
        if stem != "raster":
            raise FileNotFoundError(name)
        return Path(f"{self.path}{dot}{ending}")

    def open(self, path: str, mode: str = "rb", **options: Any) -> io.FileIO:
        with self.watching() if "w" in mode else contextlib.nullcontext():
            return _File(self, self._file(path), mode.replace("t", ""))
        raise FileNotFoundError(path)

    def isfile(self, path: str) -> bool:
        return Path(path).name.partition(".")[0] == "raster" and self._file(path).is_file()

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._file(path).stat().st_size if self.isfile(path) else 0

    def rm(self, path: str) -> None:
        with self.watching():
            self._file(path).unlink(missing_ok=True)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Keep an error for `checked` to raise, since exceptions can't pass through GDAL."""
        try:
            yield
        except OSError as error:
            self.error = self.error or error

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """Raise the error that was kept, if any, in place of whatever GDAL made of it."""
        try:
            yield
        finally:
            if self.error:
                raise self.error


class _File(io.FileIO):
    """A file that tells GDAL that every write succeeded, and tells its opener the truth."""

    def __init__(self, opener: CheckedOpener, path: Path, mode: str) -> None:
        self.opener = opener
        super().__init__(path, mode)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self.opener.watching():
            while rest:
                rest = rest[super().write(rest) :]
        self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self.opener.watching():
            super().truncate(size)
        return size or 0

    def close(self) -> None:
        with self.opener.watching():
            super().close()


class Cog(GeoTiff):
    """The writer for `--format cog`. Each pixel of an overview is the mean of those it covers."""

    def __init__(self, path: Path, profile: RasterProfile, threads: int = 1) -> None:
        self.path, self.threads = path, threads
        super().__init__(Path(f"{path}.plain"), profile)

    def abandon(self) -> None:
        """Close the plain file without copying it."""
        super().close()

    def close(self) -> None:
        super().close()
        opener = CheckedOpener(self.path)
        with (
            _copying,
            opener.checked(),
            rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
            rasterio.open("raster.plain", opener=opener) as plain,
        ):
            # The copy is named within the same virtual folder, so that it uses the same opener.
            target = plain.name.removesuffix(".plain")
            options = {"level": 1, "blocksize": 256, "resampling": "average", **CREATION_OPTIONS}
            rasterio.shutil.copy(plain, target, driver="COG", num_threads=self.threads, **options)
        for ending in (".plain", ".plain.aux.xml", ".ovr.tmp"):
            Path(f"{self.path}{ending}").unlink(missing_ok=True)
