import numpy as np
import pytest

from lidartools.jit import kernel, simd


def use_everything(values, out):
    for i in range(0, len(values), simd.LANES):
        x = simd.load(values, i)
        simd.store(out[0], i, simd.exp(0 - x))
        simd.store(out[1], i, simd.log(x))
        simd.store(out[2], i, simd.spread(simd.total(x) + simd.greatest(x)) / (simd.ramp(i) + 1))
        simd.store(out[3], i, simd.below(x, 3.0) + 2 * simd.first_above(x, 12.0))
        out[4, i], out[4, i + 1], out[4, i + 2] = simd.totals(x, x * x, 1 / x)


@pytest.mark.parametrize("function", [use_everything, kernel(use_everything)])
def test_lanes_match_numpy(function):
    values = (10 ** np.random.default_rng(0).uniform(-4, 1.3, 800)).astype(np.float32)
    out, rows = np.empty((5, 800), np.float32), values.reshape(-1, 8)
    function(values, out)
    first = np.where((rows > 12).any(axis=1), (rows > 12).argmax(axis=1), 8)
    assert out[0] == pytest.approx(np.exp(-values), rel=5e-6)
    assert out[1] == pytest.approx(np.log(values), abs=2e-6)
    assert out[2] == pytest.approx(
        (rows.sum(axis=1) + rows.max(axis=1)).repeat(8) / np.arange(1, 801), rel=1e-6
    )
    assert out[3].tolist() == ((values < 3) + 2 * first.repeat(8)).tolist()
    sums = np.stack([(rows**power).sum(axis=1) for power in (1.0, 2.0, -1.0)], axis=1)
    assert out[4].reshape(-1, 8)[:, :3] == pytest.approx(sums, rel=1e-6)
