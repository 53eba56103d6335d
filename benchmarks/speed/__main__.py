"""Time lidartools: `make bench ARGS="peer threads --size 0.1" FLIGHTS=line.pls`."""

import argparse
import compileall
import contextlib
import platform
import re
from collections.abc import Callable
from pathlib import Path

import lidartools
from benchmarks.speed import formats, node, points, scale, stages, throughput, writing
from benchmarks.speed.bench import Bench
from benchmarks.speed.flights import default_lines, line_of
from lidartools.runtime.parallel import default_threads

SECTIONS: dict[str, Callable[[Bench], None]] = {
    "peer": throughput.against_the_peer,
    "threads": throughput.two_threads,
    "memory": throughput.many_products,
    "forest": throughput.forest_products,
    "stages": stages.shares,
    "start": stages.start_up,
    "node": node.large_node,
    "writing": writing.reduce_and_write,
    "plz": formats.packed,
    "archive": formats.archives,
    "points": points.clouds_and_tables,
    "scale": scale.ten_times,
    "dask": scale.two_workers,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"flights, or any of: {' '.join(SECTIONS)}")
    parser.add_argument("--size", type=float, default=1.0, help="share of the full length")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each command")
    parser.add_argument("--folder", type=Path, default=Path(".bench"), help="for work files")
    parser.add_argument("--peer-python", type=Path, help="a Python that already has sylva-rs")
    options = parser.parse_intermixed_args()
    flights = [Path(name) for name in options.names if name not in SECTIONS]
    if missing := [str(flight) for flight in flights if not flight.is_file()]:
        parser.error(f"neither a flight nor a section: {', '.join(missing)}")
    if not (options.size > 0 and options.repeats > 0):
        parser.error("--size and --repeats must be above 0")

    options.folder.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(Path(lidartools.__file__).parent, quiet=1)  # as pip does on installing
    lines = [line_of(flight, options.size) for flight in flights]
    lines = lines or default_lines(options.folder, options.size)
    bench = Bench(lines, options.folder.absolute(), options.repeats, options.peer_python)
    print(f"lidartools {lidartools.__version__}, {default_threads()} cores of {_processor()}")
    for name in [name for name in options.names if name in SECTIONS] or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        SECTIONS[name](bench)


def _processor() -> str:
    with contextlib.suppress(OSError):
        if match := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return match[1]
    return platform.machine()


if __name__ == "__main__":
    main()
