"""Long flight lines, made by repeating short ones.

Exact copies would repeat their pixels, which compress several times faster than real ones. So each
copy is nudged by a random part of a metre, which leaves its waveforms and their fitting the same.
"""

import hashlib
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import lidartools
from benchmarks.common import SHARED
from lidartools._typing import Floats
from lidartools.flight import Flight
from lidartools.formats import flight_files
from lidartools.formats.pulsewaves import write_pulsewaves
from lidartools.formats.pulsewaves.structures import HEADER, PULSE
from lidartools.waveforms import Waveforms

TILER = SHARED / "tools" / "tile_flight.py"
# How often each real flight is repeated, to make lines of about 4 and 2 million pulses.
COPIES = {"riegl_open": 1700, "riegl_forest": 90}
PULSES = 4_000_000  # any other flight is repeated until it has about this many
_ACROSS = 8  # copies that lie side by side
_GAP = 2  # between copies, in metres


@dataclass(frozen=True)
class Line:
    """A flight, and how often it is repeated."""

    source: Path
    pulses_per_copy: int
    copies: int
    nudged: bool = True

    @property
    def name(self) -> str:
        return self.source.stem

    @property
    def pulses(self) -> int:
        return self.pulses_per_copy * self.copies

    def scaled(self, factor: float) -> "Line":
        """The same line, longer or shorter."""
        return replace(self, copies=max(1, round(self.copies * factor)))

    def tiled(self, folder: Path, copies: int | None = None, diagonal: bool = False) -> Path:
        """The line as a .pls file, which is kept for later runs."""
        copies, status = copies or self.copies, self.source.stat()
        key = hashlib.sha256(repr((self.source.resolve(), status.st_mtime_ns)).encode()).hexdigest()
        home = folder / f"{self.name}-{key[:8]}"
        path = home / f"{'diagonal' if diagonal else 'strip'}{copies}{'n' * self.nudged}.pls"
        whole = path.with_suffix(
            ".whole"
        )  # an empty file that marks the line as completely written
        if not (whole.exists() and path.exists()):
            whole.unlink(missing_ok=True)
            home.mkdir(exist_ok=True)
            nudges = _nudges(copies) * self.nudged
            is_real = self.name in COPIES and self.source.suffix == ".pls"
            if is_real and TILER.exists() and not diagonal:
                command = list(map(str, [sys.executable, TILER, self.source, path, copies]))
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
                _nudge(path, nudges)
            else:
                with lidartools.open(self.source) as flight:
                    blocks = _copies(flight, nudges, diagonal)
                    write_pulsewaves(path, blocks, flight.header.georeferencing)
            # Finish writing now, or the first timed run would have to share the disk.
            for file in flight_files(path):
                with file.open("rb") as stream:
                    os.fsync(stream.fileno())
            whole.touch()
        return path


def line_of(flight: Path, size: float) -> Line:
    """A named flight, at this share of the benchmark's length."""
    with lidartools.open(flight) as opened:
        pulses = len(opened)
    return Line(flight, pulses, COPIES.get(flight.stem, max(1, PULSES // pulses))).scaled(size)


def default_lines(folder: Path, size: float) -> list[Line]:
    """The two real flights or, without them, a simulated one."""
    flights = [SHARED / "flights" / f"{name}.pls" for name in COPIES]
    if not all(flight.exists() for flight in flights):
        flights = [folder / "simulated.pls"]
        if not flights[0].exists():
            lidartools.simulate(flights[0], pulses=20_000, truth=False)
    return [line_of(flight, size) for flight in flights]


def _copies(flight: Flight, nudges: Floats, diagonal: bool) -> Iterator[Waveforms]:
    """The flight's blocks, repeated in a strip that runs north or, if diagonal, north-east."""
    blocks = list(flight.blocks())
    size = np.ptp(np.concatenate([_returns(block) for block in blocks]), axis=0)
    if size[:2].max() > 1:
        size = np.ceil(size + _GAP)
    else:  # degrees are not rounded up, and there is no gap to move in
        nudges = nudges * (0, 0, 1)
    for copy, nudge in enumerate(nudges):
        row, column = divmod(copy, _ACROSS)
        shift = nudge + np.array([column * size[0] + diagonal * row * size[1], row * size[1], 0])
        yield from (replace(block, anchor=block.anchor + shift) for block in blocks)


def _nudges(copies: int) -> Floats:
    """How far to move each copy but the first: up to half the gap in x and y, and 5 m in z."""
    nudges = np.random.default_rng(0).random((copies, 3)) * (_GAP / 2, _GAP / 2, 5)
    nudges[0] = 0
    return nudges


def _nudge(path: Path, nudges: Floats) -> None:
    """Move the copies of a tiled .pls file in place, so that the rest of its bytes stay."""
    header = np.fromfile(path, HEADER, 1)[0]
    pulses = np.memmap(path, PULSE, "r+", header["pulse_offset"], int(header["pulses"]))
    copies = pulses.reshape(len(nudges), -1)
    for end in ("anchor", "target"):
        copies[end] += (nudges[:, None] / header["scale"]).astype(np.int32)
    pulses.flush()


def _returns(block: Waveforms) -> np.ndarray:
    """Where each returning segment starts."""
    pulse = np.repeat(np.arange(len(block)), np.diff(block.segment_offsets))
    returning = ~np.array([sampling.outgoing for sampling in block.samplings])[block.sampling]
    places: np.ndarray = block.anchor[pulse] + block.step[pulse] * block.start_ns[:, None]
    return places[returning]
