"""`lidartools simulate`."""

import click

from lidartools.cli.common import subcommand
from lidartools.settings import Settings


@subcommand
@click.argument("output")
@click.option("--pulses", default=50_000, metavar="N", help="How many. Default: 50000.")
@click.option("--density", default=4.0, metavar="D", help="Pulses to a square metre. Default: 4.")
@click.option("--seed", default=0, metavar="N", help="Picks the landscape and noise. Default: 0.")
@click.option("--truth/--no-truth", default=True, help="Write <stem>_truth.csv. Default: yes.")
@click.option("--threads", type=int, metavar="N", help="Default: the cores allowed.")
@click.option("--overwrite", is_flag=True, help="Replace a flight that is not a simulated one.")
def command(
    output: str,
    pulses: int,
    density: float,
    seed: int,
    truth: bool,
    threads: int | None,
    overwrite: bool,
) -> None:
    """Fly over terrain, shrubs and trees, and write the flight with a table of its true echoes.

    OUTPUT is a .pls file, or a folder that gets simulated.pls.

    \b
    Example:
      lidartools simulate plot.pls --pulses 200000 --seed 7
    """
    from lidartools.jobs.simulate import simulate

    settings = Settings(threads=threads, overwrite=overwrite)
    simulate(output, settings, pulses=pulses, density=density, seed=seed, truth=truth)
