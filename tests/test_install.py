import shutil
import sys
import venv
from pathlib import Path

import numpy as np
import pytest
import rasterio

from tests.installing import CHECKOUT, pip, run

SAMPLE = CHECKOUT / "sample_data"


@pytest.fixture
def source(tmp_path):
    """A copy to build from, since building leaves files behind."""
    copy = tmp_path / "source"
    junk = shutil.ignore_patterns("__pycache__")
    shutil.copytree(CHECKOUT / "lidartools", copy / "lidartools", ignore=junk)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, copy)
    return copy


@pytest.fixture
def scripts(tmp_path):
    """The bin folder of a new environment that borrows this one's dependencies."""
    venv.create(tmp_path / "env", symlinks=True)
    (packages,) = (tmp_path / "env" / "lib").glob("python*/site-packages")
    # Folders named in a .pth file don't have their own run, so an editable install stays unseen.
    borrowed = [folder for folder in sys.path if Path(folder).name.endswith("-packages")]
    (packages / "borrowed.pth").write_text("\n".join(borrowed))
    return tmp_path / "env" / "bin"


def as_wheel(source):
    pip(sys.executable, "wheel", ".", cwd=source)
    return next(source.glob("lidartools-*.whl"))


def as_git_url(source):
    who = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for words in (("init",), ("add", "."), (*who, "commit", "-m", "Test")):
        run("git", *words, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("packaged", [as_wheel, as_git_url])
def test_installed_outside_the_checkout_it_runs_the_main_job(packaged, source, scripts, tmp_path):
    modules = {path.relative_to(source) for path in source.rglob("*.py")}
    requirement = packaged(source)
    pip(
        scripts / "python",
        "install",
        "--ignore-installed",
        "--no-compile",
        requirement,
        cwd=tmp_path,
    )
    shutil.rmtree(source)

    where = run(scripts / "python", "-c", "import lidartools as l; print(l.__file__)", cwd=tmp_path)
    packages = Path(where.stdout.strip()).parents[1]
    assert packages.is_relative_to(tmp_path / "env")
    assert {path.relative_to(packages) for path in packages.rglob("*.py")} == modules

    run(scripts / "lidartools", "rasterize", SAMPLE, "-o", "out", cwd=tmp_path)
    (canopy,) = tmp_path.glob("out/*_elevation_first_max.tif")
    with rasterio.open(canopy) as raster:
        assert raster.crs and np.isfinite(raster.read(1)).mean() > 0.5

    flight = next(SAMPLE.glob("*.pls"))
    run(scripts / "geotiff-driver", "-f", flight, "-e", "1", cwd=tmp_path)
    assert (tmp_path / f"{flight.stem}_max_first_elev_gaussian.tif").exists()
