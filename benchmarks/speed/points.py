"""Times the writing of echoes and waveforms, and weighs the point clouds."""

import os
import statistics
from collections.abc import Sequence
from pathlib import Path

import laspy

from benchmarks.common import print_table
from benchmarks.speed.bench import Bench, measure

_TWO_COLUMNS = ("--columns", "amplitude,width")


def clouds_and_tables(bench: Bench) -> None:
    """Time LAZ against the default rasters, and `convert` to CSV against `echoes` to CSV."""
    small, whole, table = (bench.folder / name for name in ("small.laz", "whole.laz", "table.csv"))
    commands: dict[str, Sequence[object]] = {
        "rasters": ["rasterize", "-o", bench.output],
        "small": ["echoes", "-o", small, *_TWO_COLUMNS],
        "whole": ["echoes", "-o", whole],
        "echoes": ["echoes", "-o", table],
        "waveforms": ["convert", table],
    }
    clouds, tables = [], []
    for line in bench.lines:
        # One copy compiles the kernels, and gives sizes that no repetition has flattered.
        _in_turns(commands, line.tiled(bench.folder, copies=1), 1)
        small_bytes, whole_bytes = _bytes_a_point(small), _bytes_a_point(whole)
        seconds, cpu = _in_turns(commands, line.tiled(bench.folder), bench.repeats)
        ratios = {name: _ratio(seconds[name], seconds["rasters"]) for name in ("small", "whole")}
        clouds.append([line.name, _TWO_COLUMNS[1], small_bytes, 14, ratios["small"], 2])
        clouds.append([line.name, "the usual", whole_bytes, "", ratios["whole"], ""])
        medians = [f"{statistics.median(cpu[name]):.1f}" for name in ("echoes", "waveforms")]
        tables.append([line.name, *medians, _ratio(cpu["waveforms"], cpu["echoes"]), 1])
    for path in (small, whole, table):
        path.unlink()
    print_table(
        ["flight", "LAZ's columns", "bytes a point", "aim", "time over rasters", "aim"], clouds
    )
    print_table(["flight", "echoes to CSV, CPU s", "convert, CPU s", "ratio", "aim"], tables)


def _in_turns(
    commands: dict[str, Sequence[object]], flight: Path, repeats: int
) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """The elapsed seconds and the CPU seconds of each run of each command."""
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    cpu: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, (command, *rest) in commands.items():
            before = _cpu_of_children()
            seconds[name].append(measure([command, flight, *rest, "-q", "--overwrite"]).seconds)
            cpu[name].append(_cpu_of_children() - before)
    return seconds, cpu


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _ratio(ours: Sequence[float], others: Sequence[float]) -> str:
    """The median ratio of runs that were made in turns, and its range."""
    ratios = [one / other for one, other in zip(ours, others, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _bytes_a_point(path: Path) -> str:
    with laspy.open(path) as cloud:
        return f"{path.stat().st_size / max(1, cloud.header.point_count):.1f}"
