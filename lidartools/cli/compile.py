"""`lidartools compile`."""

import click

from lidartools.cli.common import settings_options, subcommand
from lidartools.settings import Settings


@subcommand
@settings_options("threads", "scratch")
def command(settings: Settings) -> None:
    """Compile the code of every command ahead, so that no later run has to stop for it.

    The code is kept in the folder $LIDARTOOLS_CACHE, or else in ~/.cache/lidartools. It is made for
    this kind of CPU, so on a cluster run this on a compute node. It takes a few minutes, or a
    second if all is there. Afterwards the folder may be read-only.

    \b
    Examples:
      lidartools compile
      LIDARTOOLS_CACHE=/shared/kernels srun -c 4 --mem 3G lidartools compile
    """
    from lidartools.jobs.compile import compile_kernels

    click.echo(f"{compile_kernels(settings).path}: has every kernel for this kind of CPU")
