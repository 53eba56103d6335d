"""Reading a block in which nothing is amiss, as nearly all are, with few calls from Python.

Python holds the GIL between its calls to kernels and to NumPy, so their number limits how many
threads can be kept busy. Here one kernel finds that the waves lie end to end, and another that
every pulse passes the checks of `validation.py`. Any other block is left to those checks.
"""

import numpy as np

from lidartools._typing import Bytes, Floats, Integers
from lidartools.formats.pulsewaves.decode import RawPulses
from lidartools.formats.pulsewaves.parse import parse_waves
from lidartools.formats.pulsewaves.pulse_file import PulseFile
from lidartools.formats.pulsewaves.structures import (
    MAX_PULSE_BYTES,
    WAVES_HEADER,
    Table,
    pulse_fields,
)
from lidartools.formats.pulsewaves.validation import PlausibilityLimits, step_length
from lidartools.formats.pulsewaves.waves_file import WavesFile
from lidartools.jit import kernel


def read_if_sound(
    pulses: PulseFile, waves: WavesFile, limits: PlausibilityLimits, start: int, stop: int
) -> RawPulses | None:
    """These pulses, if each is plausible and its waves end exactly where the next one's begin."""
    if pulses.compressed or waves.compressed or not 0 <= start < stop <= pulses.pulses:
        return None
    count = stop - start
    number, records = pulses.read(start, min(stop + 1, pulses.pulses))
    fields = pulse_fields(records)
    begin, end = np.empty(count, np.int64), np.empty(count, np.int64)
    first, size = _lay_out(fields, waves.file.size, begin, end)
    if first < WAVES_HEADER.itemsize or size > count * waves.read_ahead:
        return None
    fields, data = fields[:count], waves.file.array(first, size)
    try:
        parsed = parse_waves(pulses.descriptors, fields, data, begin, end, np.zeros(count, bool))
    except MemoryError:
        return None
    described = pulses.descriptors.table, fields, pulses.header["scale"]
    if not _all_sound(*described, limits[:3], parsed.fault, parsed.end, end, parsed.start_ns):
        return None
    return RawPulses(number[:count], records[:count], fields, parsed, parsed.length)


@kernel(allocates=False)
def _lay_out(fields: Table, file_size: int, begin: Integers, end: Integers) -> tuple[int, int]:
    """The offset and size of the block's waves, or zeros if they are not in order.

    `fields` includes the pulse after the block, if there is one. `begin` and `end` count from the
    offset that is returned.
    """
    first = fields[0]["offset"]
    for p in range(len(begin)):
        offset = fields[p]["offset"]
        following = fields[p + 1]["offset"] if p + 1 < len(fields) else file_size
        if not 0 <= offset < following <= file_size or following - offset > MAX_PULSE_BYTES:
            return 0, 0
        begin[p], end[p] = offset - first, following - first
    return first, end[-1]


@kernel(allocates=False)
def _all_sound(
    table: Table,
    fields: Table,
    scale: Floats,
    limits: tuple[float, ...],
    fault: Bytes,
    parsed_end: Integers,
    end: Integers,
    start_ns: Floats,
) -> bool:
    min_step, max_step, max_start_ns = limits
    sound = True
    for p in range(len(fields)):
        step = step_length(table, fields[p], scale)
        sound &= (min_step <= step) & (step <= max_step)
        sound &= (fault[p] == 0) & (parsed_end[p] == end[p])
    for s in range(len(start_ns)):
        sound &= abs(start_ns[s]) <= max_start_ns
    return sound
