"""The fitters other than `gaussian` recover their own shapes."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import make_smoothing_spline

from benchmarks.truth import Trial, echoes_of
from lidartools.fitters import FITTERS, spline
from tests.fitters.waves import gaussian, reshaped


def unit_peak(distribution, mode):
    return lambda t: distribution.pdf(t + mode) / distribution.pdf(mode)


def lognormal(s, scale):
    return unit_peak(stats.lognorm(s, scale=scale), scale * np.exp(-(s**2)))


def lopsided(t):
    return gaussian(t, 2.5) * (1 + 0.3 * np.tanh(t / 3) ** 3)


@pytest.mark.parametrize("pulse_alike", [True, False])
@pytest.mark.parametrize(
    ("fitter", "shape"),
    [
        ("generalized-gaussian", unit_peak(stats.gennorm(4, scale=4), 0)),
        ("generalized-gaussian", unit_peak(stats.gennorm(1.4, scale=3), 0)),
        ("lognormal", lognormal(0.35, 8)),
        ("lognormal", lognormal(0.6, 6)),
        ("spline", lopsided),
    ],
)
def test_fitter_recovers_its_own_shape(fitter, shape, pulse_alike):
    block = reshaped(lambda t, _: 150 * shape(t), shape if pulse_alike else None)
    table = echoes_of(block, fitter=fitter, range_reference="anchor")
    t = np.arange(-40, 40, 0.001)
    assert 400 <= len(table["z"]) <= 402
    assert np.median(table["z"]) == pytest.approx(100, abs=0.01)
    assert np.median(table["amplitude"]) == pytest.approx(150, rel=0.01)
    assert np.median(table["width"]) == pytest.approx(np.ptp(t[shape(t) > 0.5]), rel=0.015)
    assert np.median(table["energy"]) == pytest.approx(150 * np.trapezoid(shape(t), t), rel=0.025)


@pytest.mark.parametrize("fitter", FITTERS.built_in)
def test_every_fitter_finds_plain_echoes(fitter):
    trial = Trial.run([112, 100.0], [60, 150], 500, fitter=fitter)
    assert trial.resolved(0.04) >= 0.99
    assert np.nanmedian(trial.found("amplitude"), axis=0) == pytest.approx([60, 150], rel=0.03)
    assert np.nanmedian(trial.found("width")) == pytest.approx(3.532, rel=0.02)
    assert np.nanmedian(trial.found("energy")[:, 1]) == pytest.approx(564, rel=0.03)
    within = np.abs(trial.errors) < trial.found("range_error")
    least = 0.45 if fitter in ("gold", "richardson-lucy") else 0.6  # theirs is a lower bound
    assert least < within.mean() < 0.76


@pytest.mark.parametrize("weight", [0.001, 0.5, 30])
@pytest.mark.parametrize("n", [5, 6, 40])
def test_spline_is_scipys_smoothing_spline(n, weight):
    samples = np.random.default_rng(n).normal(50, 20, n).astype(np.float32)
    cubic = spline.Cubic._make(np.zeros((4, n + 2)))
    spline.smooth(samples, n, weight, cubic)
    expected, t = (
        make_smoothing_spline(np.arange(n), samples, lam=weight),
        np.linspace(0, n - 1, 50),
    )
    found = np.array([spline.evaluate(cubic, n, each) for each in t])
    assert found[:, 0] == pytest.approx(expected(t), abs=1e-3)
    assert found[:, 1] == pytest.approx(expected(t, 1), abs=1e-3)
