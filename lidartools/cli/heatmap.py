"""`lidartools heatmap`."""

import click

from lidartools.cli.common import subcommand


@subcommand
@click.argument("raster")
@click.option("-o", "--output", metavar="FILE.png", help="The picture: .png, .pdf, .svg or .jpg.")
@click.option(
    "--dump",
    is_flag=False,
    flag_value="-",
    metavar="[FILE.csv]",
    help="Write x, y and value of each pixel that has data. Default: to stdout.",
)
@click.option(
    "--limits",
    type=(float, float),
    metavar="LOW HIGH",
    help="The ends of the colour bar. Default: the 1st and 99th percentiles.",
)
def command(
    raster: str, output: str | None, dump: str | None, limits: tuple[float, float] | None
) -> None:
    """Draw a raster of any size as a map, or write its pixels as text.

    \b
    Example:
      lidartools heatmap out/flight_elevation_first_max.tif -o canopy.png
    """
    from lidartools.jobs.heatmap import heatmap

    heatmap(raster, output, dump=dump, limits=limits)
