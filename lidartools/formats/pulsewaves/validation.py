"""Detecting damaged pulses, and waves files that belong to another flight.

The format has no checksums, and a damaged pulse often still parses. So the reader samples a few
pulses when it opens a file, and this module compares all others with them. The thresholds are
not from the specification: tighter ones would catch more damage, but refuse more unusual files.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from lidartools._typing import Floats, Integers
from lidartools.errors import FileError
from lidartools.formats.pulsewaves.decode import RawPulses
from lidartools.formats.pulsewaves.faults import MESSAGES, PULSE_FILE_FAULTS, SALVAGE_HINT, Fault
from lidartools.formats.pulsewaves.pulse_file import PulseFile
from lidartools.formats.pulsewaves.structures import TARGET_UNITS, Row, Table
from lidartools.formats.pulsewaves.waves_file import WavesFile
from lidartools.jit import inline, kernel

log = logging.getLogger(__name__)

# A step is the distance along the beam for each ns, which is 0.15 m. These limits allow for
# coordinates in any unit from degrees to millimetres.
_MIN_STEP, _MAX_STEP = 1e-7, 1e3
# A segment may always start within 30 km of its anchor, and never beyond 3,000 km.
_AIRBORNE_NS, _ORBITAL_NS = 2e5, 2e7


class PlausibilityLimits(NamedTuple):
    """What a pulse of this file may be like. The defaults accept any pulse."""

    min_step: float = 0.0  # in the file's units for each ns
    max_step: float = np.inf
    max_start_ns: float = np.inf
    # A pulse that does not fill its room is suspect if the room is no larger than this.
    # It is 0 in a file where gaps between waves are normal.
    suspect_room: int = 0


class Validator:
    """The checks of one pair of files. `runs` are the pulses that were sampled on opening."""

    def __init__(self, pulses: PulseFile, waves: WavesFile, allow_gaps: bool) -> None:
        self._pulses, self._waves, self._allow_gaps = pulses, waves, allow_gaps
        self._descriptors, self.limits = pulses.descriptors, PlausibilityLimits()

    def refuse_foreign_waves(self, runs: list[RawPulses]) -> None:
        """Refuse, even when salvaging, a waves file in which hardly any pulse fits.

        It is probably another flight's, where a few pulses would parse by chance.
        """
        faults = np.concatenate([run.waves.fault for run in runs])
        unparsed = (~np.isin(faults, (Fault.NONE, Fault.PAST_THE_END, *PULSE_FILE_FAULTS))).sum()
        if faults.all() or unparsed > max(4 * _count_exact_fits(runs), len(faults) // 20):
            for run in runs:
                if run.waves.fault.any():
                    raise self.error(run, "too few pulses are sound to salvage")

    def learn_limits(self, runs: list[RawPulses], positioned: bool) -> None:
        """Set the limits that `mark_faults` applies from now on."""
        steps, starts = [], []
        for run in runs:
            pulse, start_ns = self._returning_segments(run)
            steps.append(self._step_lengths(run)[pulse])
            starts.append(abs(start_ns))
        min_step, max_step = _step_limits(np.concatenate(steps)) if positioned else (0.0, 0.0)
        start_ns = np.sort(np.concatenate(starts))
        median_ns = start_ns[len(start_ns) // 2] if len(start_ns) else 0
        max_start_ns = max(_AIRBORNE_NS, min(4 * median_ns, _ORBITAL_NS))
        end_to_end = _count_exact_fits(runs) > 0.6 * sum(run.waves.valid().sum() for run in runs)
        suspect_room = 2 * longest_waves(runs) if end_to_end else 0
        self.limits = PlausibilityLimits(min_step, max_step, float(max_start_ns), suspect_room)

    def check_end_of_waves(self, runs: list[RawPulses], salvage: bool) -> None:
        """Warn of bytes after the last pulse's waves, or refuse them.

        If the waves store no counts then any bytes will parse, and a waves file that is too long
        is the only sign that it is another flight's.
        """
        last, offsets = runs[-1], np.concatenate([run.fields["offset"] for run in runs])
        if not len(last.number) or last.waves.fault[-1] or (np.diff(offsets) < 0).any():
            return
        unused = int(last.room[-1] - last.waves.length[-1])
        if not unused or self._allow_gaps or self._pulses.notes:
            return
        descriptor = self._descriptors.table[last.fields["descriptor"][-1]]
        parts = self._descriptors.parts[descriptor["first"] : descriptor["stop"]]
        count_bytes = parts["segment_count_bytes"] + parts["sample_count_bytes"]
        structured = count_bytes.any() or self._waves.compressed
        path = self._waves.file.path
        cause = f"its last {unused:,} bytes belong to no pulse of {self._pulses.file.path.name}"
        if unused >= last.waves.length[-1] and not (salvage or structured):
            cause += f", so it may be another flight's waves file; {SALVAGE_HINT}"
            raise FileError(path, cause)
        self._pulses.notes.append(f"{path.name}: {cause}")
        log.warning("%s: %s", path, cause)

    def mark_faults(self, raw: RawPulses) -> None:
        """Set the fault of each pulse that parsed, but is not plausible.

        `sound_blocks.py` must pass no block in which this would find a fault.
        """
        if not self._allow_gaps:
            self._mark_shortfalls(raw)
        # The extremes are tested first, as that is quick and nearly every block passes.
        limits, steps, starts = self.limits, self._step_lengths(raw), raw.waves.start_ns
        if len(steps) and not limits.min_step <= steps.min() <= steps.max() <= limits.max_step:
            pulse, _ = self._returning_segments(raw)
            impossible = (steps[pulse] < limits.min_step) | (steps[pulse] > limits.max_step)
            raw.waves.fault[pulse[impossible]] = Fault.BAD_DIRECTION
        if max(starts.max(initial=0), -starts.min(initial=0)) > limits.max_start_ns:
            pulse, starts = self._returning_segments(raw)
            raw.waves.fault[pulse[abs(starts) > limits.max_start_ns]] = Fault.TOO_FAR

    def error(self, raw: RawPulses, advice: str = SALVAGE_HINT) -> FileError:
        """The error that describes the first pulse with a fault."""
        p, pulse_path = np.flatnonzero(raw.waves.fault)[0], self._pulses.file.path
        fault, descriptor = Fault(int(raw.waves.fault[p])), int(raw.fields["descriptor"][p])
        cause = MESSAGES[fault].format(
            pulse=raw.number[p],
            at=raw.fields["offset"][p],
            size=self._waves.file.size,
            descriptor=descriptor,
            problem=self._descriptors.problems.get(descriptor, "the file does not have"),
        )
        if fault in PULSE_FILE_FAULTS:
            return FileError(pulse_path, f"{cause}; {advice}")
        state = "cut short" if fault == Fault.PAST_THE_END else "damaged"
        cause = f"{cause}: it is {state}, or is not the waves file of {pulse_path.name}"
        return FileError(self._waves.file.path, f"{cause}; {advice}")

    def _mark_shortfalls(self, raw: RawPulses) -> None:
        """Mark pulses that end before the next begins, as happens when damage lowers a count."""
        waves, room = raw.waves, raw.room
        short = np.flatnonzero(waves.length != room)
        offsets, length, room = raw.fields["offset"][short], waves.length[short], room[short]
        suspect = waves.valid()[short] & (offsets + room < self._waves.file.size)
        if not suspect.any():
            return
        # Zeroed bytes parse as a pulse with no samples, which is suspect in any file.
        empty = (waves.samples_per_pulse()[short] == 0) & (length > 0)
        suspect &= room <= np.where(empty, self._waves.read_ahead, self.limits.suspect_room)
        starts, stops = (offsets + length)[suspect], (offsets + room)[suspect]
        explained = self._waves.holds_whole_pulses(starts, stops)
        waves.fault[short[suspect][~explained]] = Fault.SHORTFALL

    def _returning_segments(self, raw: RawPulses) -> tuple[Integers, Floats]:
        """The pulse and the start of each returning segment that has samples."""
        returning = np.array([not each.outgoing for each in self._descriptors.samplings], bool)
        chosen = returning[raw.waves.sampling] & (np.diff(raw.waves.sample_offsets) > 0)
        pulse = np.arange(len(raw.number)).repeat(np.diff(raw.waves.segment_offsets))
        return pulse[chosen], raw.waves.start_ns[chosen]

    def _step_lengths(self, raw: RawPulses) -> Floats:
        """How far each pulse travels in a ns, in the file's units."""
        lengths, scale = np.empty(len(raw.fields)), self._pulses.header["scale"].copy()
        _fill_step_lengths(self._descriptors.table, raw.fields, scale, lengths)
        return lengths


def longest_waves(runs: list[RawPulses]) -> int:
    """The most bytes that any valid pulse takes in the waves file."""
    return max(int(run.waves.length[run.waves.valid()].max(initial=0)) for run in runs)


def _count_exact_fits(runs: list[RawPulses]) -> int:
    """How many valid pulses end exactly where the next waves begin."""
    return sum(int((run.waves.valid() & (run.waves.length == run.room)).sum()) for run in runs)


def _step_limits(lengths: Floats) -> tuple[float, float]:
    """The shortest and longest plausible step, given the steps of some pulses."""
    lengths = lengths[(lengths > _MIN_STEP) & (lengths < _MAX_STEP)]
    if not len(lengths):
        return _MIN_STEP, _MAX_STEP
    p10, median, p90 = np.sort(lengths)[np.array([1, 5, 9]) * len(lengths) // 10]
    # The length is constant if all axes have the same unit, and the limits can then be tight.
    # Otherwise, as with degrees and metres, it varies with the scan angle.
    factor = 1.5 if p90 - p10 < 0.01 * median and len(lengths) >= 10 else 5
    return float(median / factor), float(median * factor)


@kernel(allocates=False)
def _fill_step_lengths(table: Table, fields: Table, scale: Floats, lengths: Floats) -> None:
    for p in range(len(fields)):
        lengths[p] = step_length(table, fields[p], scale)


@inline
def step_length(table: Table, pulse: Row, scale: Floats) -> float:
    """How far a pulse travels in a ns, in the file's units."""
    square = 0.0
    for axis in range(3):
        square += ((np.int64(pulse["target"][axis]) - pulse["anchor"][axis]) * scale[axis]) ** 2
    return math.sqrt(square) / (TARGET_UNITS * table[pulse["descriptor"]]["unit_ns"])
