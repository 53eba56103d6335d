from dataclasses import replace

import numpy as np
import pytest

from lidartools.decomposition.segment import open_segment
from lidartools.extraction.finder import EchoFinder
from lidartools.settings import Settings
from tests.flights import make_block


@pytest.mark.parametrize("lift", [0, 2])
def test_a_short_outgoing_segment_has_its_true_baseline(lift):
    """The pulse's foot and ringing fill all but its outermost samples, and must not count."""
    block = make_block(pulses=400)
    tables = EchoFinder.learn(block, Settings()).tables
    times = np.arange(24)
    pulse = 150 * np.exp(-0.5 * ((times - 9) / 1.8) ** 2) + 8 * np.exp(-((times - 18) ** 2) / 3)
    samples = 10 + lift + pulse + np.random.default_rng(0).normal(0, 1, (800, 24))
    short = replace(
        block, samples=samples.astype(np.float32).ravel(), sample_offsets=24 * np.arange(801)
    )
    batch = tables.batch(short)
    outgoing = np.flatnonzero(tables.parameters.outgoing[block.sampling])
    baselines = np.array([open_segment(batch, index).baseline for index in outgoing])
    if lift:
        assert np.median(baselines) == pytest.approx(10 + lift, abs=1)  # a noise sd
    else:
        assert np.mean(baselines != batch.baselines[outgoing]) < 0.02
