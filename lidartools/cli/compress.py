"""`lidartools compress`."""

from typing import Any

import click

from lidartools.cli.common import READING, settings_options, subcommand
from lidartools.settings import Settings


@subcommand
@click.argument("input")
@click.argument("archive")
@click.option(
    "--codec",
    default="lossless",
    metavar="NAME",
    help="lossless (the default), wavelet, compressive, fri, or a plugin's.",
)
@click.option(
    "--rms", type=float, metavar="COUNTS", help="Lossy: the most rms error over each chunk."
)
@click.option(
    "--max-error", type=float, metavar="COUNTS", help="Lossy: the most error of any sample."
)
@click.option(
    "--knots", type=int, metavar="K", help="fri: the most in a segment. Default: what it needs."
)
@click.option(
    "--measurements",
    type=int,
    metavar="M",
    help="compressive: of each 1,024 samples. Default: what they need.",
)
@settings_options(*READING, "threads", "scratch")
def command(input: str, archive: str, settings: Settings, **options: Any) -> None:
    """Pack a flight into a waveform archive (.lwa), which every command reads.

    `convert` unpacks it: byte for byte, unless a lossy codec was chosen. Given neither bound,
    wavelet keeps to an rms of 0.92 and a greatest error of 5, fri to 1.5 and 10, and compressive
    to 2 and 10.

    \b
    Example:
      lidartools compress flight.pls flight.lwa
      lidartools compress flight.pls small.lwa --codec wavelet --rms 0.92
    """
    from lidartools.jobs.compress import compress

    done = compress(input, archive, settings, **options)
    click.echo(
        f"{done.path}: {done.archive_bytes:,} bytes, {done.ratio:.3f} of {done.input_bytes:,}; "
        f"{done.codec}, rms error {done.rms_error:.3f}, greatest error {done.max_error} counts"
    )
    if done.exact_share >= 0.001:
        click.echo(f"{done.exact_share:.1%} of the samples are stored exactly instead")
