"""Three means two: which pulses really store the third of a fixed count of three segments.

The format's reference library stores only the first two. Only the distance to the next waves
in the file can tell.
"""

import threading

import numpy as np

from lidartools.formats.pulsewaves.layouts import Integers, Table, pulse_fields
from lidartools.formats.pulsewaves.pulse_file import PulseFile
from lidartools.formats.pulsewaves.waves_file import Flags, WavesFile

_SCANNED_AT_ONCE = 1 << 18


class Threes:
    """The habit of one file, learned when a pulse first has room for a third segment."""

    def __init__(self, pulses: PulseFile, waves: WavesFile) -> None:
        self._pulses, self._waves = pulses, waves
        self._has_three = pulses.descriptors.table["has_three"].astype(bool) & (not waves.packed)
        self._lock = threading.Lock()
        self._stored: bool | None = None

    def whole(self, fields: Table, offsets: Integers, room: Integers, length: Integers) -> Flags:
        """The pulses that have a third segment, given the `length` of each without it."""
        doubtful = length != room
        if doubtful.any():
            doubtful &= (length >= 0) & self._has_three[fields["descriptor"]]
        if not doubtful.any():
            return doubtful
        with self._lock:
            if self._stored is None:
                pulses = (each[doubtful] for each in (fields, offsets, room, length))
                self._stored = self._judge(*pulses)
        return doubtful & self._stored

    def _judge(self, fields: Table, offsets: Integers, room: Integers, two: Integers) -> bool:
        three = self._waves.load(fields, offsets, room, np.ones(len(fields), bool)).length
        # The room may hold the waves of pulses from any part of the file, so all are asked.
        ends = np.stack([offsets + two, np.where(three > 0, offsets + three, -1)])
        met = ends == self._waves.source.size
        for start in range(0, self._pulses.pulses, _SCANNED_AT_ONCE):
            _, records = self._pulses.read(
                start, min(start + _SCANNED_AT_ONCE, self._pulses.pulses)
            )
            starts = pulse_fields(records)["offset"]
            met |= np.isin(ends, starts[(starts >= ends[0].min()) & (starts <= ends.max())])
        dropped = self._waves.holds_whole_pulses(
            ends[0], offsets + room.clip(max=self._waves.reach)
        )
        for_two, for_three = met[0] | (dropped & ~met[1]), met[1] & ~met[0]
        if for_two.any() or for_three.any():
            return bool(for_three.sum() > for_two.sum())
        return bool((three > 0).all() and (room - three < three - two).all())
