"""`lidartools calibrate`."""

import dataclasses
import json

import click

from lidartools.cli.common import FITTING, PLACING, settings_options, subcommand
from lidartools.settings import Settings

_FITTING = (name for name in FITTING if name not in ("calibration", "lookup"))
_TEXT = """\
calibration      {calibration:.6e}
spread           {spread:.2e} ({spread_percent:.1f} %)
standard error   {standard_error:.2e}
echoes           {echoes}
left out         {saturated_echoes} saturated, {echoes_off_surface} off the surface
slope            {slope_degrees:.1f} degrees
incidence        {incidence_degrees:.1f} degrees"""


@subcommand
@click.argument("input")
@click.option(
    "--reflectance",
    type=float,
    required=True,
    metavar="SHARE",
    help="The surface's, from 0 to 1, at the laser's wavelength.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@settings_options("bounds", *PLACING, *_FITTING, "salvage", "threads")
def command(input: str, reflectance: float, as_json: bool, settings: Settings) -> None:
    """Find the backscatter constant C from a flat, matt surface that fills --bounds.

    Such a surface has a backscatter coefficient of 4 x reflectance x cos(incidence). Give the
    result to `rasterize --calibration`, with the same fitting options.

    \b
    Example:
      lidartools calibrate flight.pls --bounds 500010 4800020 500016 4800026 \\
        --reflectance 0.25
    """
    from lidartools.jobs.calibrate import calibrate

    figures = dataclasses.asdict(calibrate(input, settings, reflectance=reflectance))
    click.echo(json.dumps(figures, indent=2) if as_json else _TEXT.format(**figures))
