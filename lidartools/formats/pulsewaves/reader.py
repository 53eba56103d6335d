"""`PulseWavesFlight`: the reader."""

from pathlib import Path

import numpy as np

from lidartools.errors import FileError
from lidartools.flight import Flight, FlightHeader
from lidartools.formats.companions import pulsewaves_pair
from lidartools.formats.pulsewaves import header as head
from lidartools.formats.pulsewaves.blocks import to_waveforms
from lidartools.formats.pulsewaves.descriptors import parse_descriptors
from lidartools.formats.pulsewaves.fetch import fetch, room_for
from lidartools.formats.pulsewaves.layouts import MAX_PULSE_BYTES, pulse_fields, text_of
from lidartools.formats.pulsewaves.source import Source
from lidartools.formats.pulsewaves.walk import walk
from lidartools.settings import Settings
from lidartools.waveforms import Waveforms


class PulseWavesFlight(Flight):
    """A pulse file and its waves file."""

    def __init__(self, path: Path, settings: Settings) -> None:
        files = pulsewaves_pair(path)
        self._pulses, self._waves = map(Source, files)
        self._header = header = head.read_header(self._pulses)
        end = int(header["pulse_offset"]) + int(header["pulses"]) * int(header["pulse_size"])
        records = head.read_records(self._pulses, header) + head.read_appended(self._pulses, end)
        payloads = head.read_payloads(self._pulses, records)
        self.descriptors = parse_descriptors(payloads)
        self.header = FlightHeader(
            f"PulseWaves {header['major']}.{header['minor']}",
            files,
            int(header["pulses"]),
            self.descriptors.samplings,
            head.georeferencing_of(payloads),
            system=text_of(header["system"]),
            software=text_of(header["software"]),
            bounds=head.claimed_bounds(header),
        )

    def read(self, start: int, stop: int) -> Waveforms:
        size, count = int(self._header["pulse_size"]), min(stop + 1, len(self)) - start
        records = self._pulses.array(int(self._header["pulse_offset"]) + start * size, count * size)
        fields = pulse_fields(records.reshape(count, size))
        offsets = fields["offset"].copy()
        room = room_for(offsets, self._waves.size)[: stop - start]
        fields, offsets = fields[: stop - start], offsets[: stop - start]
        fetched = fetch(self._waves, offsets, np.minimum(room, MAX_PULSE_BYTES))
        found = walk(self.descriptors, fields, *fetched, np.zeros(len(fields), bool))
        if (found.end < 0).any():
            raise FileError(self._waves.path, f"pulse {start + found.end.argmin()} is damaged")
        number = np.arange(start, start + len(fields))
        return to_waveforms(self._header, self.descriptors, number, fields, fetched.waves, found)

    def close(self) -> None:
        self._pulses.close()
        self._waves.close()
