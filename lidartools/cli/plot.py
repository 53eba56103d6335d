"""`lidartools plot`."""

import click

from lidartools.cli.common import FITTING, PLACING, READING, settings_options, subcommand
from lidartools.settings import Settings


@subcommand
@click.argument("input")
@click.option("--pulse", type=int, default=0, metavar="N", help="From 0, as in an echo table.")
@click.option("-o", "--output", required=True, metavar="FILE.png", help="Or a .pdf, .svg or .jpg.")
@settings_options(*FITTING, *READING, *PLACING)
def command(input: str, pulse: int, output: str, settings: Settings) -> None:
    """Draw one pulse: its samples, baseline, noise level, each echo and the residual.

    \b
    Example:
      lidartools plot flight.pls --pulse 1200 -o pulse.png
    """
    from lidartools.jobs.plot import plot

    plot(input, output, settings, pulse=pulse)
