"""`lidartools superresolve`."""

from typing import Any

import click

from lidartools.cli.common import settings_options, subcommand
from lidartools.errors import UsageError
from lidartools.settings import Settings


@subcommand
@click.argument("branches", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="FILE.csv", help='"-" is stdout.')
@click.option(
    "--factor", required=True, type=int, metavar="N", help="Fine samples in a coarse one."
)
@click.option("--delays", required=True, metavar="D,D,...", help="Each branch's, in fine samples.")
@click.option(
    "--kernel",
    required=True,
    metavar="FILE.csv",
    help="One row, in fine samples: the source pulse or sequence convolved with the detector.",
)
@click.option(
    "--method",
    default="adaptive",
    metavar="adaptive|bregman",
    help="bregman is linearised Bregman iteration. Default: adaptive, the more accurate.",
)
@click.option("--noise", type=float, metavar="SD", help="Of a measurement. Default: estimated.")
@settings_options("threads")
def command(
    branches: tuple[str, ...], output: str, delays: str, settings: Settings, **options: Any
) -> None:
    """Merge delayed detector branches into waveforms that are --factor times finer.

    Each file is one branch, with a waveform a row and an empty cell for a missing measurement.
    Sample k of branch j is the sum over m of kernel[m] * fine[factor * k + delay_j - m].

    \b
    Example:
      lidartools superresolve b0.csv b1.csv b2.csv --factor 4 --delays 0,1,2 \\
        --kernel kernel.csv -o fine.csv
    """
    from lidartools.jobs.superresolve import superresolve

    try:
        whole = [int(delay) for delay in delays.split(",")]
    except ValueError:
        raise UsageError(f"delays must be whole numbers, such as 0,1,2, not {delays!r}") from None
    superresolve(branches, output, settings, delays=whole, **options)
