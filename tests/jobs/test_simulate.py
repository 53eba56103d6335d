import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy.spatial import KDTree

import lidartools
from lidartools import Settings
from tests.flights import make_flight

SAMPLE = Path(__file__).parents[2] / "sample_data"


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_only_the_seed_changes_the_files(tmp_path):
    for name, seed, threads in (("a", 1, 1), ("b", 1, 3), ("c", 2, 1)):
        lidartools.simulate(tmp_path / name, Settings(threads=threads), pulses=9000, seed=seed)
    first, again, other = (contents(tmp_path / name) for name in "abc")
    assert first.keys() == {"simulated.pls", "simulated.wvs", "simulated_truth.csv"}
    assert first == again and all(first[name] != other[name] for name in first)


def test_the_default_fitter_finds_the_true_echoes(tmp_path):
    done = lidartools.simulate(tmp_path / "a.pls", pulses=3000, density=0.2)
    truth = np.genfromtxt(done.truth, delimiter=",", names=True)
    (found,) = lidartools.find_echoes(done.flight)
    ours = KDTree(np.column_stack([found[name] for name in "xyz"]))
    misses, nearest = ours.query(np.column_stack([truth[name] for name in "xyz"]))
    assert len(truth) == done.echoes == pytest.approx(len(found["z"]), rel=0.02)
    assert np.mean(misses < 0.1) > 0.97
    for name in ("amplitude", "width", "range"):
        assert np.median(found[name][nearest] / truth[name]) == pytest.approx(1, abs=0.01)


def test_a_real_flight_is_not_replaced_unasked(cli, tmp_path):
    path = make_flight(tmp_path / "a.pls")
    before = contents(tmp_path)
    assert "--overwrite" in cli("simulate", path, "--pulses", 1).stderr
    assert contents(tmp_path) == before
    assert cli("simulate", path, "--pulses", 1, "--overwrite").exit_code == 0
    assert cli("simulate", path, "--pulses", 2).exit_code == 0


@pytest.mark.parametrize(
    "words", ["a.las", "a.pls --pulses 0", "a.pls --seed -1", "a.pls --density nan"]
)
def test_wrong_usage_writes_nothing(cli, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    assert cli("simulate", *words.split()).exit_code == 2 and not contents(tmp_path)


def test_the_sample_is_what_its_stated_command_makes(cli, tmp_path, monkeypatch):
    command = re.search(r"lidartools (simulate .*)", (SAMPLE / "README.md").read_text())[1]
    monkeypatch.chdir(tmp_path)
    assert cli(*command.split()).exit_code == 0
    name = "woodland.pls"
    with lidartools.open(SAMPLE / name) as kept, lidartools.open(f"sample_data/{name}") as made:
        old, new = kept.read(0, len(kept)), made.read(0, len(made))
    np.testing.assert_allclose(new.anchor, old.anchor, atol=2e-4, rtol=0)
    # Another processor may round a sample that lies on a half count the other way.
    assert np.mean(new.samples == old.samples) > 0.9999


def test_the_samples_rasters_have_few_empty_pixels(cli, tmp_path):
    assert cli("rasterize", SAMPLE, "-o", tmp_path).exit_code == 0
    with rasterio.open(tmp_path / "woodland_elevation_first_max.tif") as raster:
        assert raster.crs.to_epsg() == 32611 and np.isnan(raster.read(1)).mean() < 0.02
