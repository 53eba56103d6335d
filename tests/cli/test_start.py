"""What a run imports, which is most of the time that it takes to start."""

import subprocess
import sys

from lidartools import rasterize
from tests.installing import CHECKOUT

FLIGHT = CHECKOUT / "sample_data" / "woodland.pls"

LIBRARIES = "dask distributed h5py laspy lazrs matplotlib pandas PIL pyproj pywt tqdm zstandard"
OWN = """checking codecs foliage plots points simulation superresolution terrain fitters.spline
formats.archive formats.las formats.text formats.range_coding formats.pulsewaves.pulsezip"""
# numba imports SciPy's top for its version, and these parts of both only when it has to compile.
COMPILER = "scipy.linalg scipy.special numba.np.arrayobj numba.cpython.numbers"


def imported_by(*arguments):
    script = "import atexit, sys, lidartools.cli as c; atexit.register(lambda: print(*sys.modules))"
    command = [sys.executable, "-c", f"{script}; c.main()", *map(str, arguments)]
    return set(subprocess.check_output(command, cwd=CHECKOUT, text=True).split())


def test_the_default_run_imports_no_other_format_product_or_compiler(tmp_path):
    rasterize(FLIGHT, tmp_path / "first")  # which fills the cache
    imported = imported_by("rasterize", FLIGHT, "-o", tmp_path / "second")
    needless = {*LIBRARIES.split(), *COMPILER.split(), *(f"lidartools.{n}" for n in OWN.split())}
    assert {"numba", "lidartools.fitters.gaussian"} <= imported
    assert imported & needless == set()
