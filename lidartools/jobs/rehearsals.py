"""Small runs that between them call every kernel, with every type of argument that it can get.

numba compiles a kernel for the types that it is called with, so the surest way to compile what the
commands need is to run them. `compile` runs each rehearsal in a process of its own, as
`python -m lidartools.jobs.rehearsals NAME FOLDER`. The tests fail if a kernel is left out.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lidartools
from lidartools.codecs import CODECS
from lidartools.fitters import FITTERS
from lidartools.flight import Georeferencing
from lidartools.jit.cache import entries_wanted
from lidartools.properties.registry import PROPERTIES, Need
from lidartools.raster.products import STATISTICS
from lidartools.settings import Settings

_SETTINGS = Settings(crs=32611, threads=1, overwrite=True)
_SIDE = 20  # of the square of pulses, which are 1 m apart
_WEST, _SOUTH = 500_000.0, 4_800_000.0


def _flight(folder: Path, bits: int = 8, scanner: str = "simulated") -> Path:
    """Write a flight over flat ground, where two pulses in three meet a tree first."""
    from lidartools.formats.pulsewaves import write_pulsewaves
    from lidartools.simulation.receiver import Receiver, record

    row, column = np.divmod(pulse := np.arange(_SIDE**2), _SIDE)
    z = np.column_stack([np.where(pulse % 3, 101.0 + pulse % 11, np.nan), np.full(len(row), 100.0)])
    block = record(Receiver(bits=bits), _WEST + column, _SOUTH + row, z, amplitude=(60.0, 150.0))
    instrument = replace(block.samplings[0].scanner, name=scanner)
    table = np.arange(256, dtype=np.float32)
    samplings = tuple(
        replace(each, scanner=instrument, intensity_table=table) for each in block.samplings
    )
    path = folder / f"{scanner}{bits}.pls"
    write_pulsewaves(path, [replace(block, samplings=samplings)], Georeferencing())
    return path


def _rasterize(folder: Path, flight: Path, **options: Any) -> None:
    report = lidartools.rasterize(flight, folder, replace(_SETTINGS, **options))
    for entry in report.inputs:
        if entry.error:
            raise lidartools.LidarToolsError(entry.error)


def _default_rasters(folder: Path) -> None:
    _rasterize(folder, _flight(folder))


def _simulation(folder: Path) -> None:
    lidartools.simulate(folder, _SETTINGS, pulses=10)


def _archives(folder: Path) -> None:
    for flight in (_flight(folder), _flight(folder, bits=16)):
        for codec in CODECS.built_in:
            lidartools.compress(flight, folder / "flight.lwa", _SETTINGS, codec=codec)
            lidartools.convert(folder / "flight.lwa", folder / "restored.pls", _SETTINGS)
        lidartools.convert(flight, folder / "waveforms.csv", _SETTINGS)


def _superresolution(folder: Path) -> None:
    fine, kernel = np.exp(-(np.linspace(-4, 4, 64) ** 2)), folder / "kernel.csv"
    np.savetxt(kernel, [[0.25, 0.5, 0.25]], delimiter=",")
    branches = [folder / f"branch{delay}.csv" for delay in (0, 1)]
    for delay, branch in enumerate(branches):
        np.savetxt(branch, [fine[delay::2]], delimiter=",")
    merged = folder / "fine.csv"
    lidartools.superresolve(branches, merged, _SETTINGS, factor=2, delays=(0, 1), kernel=kernel)


def _decompression(folder: Path) -> None:
    """We can't write a .plz or a .wdz, so their decoders are given a few zeros instead."""
    from lidartools.formats.las.unpack import unpack
    from lidartools.formats.pulsewaves.pulsezip import chunk_table, pulses, waves
    from lidartools.formats.pulsewaves.reader import PulseWavesFlight
    from lidartools.formats.pulsewaves.structures import PULSE

    zeros, begin, end = np.zeros(64, np.uint8), np.array([0]), np.array([64])
    unpack(zeros, begin, end, samples=1, bits=8)
    chunk_table.decode_table(b"", chunks=0, counted=False)
    pulses.decode_chunk(zeros, pulses=1, pulse_size=PULSE.itemsize, id_bytes=0)
    with PulseWavesFlight(_flight(folder), _SETTINGS) as flight:
        waves.decompress_waves(flight.descriptors, np.zeros(1, PULSE), zeros, begin, end)


def _fitter(name: str, folder: Path) -> None:
    flight = _flight(folder)
    _rasterize(folder, flight, fitter=name)
    _rasterize(folder, flight, fitter=name, noise=6, ringing="keep")  # as the papers have it


def _plugin_fitter(folder: Path) -> None:
    FITTERS.plugins = {"plugin": lambda waveform: []}
    _fitter("plugin", folder)


def _properties(folder: Path) -> None:
    own = (row for row in PROPERTIES if not row.attribute and Need.TERRAIN not in row.needs)
    settings = replace(_SETTINGS, properties=[row.name.replace("NN", "50") for row in own])
    for table in ("echoes.csv", "echoes.laz"):
        lidartools.write_echoes(_flight(folder), folder / table, settings)


def _statistics(folder: Path) -> None:
    from lidartools.raster import percentiles

    flight, products = _flight(folder), [f"elevation,gps_time:all:{','.join(STATISTICS)}"]
    _rasterize(folder, flight, products=products)
    percentiles.MAX_GATHERED = 1  # as if a pixel had more echoes than fit in memory
    _rasterize(folder, flight, products=products, resolution=100)


def _forest(folder: Path) -> None:
    flight, products = _flight(folder), ["forest", "height:ground,nonground:max"]
    _rasterize(folder, flight, products=products, denoise=True)
    lidartools.check(flight, folder / "check.html", _SETTINGS)


def _spaceborne(folder: Path) -> None:
    _rasterize(folder, _flight(folder, bits=16, scanner="GEDI"))


# A stage's rehearsals run side by side, the longest first. The second stage needs the kernels of
# the default rasters, and waits for them so that they are compiled only once.
STAGES: tuple[dict[str, Callable[[Path], None]], ...] = (
    {
        "rasters": _default_rasters,
        "archives": _archives,
        "simulation": _simulation,
        "decompression": _decompression,
        "superresolution": _superresolution,
    },
    {
        "forest": _forest,
        "properties": _properties,
        **{name: functools.partial(_fitter, name) for name in FITTERS.built_in},
        "plugins": _plugin_fitter,
        "statistics": _statistics,
        "spaceborne": _spaceborne,
    },
)

if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    next(stage[name] for stage in STAGES if name in stage)(folder)
    (folder / "entries").write_text("\n".join(entries_wanted))
