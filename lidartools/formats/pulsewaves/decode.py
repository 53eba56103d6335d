"""From pulses as the files store them to `Waveforms`, with coordinates and samples as floats."""

import logging
import threading
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lidartools._typing import Bytes, Floats, Integers
from lidartools.flight import Flight
from lidartools.formats.integers import as_int64, unsigned_at
from lidartools.formats.pulsewaves.descriptors import Descriptors
from lidartools.formats.pulsewaves.header import source_id_bytes, source_ids_in
from lidartools.formats.pulsewaves.outgoing_width_quirk import (
    MENDED,
    has_16_bit_outgoing,
    mend_outgoing_width,
)
from lidartools.formats.pulsewaves.parse import ParsedWaves, parse_waves
from lidartools.formats.pulsewaves.pulse_file import PulseFile
from lidartools.formats.pulsewaves.structures import PLAIN_WAVES_HEADER, TARGET_UNITS, Row, Table
from lidartools.jit import kernel
from lidartools.waveforms import Waveforms

log = logging.getLogger(__name__)

_NOTING = threading.Lock()  # so that threads which read at once give one warning between them
_VECTOR = 32  # how many 8-bit samples fit in a 256-bit register


class RawPulses(NamedTuple):
    """A block of pulses as uncompressed files hold them, with every byte that they store."""

    number: Integers  # each pulse's place in its file
    records: Bytes  # a row of bytes for each pulse
    fields: Table  # the standard part of each record, as `structures.PULSE`
    waves: ParsedWaves
    room: Integers  # the bytes in the waves file from each pulse's offset to the next known one

    def valid(self, descriptors: Descriptors) -> "RawPulses":
        """The same block without the pulses that have a fault."""
        old, kept = self.waves, self.waves.valid()
        fields, third = self.fields[kept], old.has_third_segment[kept]
        waves = parse_waves(descriptors, fields, old.data, old.begin[kept], old.end[kept], third)
        waves.length[:] = old.length[kept]
        return RawPulses(self.number[kept], self.records[kept], fields, waves, self.room[kept])


class RawPulseFlight(Flight):
    """A flight that can give its pulses as PulseWaves bytes: a pair of files, or an archive."""

    salvage: bool
    pulse_file: PulseFile
    waves_header = PLAIN_WAVES_HEADER  # how an uncompressed copy of the waves file starts

    def read(self, start: int, stop: int) -> Waveforms:
        block = self.read_as_described(start, stop)
        if has_16_bit_outgoing(block.samplings) and mend_outgoing_width(block).any():
            with _NOTING:
                if MENDED not in self.header.notes:
                    self.header.notes.append(MENDED)
                    log.warning("%s: %s", self.path, MENDED)
        return block

    def read_source_ids(self, pulses: Integers) -> Integers:
        """The source id of each of these pulses, which is the file's if they have none."""
        header = self.pulse_file.header
        if not source_id_bytes(header):
            return np.full(len(pulses), header["source_id"], np.int64)
        number, records = self._read_records(int(pulses[0]), int(pulses[-1]) + 1)
        return source_ids_in(records[number.searchsorted(pulses)], header)

    def _read_records(self, start: int, stop: int) -> tuple[Integers, Bytes]:
        """These pulses' numbers and records."""
        return self.read_raw(start, stop)[:2]

    @abstractmethod
    def read_as_described(self, start: int, stop: int) -> Waveforms:
        """The same pulses, decoded as their descriptors say even where those are wrong."""

    @abstractmethod
    def read_raw(self, start: int, stop: int) -> RawPulses:
        """The same pulses that `read` gives, before they are decoded."""


def to_waveforms(
    header: Row, descriptors: Descriptors, raw: RawPulses, positioned: bool = True
) -> Waveforms:
    """Decode a block with the scales and offsets of its pulse file's `header`."""
    count, waves = len(raw.number), raw.waves
    anchor, step = np.empty((count, 3)), np.empty((count, 3))
    gps_time, anchor_ns = np.empty(count), np.empty(count)
    scales = header["scale"], header["offset"], header["time_scale"], header["time_offset"]
    _place_pulses(descriptors.table, raw.fields, *scales, gps_time, anchor, step, anchor_ns)
    if not positioned:
        anchor[:] = step[:] = np.nan
    samples = np.empty(waves.sample_offsets[-1], np.float32)
    _gather_samples(waves, descriptors.sample_bytes, samples)
    return Waveforms(
        descriptors.samplings,
        raw.number,
        gps_time,
        anchor,
        step,
        anchor_ns,
        waves.segment_offsets,
        waves.sampling,
        waves.start_ns,
        waves.sample_offsets,
        samples,
    )


@kernel(allocates=False)
def _place_pulses(
    table: Table,
    fields: Table,
    scale: Floats,
    offset: Floats,
    time_scale: float,
    time_offset: float,
    gps_time: Floats,
    anchor: Floats,
    step: Floats,
    anchor_ns: Floats,
) -> None:
    for p in range(len(fields)):
        pulse = fields[p]
        gps_time[p] = pulse["time"] * time_scale + time_offset
        descriptor = table[pulse["descriptor"]]
        per_ns = 1 / (TARGET_UNITS * descriptor["unit_ns"])
        for axis in range(3):
            start = np.int64(pulse["anchor"][axis])
            anchor[p, axis] = start * scale[axis] + offset[axis]
            step[p, axis] = (pulse["target"][axis] - start) * scale[axis] * per_ns
        anchor_ns[p] = descriptor["anchor_ns"]


@kernel(allocates=False)
def _gather_samples(waves: ParsedWaves, sizes: Integers, samples: NDArray[np.float32]) -> None:
    """Convert all samples to floats. `sizes` has the bytes in a sample of each sampling."""
    # With signed indices numba tests for negative ones, and then the loops are not vectorised.
    data = waves.data
    for s in range(len(waves.sampling)):
        at, first, size = waves.position[s], waves.sample_offsets[s], sizes[waves.sampling[s]]
        count = waves.sample_offsets[s + 1] - first
        # It is faster to convert whole vectors than to finish with a scalar loop. The next
        # segment overwrites the surplus.
        rounded = min((count + _VECTOR - 1) // _VECTOR * _VECTOR, len(samples) - first)
        if size == 1:
            for i in range(min(rounded, len(data) - at)):
                samples[np.uint64(first + i)] = data[np.uint64(at + i)]
        elif size == 2:
            for i in range(min(rounded, (len(data) - at) >> 1)):
                low, high = data[np.uint64(at + 2 * i)], data[np.uint64(at + 2 * i + 1)]
                samples[np.uint64(first + i)] = np.int32(as_int64(low) | as_int64(high) << 8)
        else:
            for i in range(count):
                samples[first + i] = unsigned_at(data, at + size * i, size)
