"""Measures each stage's share of the time, and the cost of starting."""

import contextlib
import logging
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lidartools
from benchmarks.common import print_table
from benchmarks.speed.bench import Bench, measure
from benchmarks.speed.flights import Line
from lidartools.batch import pipeline, sinks, writing
from lidartools.decomposition.local_noise import LineFollower
from lidartools.extraction import finder
from lidartools.extraction.outgoing import OutgoingPulses
from lidartools.fitters.base import Fitter
from lidartools.formats import READERS
from lidartools.properties.columns import Columns
from lidartools.raster.io.geotiff import GeoTiff
from lidartools.raster.tile_store import SpillStore
from lidartools.runtime.portable import keep_freed_memory

# The functions whose time counts towards each stage, as (class or module, name).
STAGES = {
    "reading": [(READERS.load("pls"), "read")],
    "following the noise": [(LineFollower, "levels")],
    "fitting the returns": [(Fitter, "borrow_peaks")],
    "fitting the outgoing pulses": [(OutgoingPulses, "measure")],
    "echoes, geometry and properties": [(finder, "assemble"), (Columns, "table")],
    "binning": [(sinks, "bin_by_tile"), (SpillStore, "put")],
    "reducing": [(pipeline, "reduce_window")],
    "compressing and writing": [
        (writing, "compress_blocks"),
        (GeoTiff, "__init__"),
        (GeoTiff, "write"),
    ],
}


def shares(bench: Bench) -> None:
    """Make the default rasters on one thread, and time each stage."""
    columns = [_seconds_of_stages(bench, line) for line in bench.lines]
    rows = []
    for stage in columns[0]:
        row = [stage]
        for line, seconds in zip(bench.lines, columns, strict=True):
            share = seconds[stage] / sum(seconds.values())
            row += [f"{share:.0%}", f"{seconds[stage] / line.pulses * 1e6:.3f}"]
        rows.append(row)
    header = [cell for line in bench.lines for cell in (line.name, "µs a pulse")]
    print_table(["stage", *header], rows)


def _seconds_of_stages(bench: Bench, line: Line) -> dict[str, float]:
    short, long = line.tiled(bench.folder, copies=1), line.tiled(bench.folder)
    bench.warm(line)
    start_up = bench.best(short).seconds
    for flight in (short, long):  # the short run only loads the kernels
        with clocked(STAGES, time.thread_time) as seconds:
            start = time.process_time()
            rasterize_here(bench, flight)
            total = time.process_time() - start
    stages = {stage: seconds[stage] for stage in STAGES}
    return {"start-up": start_up, **stages, "the rest": total - sum(stages.values())}


def rasterize_here(bench: Bench, flight: Path, fitter: str = "gaussian") -> dict[str, float]:
    """Make the default rasters on one thread of this process, and return the report's timings."""
    logging.getLogger("lidartools").setLevel(logging.ERROR)  # as -q does
    keep_freed_memory()  # as the command does
    shutil.rmtree(bench.output, ignore_errors=True)
    settings = lidartools.Settings(threads=1, fitter=fitter)
    return lidartools.rasterize(flight, bench.output, settings).inputs[0].timings


@contextlib.contextmanager
def clocked(
    stages: Mapping[str, Sequence[tuple[Any, str]]], clock: Callable[[], float]
) -> Iterator[dict[str, float]]:
    """Add up the time that is spent in each stage's functions."""
    seconds: dict[str, float] = defaultdict(float)

    def timed(stage: str, function: Any) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            start = clock()
            result = function(*arguments, **options)
            seconds[stage] += clock() - start
            return result

        return call

    with contextlib.ExitStack() as stack:
        for stage, functions in stages.items():
            for owner, name in functions:
                stack.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        yield seconds


def start_up(bench: Bench) -> None:
    """Time a short flight with no kernels compiled, with them cached, and when up to date.

    Then time `compile`, whose memory is that of its largest process.
    """
    flight = bench.lines[0].tiled(bench.folder, copies=1)
    arguments = ["rasterize", flight, "-o", bench.output, "-q"]
    with tempfile.TemporaryDirectory(dir=bench.folder) as empty:
        cache = {"LIDARTOOLS_CACHE": empty}
        costs = {
            "the first run, which compiles": measure([*arguments, "--overwrite"], cache),
            "a later run": measure([*arguments, "--overwrite"], cache),
            "a rerun that is up to date": measure(arguments, cache),
            "`--help`": measure(["rasterize", "--help"]),
        }
    with tempfile.TemporaryDirectory(dir=bench.folder) as empty:
        cache = {"LIDARTOOLS_CACHE": empty}
        costs |= {
            "`compile`, from an empty cache": measure(["compile", "-q"], cache),
            "`compile`, when all is built": measure(["compile", "-q"], cache),
        }
    rows = ([name, f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}"] for name, cost in costs.items())
    print_table(["run", "s", "MB"], rows)
