"""The `lidartools` command.

Each subcommand is a module here. It imports its job only when it runs, so that `--help` doesn't
wait for numba or GDAL to load.
"""

import atexit
import gc
import importlib
import os
import sys

import click

from lidartools import __version__
from lidartools.runtime.portable import keep_freed_memory

# The summaries are kept here so that the commands can be listed without importing them.
COMMANDS = {
    "rasterize": "Make GeoTIFFs from flights. This is the main job.",
    "echoes": "Write flights' echoes as CSV, LAS or LAZ.",
    "info": "Describe flights.",
    "check": "Write a page by which to judge a survey's lines.",
    "convert": "Convert a flight to PulseWaves or CSV.",
    "simulate": "Simulate a flight whose true echoes are known.",
    "plot": "Draw one pulse's waveform and the echoes found in it.",
    "heatmap": "Draw a raster as a map.",
    "compare": "Measure how two rasters differ.",
    "calibrate": "Find the backscatter constant from a known surface.",
    "response": "Estimate the scanner's response to a point target.",
    "superresolve": "Merge delayed detector branches into finer waveforms.",
    "compress": "Compress flights into archives.",
    "compile": "Compile every command's code ahead, for a cluster or an image.",
    "geotiff-driver": "Make GeoTIFFs with the flags of AdaptLidarTools.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}")
        return module.command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="lidartools")
def group() -> None:
    """Full-waveform airborne lidar to echoes and georeferenced GeoTIFFs.

    A flight is one file of waveforms, such as a PulseWaves .pls file or a LAS file with waveforms.
    Each command has its own --help. The examples use the sample_data folder, which comes with the
    source code.

    \b
    Example:
      lidartools rasterize sample_data -o out -p elevation:first:max
    """


def main() -> None:
    """Run the command line, and end the process."""
    # We run our own threads. OpenBLAS would start one more for each core, which would sit idle and
    # slow the start on a large machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes about 100,000 objects that are never freed. A threshold above that saves
    # the garbage collector from searching them.
    gc.set_threshold(200_000, 20, 100)
    keep_freed_memory()
    try:
        group(prog_name="lidartools")
    except SystemExit as done:
        if done.code:
            raise
    # Every output is closed by now, so we skip Python's own shutdown, which would take 0.1 s.
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(0)
