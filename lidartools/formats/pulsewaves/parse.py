"""Finding the segments in the bytes of some pulses' waves.

Every count is checked against the bytes that are there, so later kernels need check nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Floats, Integers, Mask
from lidartools.formats.integers import signed_at, unsigned_at
from lidartools.formats.pulsewaves.descriptors import Descriptors
from lidartools.formats.pulsewaves.faults import Fault
from lidartools.formats.pulsewaves.structures import MAX_SEGMENT_SAMPLES, MAX_SEGMENTS, Row, Table
from lidartools.jit import inline, kernel


class ParsedWaves(NamedTuple):
    """Some pulses' waves, as an uncompressed file holds them, and the segments found in them.

    Pulse p's waves are `data[begin[p]:end[p]]`. If they could not be parsed, `fault[p]` says why,
    and the pulse has no segments and a length of 0. The segments are as in `Waveforms`.
    """

    data: Bytes

    begin: Integers
    end: Integers
    length: Integers  # the bytes taken in the waves file: end - begin, unless it is compressed
    has_third_segment: Mask  # see segment_count_quirk.py
    fault: Bytes  # a `Fault` for each pulse
    segment_offsets: Integers

    sampling: NDArray[np.int32]
    start_ns: Floats
    position: Integers  # where each segment's first sample is in `data`
    sample_offsets: Integers

    def valid(self) -> Mask:
        """Which pulses have no fault."""
        return self.fault == Fault.NONE.value

    def samples_per_pulse(self) -> Integers:
        """How many samples each pulse has."""
        return np.diff(self.sample_offsets[self.segment_offsets])


def parse_waves(
    descriptors: Descriptors,
    fields: Table,
    data: Bytes,
    begin: Integers,
    limit: Integers,
    has_third_segment: Mask,
) -> ParsedWaves:
    """Parse the waves that start at `begin` in `data`, and must end by `limit`.

    Raises MemoryError if the pulses have far more segments than their bytes could hold.
    """
    count = len(fields)
    end, length = np.empty(count, np.int64), np.empty(count, np.int64)
    fault, offsets = np.empty(count, np.uint8), np.empty(count + 1, np.int64)
    pulses = (data, begin, end, length, has_third_segment, fault, offsets)
    # The number of segments is not known beforehand. Three for each pulse is nearly always enough.
    capacity = 3 * count + MAX_SEGMENTS
    while capacity < 64 * count + 4 * len(data) + (1 << 22):
        sampling, start_ns = np.empty(capacity, np.int32), np.empty(capacity)
        position, sample_offsets = np.empty(capacity, np.int64), np.empty(capacity + 1, np.int64)
        waves = ParsedWaves(*pulses, sampling, start_ns, position, sample_offsets)
        if (n := _parse_pulses(descriptors.table, descriptors.parts, fields, limit, waves)) >= 0:
            return ParsedWaves(
                *pulses, sampling[:n], start_ns[:n], position[:n], sample_offsets[: n + 1]
            )
        capacity *= 4
    raise MemoryError


@kernel(allocates=False)
def _parse_pulses(
    table: Table, parts: Table, fields: Table, limit: Integers, waves: ParsedWaves
) -> int:
    """Fill in `waves`, and return the number of segments, or -1 if its arrays are too short."""
    waves.segment_offsets[0] = waves.sample_offsets[0] = 0
    for p in range(len(fields)):
        first = waves.segment_offsets[p]
        if first + MAX_SEGMENTS > len(waves.sampling):
            return -1
        waves.end[p], waves.segment_offsets[p + 1] = waves.begin[p], first
        descriptor = table[fields[p]["descriptor"]]
        fault = _parse_pulse(descriptor, parts, waves, p, min(limit[p], len(waves.data)))
        waves.fault[p], waves.length[p] = fault.value, waves.end[p] - waves.begin[p]
    return int(waves.segment_offsets[-1])


@inline
def _parse_pulse(descriptor: Row, parts: Table, waves: ParsedWaves, p: int, limit: int) -> Fault:
    """Append pulse p's segments. Its end and its segments are only recorded if it has no fault."""
    if not descriptor["usable"]:
        return Fault.NO_DESCRIPTOR
    at = waves.begin[p] + descriptor["extra_bytes"]
    if waves.begin[p] < 0 or at > limit:
        return Fault.OVERRUN
    s = first = waves.segment_offsets[p]
    for k in range(descriptor["first"], descriptor["stop"]):
        part = parts[np.uint64(k)]
        segments = part["segments"] + part["optional_third"] * waves.has_third_segment[p]
        if part["segment_count_bytes"]:
            if at + part["segment_count_bytes"] > limit:
                return Fault.OVERRUN
            segments = unsigned_at(waves.data, at, part["segment_count_bytes"])
            at += part["segment_count_bytes"]
        if s - first + segments > MAX_SEGMENTS:
            return Fault.TOO_MANY_SEGMENTS
        for _ in range(segments):
            if at + part["duration_bytes"] + part["sample_count_bytes"] > limit:
                return Fault.OVERRUN
            duration = signed_at(waves.data, at, part["duration_bytes"])
            at += part["duration_bytes"]
            samples = part["samples"]
            if part["sample_count_bytes"]:
                samples = unsigned_at(waves.data, at, part["sample_count_bytes"])
                at += part["sample_count_bytes"]
            if samples > MAX_SEGMENT_SAMPLES:
                return Fault.TOO_MANY_SAMPLES
            here = np.uint64(s)
            waves.sampling[here], waves.position[here] = part["sampling"], at
            waves.start_ns[here] = duration * part["duration_scale_ns"] + part["duration_offset_ns"]
            waves.sample_offsets[np.uint64(s + 1)] = waves.sample_offsets[here] + samples
            s += 1
            at += samples * part["sample_bytes"]
            if at > limit:
                return Fault.OVERRUN
    waves.end[p], waves.segment_offsets[p + 1] = at, s
    return Fault.NONE
