"""The command `lidartools echoes`, which writes a flight's echoes."""

from dataclasses import replace
from pathlib import Path

import click

from lidartools.cli.common import FITTING, PLACING, READING, settings_options, subcommand
from lidartools.cli.inputs import all_inputs, exit_if_any_failed, inputs_from_option, one_or_all
from lidartools.cli.overwrite import overwrite_option
from lidartools.properties.registry import properties_help
from lidartools.settings import Settings, description

_TABLE = ("columns", "properties", "bounds", "dtm", "denoise")


@subcommand
@click.argument("input", nargs=-1, metavar="INPUT...")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE|DIR",
    help=".csv, .las or .laz; - is CSV on stdout. For many flights, a folder.",
)
@click.option("--format", metavar="csv|las|laz", help="Of the files in a folder. Default: csv.")
@inputs_from_option
@settings_options(*_TABLE, *FITTING, *PLACING, *READING, "threads", "block_size", "scratch")
@click.option("--scheduler", metavar="ADDRESS", help=description("scheduler"))
@overwrite_option
def command(
    input: tuple[str, ...],
    output: str,
    format: str | None,
    lists: tuple[str, ...],
    scheduler: str | None,
    settings: Settings,
    overwrite: bool,
) -> None:
    """Write a flight's echoes as a table or a point cloud, with one row for each echo.

    An INPUT is a flight, a folder to search for flights, or - for a list of them on stdin. Unless
    there is just one file, the output is a folder, which gets a file for each flight.

    A table has the properties listed below from pulse to echoes, or else those of --columns, and
    --property adds any others. Dask is used only if --scheduler is given as a flag, and not if a
    config file names a scheduler, so one file can serve both this command and rasterize.

    \b
    Examples:
      lidartools echoes flight.pls -o echoes.laz --columns amplitude,width
      lidartools echoes flight.pls -o echoes.csv --columns x,y,z,rh95
      lidartools echoes flight.pls -o echoes.laz --property classification --property height
      lidartools echoes survey/ -o plot7 --format laz --bounds 560080 4830020 560100 4830040
      lidartools echoes waveforms.csv -o - --spacing 1 --missing 0
    """
    from lidartools.jobs.echoes import write_echoes

    # With --format, `*.pls -o out` makes a folder even if it matches just one flight.
    into_folder = format and output != "-" and not Path(output).suffix
    inputs = all_inputs(input, lists) if into_folder else one_or_all(input, lists)
    settings = replace(settings, scheduler=scheduler)
    exit_if_any_failed(write_echoes(inputs, output, settings, overwrite=overwrite, format=format))


command.epilog = properties_help()
