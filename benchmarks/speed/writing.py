"""Measures reducing and writing, on lines whose pixels repeat and on lines whose pixels don't."""

import json
from dataclasses import replace
from pathlib import Path

from benchmarks.common import print_table
from benchmarks.speed.bench import Bench

# At 0.25 m there are about as many pixels as pulses, as on a sparser survey at 1 m.
RASTERS = {"default": (), "default, 0.25 m": ("-r", 0.25), "paper": ("-p", "paper")}


def reduce_and_write(bench: Bench) -> None:
    """Time the last stage of a run, which ends when the rasters are flushed to disk."""
    rows = []
    for line in bench.lines:
        for name, flags in RASTERS.items():
            bench.warm(line, *flags)
            for nudged in (False, True):
                flight = replace(line, nudged=nudged).tiled(bench.folder)
                one, two = (_timings(bench, flight, *flags, "--threads", n) for n in (1, 2))
                megabytes = sum(path.stat().st_size for path in bench.output.glob("*.tif")) / 1e6
                cells = [f"{megabytes:.1f}", f"{one['reduce']:.2f}", f"{two['reduce']:.2f}"]
                share = f"{two['reduce'] / two['total']:.0%}"
                rows.append([line.name, name, "differ" if nudged else "repeat", *cells, share])
    header = ["MB written", "one thread, s", "two threads, s", "of that run"]
    print_table(["flight", "rasters", "values", *header], rows)


def _timings(bench: Bench, flight: Path, *flags: object) -> dict[str, float]:
    """The report's timings, from the run that reduced fastest."""
    report, runs = bench.folder / "report.json", []
    for _ in range(bench.repeats):
        bench.once(flight, *flags, "--report", report)
        runs.append(json.loads(report.read_text())["inputs"][0]["timings"])
    return min(runs, key=lambda timings: timings["reduce"])
