"""`lidartools response`."""

import click

from lidartools.cli.common import READING, settings_options, subcommand
from lidartools.settings import Settings


@subcommand
@click.argument("input")
@click.option("-o", "--output", required=True, metavar="FILE.csv", help="Where to write it.")
@settings_options("channel", *READING)
def command(input: str, output: str, settings: Settings) -> None:
    """Estimate the scanner's response to a point target, as columns time_ns and response.

    Strong single echoes, or outgoing pulses, are aligned between samples and averaged. Other
    commands take the file as --response.

    \b
    Example:
      lidartools response open_ground.pls -o response.csv
      lidartools echoes shrubs.pls -o echoes.csv --fitter deconvolution --response response.csv
    """
    from lidartools.jobs.response import estimate_response

    estimate_response(input, output, settings)
