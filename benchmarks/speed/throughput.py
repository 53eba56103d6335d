"""Times the whole command: against sylva-rs, on one thread and on two, and with many products."""

from collections.abc import Iterator
from statistics import median

from benchmarks.common import print_table
from benchmarks.speed import peer
from benchmarks.speed.bench import Bench, Cost
from benchmarks.speed.flights import Line

# The share of a line that each fitter is timed on. Deconvolution is slow enough to need less.
FITTERS = {"gaussian": 1.0, "first-difference": 1.0, "deconvolution": 0.25}
# Our speed as a multiple of the peer's.
TARGETS = {
    ("riegl_open", "gaussian"): 40,
    ("riegl_forest", "gaussian"): 40,
    ("riegl_open", "first-difference"): 55,
}


def against_the_peer(bench: Bench) -> None:
    """Compare our whole run, from file to default rasters, with the peer's fitting alone."""
    header = ["flight", "fitter", "pulses", "s", "MB", "pulses/s"]
    rows = [row for line in bench.lines for row in _in_turns(bench, line)]
    print_table([*header, "times the peer", "range", "target"], rows)


def _in_turns(bench: Bench, whole: Line) -> Iterator[list[object]]:
    """A line's rows, with medians. Each ratio is of one turn's runs, as a machine's pace drifts."""
    lines = {fitter: whole.scaled(share) for fitter, share in FITTERS.items()}
    flights = {fitter: line.tiled(bench.folder) for fitter, line in lines.items()}
    for fitter in FITTERS:
        bench.warm(whole, "--fitter", fitter)
    theirs: list[float] = []
    ours: dict[str, list[Cost]] = {fitter: [] for fitter in FITTERS}
    for turn in range(bench.repeats):
        # A peer that has failed once is not tried again.
        if len(theirs) == turn and (result := peer.pulses_per_second(bench, whole)):
            theirs.append(result[0])
            version = result[1]
        for fitter, flight in flights.items():
            ours[fitter].append(bench.once(flight, "--fitter", fitter))
    if theirs:
        pulses, speed = whole.scaled(peer.SHARE).pulses, median(theirs)
        cells = [f"{pulses:,}", f"{pulses / speed:.2f}", "", f"{speed:,.0f}"]
        yield [whole.name, f"sylva-rs {version}", *cells, 1, "", ""]
    for fitter, costs in ours.items():
        pulses, seconds = lines[fitter].pulses, median(cost.seconds for cost in costs)
        megabytes = max(cost.megabytes for cost in costs)
        cells = [f"{pulses:,}", f"{seconds:.2f}", f"{megabytes:.0f}", f"{pulses / seconds:,.0f}"]
        ratios = [pulses / cost.seconds / speed for cost, speed in zip(costs, theirs, strict=False)]
        yield [whole.name, fitter, *cells, *_spread(ratios), TARGETS.get((whole.name, fitter), "")]


def _spread(ratios: list[float]) -> tuple[str, str]:
    """The median and the range."""
    if not ratios:
        return "", ""
    return f"{median(ratios):.1f}", f"{min(ratios):.1f} to {max(ratios):.1f}"


def two_threads(bench: Bench) -> None:
    """Compare one thread with two, less the start-up, which is timed on one copy of the flight."""
    rows = []
    for line in bench.lines:
        short, long = line.tiled(bench.folder, copies=1), line.tiled(bench.folder)
        bench.warm(line)
        one, two = (
            bench.best(long, "--threads", n).seconds - bench.best(short, "--threads", n).seconds
            for n in (1, 2)
        )
        rows.append([line.name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", 1.7])
    print_table(["flight", "one thread, s", "two threads, s", "speed-up", "target"], rows)


def many_products(bench: Bench) -> None:
    """Measure one run that makes the 90 rasters of `-p paper`, and a median."""
    rows, flags = [], ("-p", "paper", "-p", "elevation:all:p50")
    for line in bench.lines:
        bench.warm(line, *flags)
        seconds, megabytes = bench.once(line.tiled(bench.folder), *flags)
        rasters = len(list(bench.output.glob("*.tif")))
        rows.append([line.name, rasters, f"{seconds:.1f}", f"{megabytes:.0f}", 800])
    print_table(["flight", "rasters", "s", "MB", "most allowed"], rows)


def forest_products(bench: Bench) -> None:
    """Compare the terrain's and the canopy's rasters with the default ones."""
    rows = []
    for line in bench.lines:
        bench.warm(line, "-p", "forest", "-p", "elevation:first:max")
        default = bench.best(line.tiled(bench.folder))
        for products, target in (("dtm,chm", 1.5), ("forest", 2.5)):
            seconds, megabytes = bench.best(line.tiled(bench.folder), "-p", products)
            times = f"{seconds / default.seconds:.2f}"
            rows.append([line.name, products, f"{seconds:.1f}", times, target, f"{megabytes:.0f}"])
    print_table(["flight", "products", "s", "times the default", "target", "MB"], rows)
