"""Positions along a pulse's beam, which is a straight line through the pulse's anchor."""

from lidartools._typing import Floats, Integers
from lidartools.jit import kernel


@kernel(allocates=False)
def along_beam(
    anchor: Floats,
    step: Floats,
    pulses: Integers,
    times_ns: Floats,
    x: Floats,
    y: Floats,
    z: Floats,
) -> None:
    """Fill in where these pulses were at these times: anchor + time * step, as the file has it."""
    for k in range(len(pulses)):
        p, time = pulses[k], times_ns[k]
        x[k] = anchor[p, 0] + time * step[p, 0]
        y[k] = anchor[p, 1] + time * step[p, 1]
        z[k] = anchor[p, 2] + time * step[p, 2]
