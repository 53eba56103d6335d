"""Measures what can't be spread over cores, and from that estimates the time on a large node."""

import time
from typing import NamedTuple
from unittest.mock import patch

import lidartools
from benchmarks.common import print_table
from benchmarks.speed import gil
from benchmarks.speed.bench import Bench
from benchmarks.speed.flights import Line
from benchmarks.speed.stages import clocked, rasterize_here
from lidartools.batch import writing
from lidartools.extraction.extractor import Extractor

CORES, PULSES = 64, 30_000_000
FITTERS = ("gaussian", "first-difference")
MAX_GIL_SHARE = 0.02  # the target, for the default fitter

_METHOD = f"""\
This is an estimate by Amdahl's law, and was not measured on {CORES} cores:

    seconds = start-up + run * (gil + serial + (1 - gil - serial) / {CORES})

`run` is the one-thread time after start-up, scaled to {PULSES:,} pulses, and `gil` and
`serial` are the shares of it above. The estimate takes them to overlap nothing, and leaves out
the limits of memory bandwidth and of the disk, and any wait for the GIL to change hands.
"""


class OneThread(NamedTuple):
    """The seconds of a one-thread run."""

    start_up: float  # a whole command, on one copy of the flight
    run: float  # the long line, after start-up
    gil: float | None  # of `run`, while the GIL is held
    serial: float  # of `run`, in the part of reducing and writing that no worker does


def large_node(bench: Bench) -> None:
    """Print the measured shares, and then the estimate."""
    measured: list[list[str]] = []
    estimated: list[list[str]] = []
    for line in bench.lines:
        for fitter in FITTERS:
            one = _measure(bench, line, fitter)
            held = "unknown" if one.gil is None else f"{one.gil / one.run:.1%}"
            target = f"{MAX_GIL_SHARE:.0%}" if fitter == FITTERS[0] else ""
            start_up = f"{one.start_up:.2f}", f"{one.start_up / (one.start_up + one.run):.0%}"
            shares = held, target, f"{one.serial / one.run:.1%}"
            measured.append([line.name, fitter, *start_up, f"{one.run:.2f}", *shares])
            if one.gil is not None:
                alone, spread = (estimate(one, PULSES / line.pulses, n) for n in (1, CORES))
                times = f"{alone:.0f}", f"{spread:.1f}", f"{alone / spread:.0f}"
                estimated.append([line.name, fitter, *times])
    header = ["start-up, s", "of the whole", "run, s", "gil", "target", "serial reduce and write"]
    print_table(["flight", "fitter", *header], measured)
    if estimated:
        print(_METHOD)
        header = ["one core, s", f"{CORES} cores, s (estimate)", "speed-up (estimate)"]
        print_table(["flight", "fitter", *header], estimated)


def estimate(one: OneThread, length: float, cores: int) -> float:
    """The seconds on so many cores, for a line that is `length` times as long."""
    alone = (one.gil or 0) + one.serial
    return one.start_up + length * (alone + (one.run - alone) / cores)


def _measure(bench: Bench, line: Line, fitter: str) -> OneThread:
    """The mean of several runs, since one gives few samples of the GIL."""
    short, long = line.tiled(bench.folder, copies=1), line.tiled(bench.folder)
    bench.warm(line, "--fitter", fitter)
    start_up = bench.best(short, "--fitter", fitter).seconds
    rasterize_here(bench, short, fitter)  # loads the kernels
    workers = {"spread": [(writing, "_reduce_step")]}
    # Preparing learns the flight from a sample of a fixed size, so it is part of start-up. Most of
    # it is done beforehand, as py-spy cuts some stacks short, and those could not be told apart.
    settings = lidartools.Settings(threads=1, fitter=fitter)
    with lidartools.open(long) as flight:
        extractor = Extractor.prepare(flight, settings)
    with (
        patch.object(Extractor, "prepare", lambda *arguments: extractor),
        clocked(workers, time.perf_counter) as seconds,
        gil.watching(bench.folder, outside="prepare") as held,
    ):
        timings = [rasterize_here(bench, long, fitter) for _ in range(bench.repeats)]
    if held.failure:
        print(f"{held.failure}, so there is no GIL share or estimate for {line.name}, {fitter}\n")
    mapping, reducing = (sum(each[stage] for each in timings) for stage in ("map", "reduce"))
    return OneThread(
        start_up,
        (mapping + reducing) / bench.repeats,
        held.seconds and held.seconds / bench.repeats,
        (reducing - seconds["spread"]) / bench.repeats,
    )
