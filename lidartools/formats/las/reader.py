"""`LasFlight`, the reader of LAS and LAZ files that have waveform packets."""

import contextlib
from pathlib import Path

import numpy as np

from lidartools._typing import Integers
from lidartools.errors import FileError
from lidartools.flight import ADJUSTED_TIME, FROM_POINTS, FlightHeader
from lidartools.formats.las.header import LasHeader, text_of
from lidartools.formats.las.index import CHANNELS, PulseIndex, kinds_of
from lidartools.formats.las.packets import Packets
from lidartools.formats.las.points import Points, scan_angles_of
from lidartools.formats.las.probe import MAX_DISAGREEING, Probe
from lidartools.formats.random_access import RandomAccessFile
from lidartools.formats.sidecars import LasFiles
from lidartools.settings import Settings
from lidartools.waveforms import Sampling, Scanner, Waveforms

_MAX_BLOCK_SAMPLES = 1 << 23  # 32 MB as float32. Long packets get fewer pulses in a block.


class LasFlight(LasFiles):
    """Each waveform packet is a pulse with one returning segment, anchored at its first sample."""

    block_pulses = 1 << 16  # many, because each block holds the GIL for a few milliseconds

    def __init__(self, path: Path, settings: Settings) -> None:
        with contextlib.ExitStack() as files:
            source = files.enter_context(contextlib.closing(RandomAccessFile(path)))
            self._las = las = LasHeader(source, settings.salvage)
            self._points, self._salvage = Points(las), settings.salvage
            if self._points.missing and not settings.salvage:
                held = f"{las.points - self._points.missing:,} of its {las.points:,} points"
                raise FileError(path, f"is cut short: it has {held}; --salvage keeps those")
            self._packets = Packets(las)
            files.callback(self._packets.source.close)
            probe = Probe(las, self._points, self._packets)
            self._geometry = probe.geometry
            self._index = index = PulseIndex(
                self._points, self._packets, self._geometry, settings.salvage
            )
            if index.points_without_packet and not (index.kinds or index.withheld):
                raise FileError(path, "has no waveforms: none of its points has a packet")
            self.header = self._describe(probe)
            if self._packets.packed:
                self.read(0, 1)  # refuses another flight's .wdz before its geometry is blamed
            self._check_geometry(probe, settings.salvage)
            self._files = files.pop_all()
        kinds = np.array(list(self._index.kinds), int)
        longest = self._packets.samples[kinds // CHANNELS].max(initial=1)
        self.block_pulses = min(self.block_pulses, _MAX_BLOCK_SAMPLES // int(longest))

    def _describe(self, probe: Probe) -> FlightHeader:
        las, fields, index = self._las, self._las.fields, self._index
        unused = index.points_without_packet
        kind = "LAZ" if las.compressed else "LAS"
        extent = np.array([index.extent.low, index.extent.high])
        corners = np.sort(extent[:, :3] * fields["scale"] + fields["offset"], axis=0)
        left_out = f"{index.withheld:,} withheld pulses were left out"
        return FlightHeader(
            f"{kind} {fields['major']}.{fields['minor']}, point format {las.point_format}",
            tuple(dict.fromkeys([las.source.path, self._packets.source.path])),
            index.pulses,
            self._samplings(),
            las.georeferencing(),
            system=text_of(fields["system"]),
            software=text_of(fields["software"]),
            bounds=tuple(corners.ravel().tolist()),
            lost_pulses=index.lost,
            notes=[f"{unused:,} points have no waveform"] * bool(unused) + probe.notes,
            tags=FROM_POINTS | (ADJUSTED_TIME if las.adjusted_time else {}),
            gps_times=tuple((extent[:, 3] + las.time_shift).tolist()),
            withheld_pulses=index.withheld,
            warnings=probe.mended + [left_out] * bool(index.withheld),
        )

    def _samplings(self) -> tuple[Sampling, ...]:
        """The flight's samplings. Descriptors that differ only in their length share one."""
        scanner = Scanner(text_of(self._las.fields["system"]))
        numbers: dict[tuple[Sampling, str], int] = {}
        self._sampling_of_kind = np.zeros(256 * CHANNELS, np.int32)
        for kind in sorted(self._index.kinds):
            descriptor, channel = self._packets.descriptors[kind // CHANNELS], kind % CHANNELS
            spacing_ns, bits = descriptor.spacing_ps / 1000, descriptor.bits
            sampling = Sampling(False, channel, spacing_ns, bits, timed=False, scanner=scanner)
            key = (sampling, f"{descriptor.gain} {descriptor.offset}")
            self._sampling_of_kind[kind] = numbers.setdefault(key, len(numbers))
        return tuple(sampling for sampling, _ in numbers)

    def _check_geometry(self, probe: Probe, salvage: bool) -> None:
        """Refuse the file, or warn, if its points show that its packets are misplaced."""
        index, cause = self._index, probe.cause
        if index.disagreeing_pairs:
            finding = (
                f"{index.disagreeing_pairs:,} of {index.pairs:,} pairs of points that share a "
                "packet disagree on where it starts"
            )
            if self._las.compressed and len({kind % CHANNELS for kind in index.kinds}) > 1:
                cause = "it is LAZ with several channels, whose packet fields some writers garble"
            cause = f"{cause or 'the packet fields are damaged'}, and {finding}"
            if index.disagreeing_pairs > MAX_DISAGREEING * index.pairs and not salvage:
                advice = "export it again, or leave those pulses out with --salvage"
                raise FileError(self.path, f"{cause}; {advice}")
        if cause and (len(self) or index.disagreeing_pairs):
            self.header.tags["doubt"] = f"{cause}, so echoes may be metres out of place"
            self.header.warnings.append(self.header.tags["doubt"])

    def read(self, start: int, stop: int) -> Waveforms:
        """Pulses `start` up to `stop`, in the order of their first points."""
        points = self._index.first_points(start, min(stop, len(self)))
        if not self._packets.valid(points).all():
            raise FileError(self.path, "changed while it was being read")
        sample_offsets, samples, sound = self._packets.read(points)
        if not (sound.all() or self._salvage):
            raise FileError(
                self._packets.source.path,
                f"the packet of pulse {start + int(sound.argmin()):,} can't be unpacked, so it is "
                "damaged or another flight's; --salvage keeps the sound pulses",
            )
        count = len(points)
        block = Waveforms(
            self.header.samplings,
            number=np.arange(start, start + count),
            gps_time=points["gps_time"] + self._las.time_shift,
            anchor=self._geometry.starts(points).T.copy(),
            # A vector is for a picosecond, and points backwards.
            step=-1000 * self._geometry.vectors(points).T.copy(),
            anchor_ns=np.full(count, np.nan),
            segment_offsets=np.arange(count + 1),
            sampling=self._sampling_of_kind[kinds_of(points)],
            start_ns=np.zeros(count),
            sample_offsets=sample_offsets,
            samples=samples,
            attributes={"stated_scan_angle": scan_angles_of(points)},
        )
        return block if sound.all() else block.select(np.flatnonzero(sound))

    def read_source_ids(self, pulses: Integers) -> Integers:
        """The point source ID of each of these pulses."""
        return self._index.source_ids(pulses[0], pulses[-1] + 1)[pulses - pulses[0]]

    def close(self) -> None:
        """Close the flight's files."""
        self._points.read.cache_clear()
        self._files.close()
