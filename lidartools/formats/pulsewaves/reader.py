"""`PulseWavesFlight`, the reader of a pulse file and its waves file."""

import contextlib
from pathlib import Path

import numpy as np

from lidartools._typing import Bytes, Integers
from lidartools.errors import FileError
from lidartools.flight import FlightHeader
from lidartools.formats.pulsewaves.decode import RawPulseFlight, RawPulses, to_waveforms
from lidartools.formats.pulsewaves.header import flight_facts
from lidartools.formats.pulsewaves.pulse_file import PulseFile
from lidartools.formats.pulsewaves.segment_count_quirk import ThirdSegmentDetector
from lidartools.formats.pulsewaves.sound_blocks import read_if_sound
from lidartools.formats.pulsewaves.structures import pulse_fields
from lidartools.formats.pulsewaves.tags import read_tags
from lidartools.formats.pulsewaves.validation import Validator, longest_waves
from lidartools.formats.pulsewaves.waves_file import WavesFile
from lidartools.formats.random_access import RandomAccessFile
from lidartools.formats.sidecars import PulseWavesFiles
from lidartools.settings import Settings
from lidartools.waveforms import STRETCH_PULSES, Waveforms

# On opening, this many runs of this many pulses are read, spread from the first pulse to the
# last. More would describe the file better, but would make opening slower.
_PROBE_RUNS, _PROBE_PULSES = 5, 64
_BLOCK_SAMPLES = 8 << 20  # a block should have no more samples than this, which is 32 MB of floats
_SHARED_SAMPLES = 6 << 24  # by sharing waves, a block may have so many more than its bytes allow


class PulseWavesFlight(PulseWavesFiles, RawPulseFlight):
    """A pulse file and its waves file, either of which may be compressed.

    Bytes of the waves file that no pulse uses can be a sign of damage, and are then refused.
    With `allow_gaps` they are ignored.
    """

    # Blocks are large, because each holds the GIL for about the same time, whatever its size.
    # `_probe` lowers this where waveforms are long.
    block_pulses = 96 * STRETCH_PULSES

    def __init__(self, path: Path, settings: Settings, *, allow_gaps: bool = False) -> None:
        files = pulse_path, waves_path = PulseWavesFiles.files(path)
        self.salvage = settings.salvage
        with contextlib.ExitStack() as opened:
            file = opened.enter_context(contextlib.closing(RandomAccessFile(pulse_path)))
            self.pulse_file = pulses = PulseFile(file, settings.salvage)
            if not waves_path.exists():
                raise FileError(pulse_path, f"its waves file, {waves_path.name}, is missing")
            file = opened.enter_context(contextlib.closing(RandomAccessFile(waves_path)))
            self.waves_file = waves = WavesFile(file, pulses.descriptors)
            self.descriptors, self.waves_header = pulses.descriptors, waves.plain_header
            self.compressed = pulses.compressed or waves.compressed
            self._third_segments = ThirdSegmentDetector(pulses, waves)
            self._validator = Validator(pulses, waves, allow_gaps)
            self.header = self._describe(files)
            if len(self):
                self._probe()
            self._opened = opened.pop_all()

    def read_as_described(self, start: int, stop: int) -> Waveforms:
        raw = self.read_raw(start, stop)
        return to_waveforms(self.pulse_file.header, self.descriptors, raw, self.header.positioned)

    def read_raw(self, start: int, stop: int) -> RawPulses:
        """Compressed files are decompressed, but the records' offsets still point into the .wvz."""
        limits = self._validator.limits
        if raw := read_if_sound(self.pulse_file, self.waves_file, limits, start, stop):
            return raw
        raw = self._read_with_faults(start, stop)
        if not raw.waves.fault.any():
            return raw
        if not self.salvage:
            raise self._validator.error(raw)
        return raw.valid(self.descriptors)

    def close(self) -> None:
        self._opened.close()

    def _describe(self, files: tuple[Path, Path]) -> FlightHeader:
        pulses, header = self.pulse_file, self.pulse_file.header
        if header["pulses"] and not pulses.pulses:
            raise FileError(pulses.file.path, "is cut short before its first pulse")
        problems = self.descriptors.problems.items()
        pulses.notes += [f"descriptor {number} {problem}" for number, problem in problems]
        name = f"PulseWaves {header['major']}.{header['minor']}" + ", compressed" * self.compressed
        facts = flight_facts(header, pulses.payloads, pulses.pulses)
        facts["tags"] = tags = read_tags(pulses)
        if doubt := tags.get("doubt"):
            facts["warnings"] = [f"in the flight that it was made from, {doubt}"]
        return FlightHeader(
            name, files, pulses.pulses, self.descriptors.samplings, notes=pulses.notes, **facts
        )

    def _read_records(self, start: int, stop: int) -> tuple[Integers, Bytes]:
        return self.pulse_file.read(start, stop)  # which spares reading their waves

    def _read_with_faults(self, start: int, stop: int) -> RawPulses:
        """These pulses, with the damaged ones marked but not removed."""
        start, stop, _ = slice(start, stop).indices(len(self))
        stop = max(start, stop)
        try:
            raw = self._load(start, stop)
            # Pulses may share their waves, so a small file could claim any number of samples.
            if raw.waves.sample_offsets[-1] > 16 * len(raw.waves.data) + _SHARED_SAMPLES:
                raise MemoryError
            self._validator.mark_faults(raw)
        except MemoryError:
            cause = f"pulses {start:,} to {stop - 1:,} claim far more samples than the file has"
            path = self.waves_file.file.path
            raise FileError(path, f"{cause}; try a lower --block-size") from None
        return raw

    def _load(self, start: int, stop: int) -> RawPulses:
        # One extra pulse is read, since its offset shows where the last pulse's waves should end.
        number, records = self.pulse_file.read(start, min(stop + 1, len(self)))
        fields, asked = pulse_fields(records), slice(int(number.searchsorted(stop)))
        fields, room = fields[asked], self.waves_file.room_at(fields["offset"].copy())[asked]
        waves = self.waves_file.load(fields, room, np.zeros(len(fields), bool))
        has_third_segment = self._third_segments.detect(fields, room, waves)
        if has_third_segment.any():
            waves = self.waves_file.load(fields, room, has_third_segment)
        return RawPulses(number[asked], records[asked], fields, waves, room)

    def _probe(self) -> None:
        """Read a few runs of pulses, to learn what is usual and to refuse a bad file early."""
        if len(self) <= _PROBE_RUNS * _PROBE_PULSES:
            ranges = [(0, len(self))]
        else:
            starts = np.linspace(0, len(self) - _PROBE_PULSES, _PROBE_RUNS).astype(int).tolist()
            ranges = [(start, start + _PROBE_PULSES) for start in starts]
        runs = [self._read_with_faults(*each) for each in ranges]
        self._validator.refuse_foreign_waves(runs)
        fields = np.concatenate([run.fields for run in runs])
        self.header.positioned = bool(fields["anchor"].any() or fields["target"].any())
        self._validator.learn_limits(runs, self.header.positioned)

        longest = longest_waves(runs)
        self.waves_file.read_ahead = max(1024, 4 * longest)
        mean_samples = sum(run.waves.sample_offsets[-1] for run in runs) / max(len(fields), 1)
        most = max(1, int(_BLOCK_SAMPLES / max(mean_samples, longest / 4, 1)))
        self.block_pulses = min(self.block_pulses, most - most % STRETCH_PULSES or most)

        for each in ranges:  # again, now that the limits are known
            self.read_raw(*each)
        self._validator.check_end_of_waves(runs, self.salvage)
