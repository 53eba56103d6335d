"""`lidartools convert`."""

import re

import click

from lidartools.cli.common import READING, settings_options, subcommand
from lidartools.errors import UsageError
from lidartools.settings import Settings


def _slice(text: str) -> slice:
    match = re.fullmatch(r"\s*(\d{0,18}):(\d{0,18})\s*", text)
    if not match or (match[2] and int(match[1] or 0) >= int(match[2])):
        raise UsageError(f"--pulses must be A:B with A less than B, such as 0:1000, not {text!r}")
    return slice(*(int(end) if end else None for end in match.groups()))


@subcommand
@click.argument("input")
@click.argument("output")
@click.option(
    "--pulses", metavar="A:B", help="Only pulses A to B - 1, from 0. Either may be left out."
)
@settings_options(*READING, "threads")
def command(input: str, output: str, pulses: str | None, settings: Settings) -> None:
    """Write any readable input as PulseWaves (.pls and .wvs) or as CSV, one waveform a row.

    \b
    Example:
      lidartools convert flight.plz part.pls --pulses 0:10000
    """
    chosen = None if pulses is None else _slice(pulses)

    from lidartools.jobs.convert import convert

    convert(input, output, settings, pulses=chosen)
