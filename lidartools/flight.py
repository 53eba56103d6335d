"""`Flight`: an open input of any format. A reader is a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from lidartools.settings import Settings
from lidartools.waveforms import Pulse, Sampling, Waveforms


@dataclass(frozen=True)
class Georeferencing:
    """What a file says of its coordinate system, as stored and not yet believed."""

    wkt: str = ""
    keys: bytes = b""  # GeoTIFF tag 34735
    doubles: bytes = b""  # 34736
    text: bytes = b""  # 34737


@dataclass
class FlightHeader:
    """What is known of a flight before its pulses are read."""

    format: str  # for people: "PulseWaves 0.3"
    files: tuple[Path, ...]  # every file that is read; the first gives the outputs their name
    pulses: int
    samplings: tuple[Sampling, ...]
    georeferencing: Georeferencing = Georeferencing()
    positioned: bool = True  # False where pulses have no coordinates
    system: str = ""
    software: str = ""
    bounds: tuple[float, ...] | None = None  # claimed: least x, y, z, then greatest x, y, z
    lost_pulses: int = 0  # when salvaging: those claimed beyond `pulses`, but not there
    notes: list[str] = field(default_factory=list)  # anything suspect, for `info`
    tags: dict[str, str] = field(default_factory=dict)  # for `info` and the rasters' tags


class Flight(ABC):
    """A flight's pulses, one at a time (`for pulse in flight`) or in blocks of arrays.

    A subclass's constructor takes a path and the settings, checks what is quick to check,
    raises `FileError` for a bad file, and sets `header`.
    """

    header: FlightHeader
    block_pulses = 16384  # how many pulses are best read at once

    @abstractmethod
    def __init__(self, path: Path, settings: Settings) -> None: ...

    @abstractmethod
    def read(self, start: int, stop: int) -> Waveforms:
        """Pulses `start` up to `stop`. Threads may call this at once.

        A damaged pulse raises `FileError` or, when salvaging, is left out of the block.
        """

    def close(self) -> None:  # noqa: B027
        """Let go of the files."""

    @property
    def path(self) -> Path:
        """The flight's main file."""
        return self.header.files[0]

    def ranges(self, size: int | None = None) -> list[tuple[int, int]]:
        """The start and stop of each block."""
        size = size or self.block_pulses
        return [(start, min(start + size, len(self))) for start in range(0, len(self), size)]

    def blocks(self, size: int | None = None) -> Iterator[Waveforms]:
        """The pulses in blocks of at most `size`."""
        return (self.read(start, stop) for start, stop in self.ranges(size))

    def sample(self, pulses: int = 4096, runs: int = 8) -> Waveforms:
        """About that many pulses, in runs spread over the flight. Only its length decides which."""
        if len(self) <= pulses:
            return self.read(0, len(self))
        length = max(1, pulses // runs)
        starts = np.linspace(0, len(self) - length, runs).astype(int).tolist()
        return Waveforms.concatenate([self.read(start, start + length) for start in starts])

    def __len__(self) -> int:
        return self.header.pulses

    def __iter__(self) -> Iterator[Pulse]:
        return (pulse for block in self.blocks() for pulse in block)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
