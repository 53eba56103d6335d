"""Times sylva-rs, the fastest other tool. Being GPL, it gets its own environment and process."""

import subprocess
import sys
from pathlib import Path

from benchmarks.speed.bench import Bench
from benchmarks.speed.flights import Line

# The peer is slower, so it gets only this share of a line. That takes it about ten seconds.
SHARE = 1 / 10

# The peer's start-up is not timed, although ours always is.
_FIT = """
import sys, time
from importlib.metadata import version
import sylva.waveform
start = time.perf_counter()
for chunk in sylva.waveform.chunks(sys.argv[1], lookup=False):
    sylva.waveform.decompose(chunk)
print(time.perf_counter() - start, version("sylva-rs"))
"""


def pulses_per_second(bench: Bench, line: Line) -> tuple[float, str] | None:
    """The peer's speed in one run, and its version; or None if it can't be installed or run."""
    short = line.scaled(SHARE)
    try:
        python = bench.peer_python or installed(bench.folder / "peer")
        command = [str(python), "-I", "-c", _FIT, str(short.tiled(bench.folder))]
        *_, seconds, version = subprocess.check_output(command, text=True).split()
    except (subprocess.CalledProcessError, OSError):
        print(f"sylva-rs could not be run on {line.name}, so there is no ratio\n")
        return None
    return short.pulses / float(seconds), version


def installed(folder: Path) -> Path:
    """The Python of an environment in `folder` that has the peer, which is made if need be."""
    python, done = folder / "bin" / "python", folder / "installed"
    if not done.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        pip = [str(python), "-m", "pip", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "install", "sylva-rs"], check=True)
        done.touch()
    return python
