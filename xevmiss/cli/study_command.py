"""`xevmiss study`"""

import click

from xevmiss.study import report, run
from xevmiss.study.scenarios import SCENARIOS


@click.command()
@click.option(
    "--replicates",
    type=click.IntRange(min=2),
    default=10_000,
    show_default=True,
    metavar="N",
    help="Records in each scenario.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="S",
    help="The same seed gives the same tables.",
)
@click.option(
    "--scenario",
    "scenarios",
    type=click.Choice(list(SCENARIOS)),
    multiple=True,
    metavar="NAME",
    help=f"Run only this one; may be repeated. One of {', '.join(SCENARIOS)}.",
)
def study(replicates: int, seed: int, scenarios: tuple[str, ...]) -> None:
    """Compare the methods on simulated records.

    This redoes the tables of Simpson and Northrop (2026) and prints theirs alongside, then tries
    seasonal records with long outages. It takes a few minutes; --replicates 500 takes seconds.

    \b
    Examples:
      xevmiss study
      xevmiss study --replicates 500 --seed 1 --scenario exponential
    """
    click.echo(report(run(scenarios or None, replicates=replicates, seed=seed, progress=True)))
