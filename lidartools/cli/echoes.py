"""`lidartools echoes`."""

import click

from lidartools.cli.common import FITTING, PLACING, READING, settings_options, subcommand
from lidartools.settings import Settings


@subcommand
@click.argument("input")
@click.option(
    "-o", "--output", required=True, metavar="FILE", help=".csv, .las or .laz; - is CSV on stdout."
)
@settings_options("properties", *FITTING, *PLACING, *READING, "threads", "block_size")
def command(input: str, output: str, settings: Settings) -> None:
    """Write a flight's echoes as a table or a point cloud, with one row for each echo.

    \b
    Examples:
      lidartools echoes flight.pls -o echoes.laz --property rh95
      lidartools echoes waveforms.csv -o - --spacing 1 --missing 0
    """
    from lidartools.jobs.echoes import write_echoes

    write_echoes(input, output, settings)
