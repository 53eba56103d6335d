from dataclasses import replace

import numpy as np
import pytest

from benchmarks.speed.flights import Line
from lidartools import Settings, rasterize
from tests.binning import echo_table, pixels_of
from tests.flights import make_flight


@pytest.mark.parametrize(("diagonal", "width"), [(False, 71), (True, 83)])
def test_copies_of_a_flight_lie_side_by_side(diagonal, width, tmp_path):
    line = Line(make_flight(tmp_path / "a.pls"), pulses_per_copy=40, copies=24, nudged=False)
    flight = line.tiled(tmp_path, diagonal=diagonal)
    (path,) = rasterize(flight, tmp_path, Settings(products="echo:first:count")).outputs
    counts = pixels_of(path)
    # Copies are 9 m apart across and 6 m along, and a diagonal's three rows each move 6 m east.
    assert counts.shape == (17, width)
    assert (np.nanmax(counts), np.nansum(counts)) == (1, line.pulses)


def test_nudged_copies_have_the_same_echoes_at_other_elevations(tmp_path):
    line = Line(make_flight(tmp_path / "a.pls"), pulses_per_copy=40, copies=24)
    exact, nudged = (
        echo_table(replace(line, nudged=each).tiled(tmp_path)) for each in (False, True)
    )
    np.testing.assert_array_equal(nudged["width"], exact["width"])
    assert len(np.unique(nudged["elevation"])) == 24 * len(np.unique(exact["elevation"]))
    assert 0.5 < np.abs(nudged["x"] - exact["x"]).max() < 1
