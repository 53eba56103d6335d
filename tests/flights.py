"""Small flights with known truth, for tests."""

import numpy as np
from pyproj import CRS

from lidartools.flight import Georeferencing
from lidartools.simulation.receiver import Receiver, record

WEST, SOUTH = 500_000.0, 4_800_000.0


def make_block(z=(112.0, 100.0), amplitude=(60.0, 150.0), *, pulses=40, receiver=None, **more):
    """Pulses fired straight down at the centres of 1 m pixels, in rows of 8.

    `z` and `amplitude` list every pulse's surfaces, or have a row for each pulse.
    `more` goes to `record`, and may replace `x` and `y`.
    """
    row, column = np.divmod(np.arange(pulses), 8)
    place = {"x": WEST + column + 0.5, "y": SOUTH + row + 0.5}
    return record(receiver or Receiver(), z=z, amplitude=amplitude, **{**place, **more})


def make_flight(path, *arguments, crs="EPSG:32611", **options):
    """Write `make_block(...)` as a .pls and .wvs, and return the path."""
    from lidartools.formats.pulsewaves import write_pulsewaves

    georeferencing = Georeferencing(wkt=CRS(crs).to_wkt() if crs else "")
    write_pulsewaves(path, [make_block(*arguments, **options)], georeferencing)
    return path
