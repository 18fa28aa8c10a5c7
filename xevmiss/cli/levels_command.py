"""`xevmiss levels`."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import click
import numpy as np

from xevmiss.cli.answers import checked_target, chosen_fit, deliver, output_flags
from xevmiss.cli.flags import GroupedCommand, given
from xevmiss.cli.point_flags import point_flags
from xevmiss.core.declaration import Options
from xevmiss.core.metadata import read_attribute
from xevmiss.inference.levels import return_level
from xevmiss.inference.questions import PERIODS, LevelQuestion, Periods, Question
from xevmiss.report.long_tables import table_of_levels

EXAMPLES = """\b
Examples:
  xevmiss levels fit.nc --return-periods 2 10 100 200
  xevmiss levels fit.nc --point station=162 --confidence 0.9
  xevmiss levels fit.nc --interval posterior --output design.xlsx
  xevmiss levels trend.nc --at year=2020 --lat 49.6 --lon 6.1
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodsAsked(Options):
    return_periods: Annotated[
        Periods | None, replace(PERIODS, help="The return periods. By default, the fit's.")
    ] = None


class LevelsCommand(GroupedCommand):
    groups: ClassVar = {"Levels": PeriodsAsked, "By default, as in the fit": Question}


@click.command(cls=LevelsCommand, epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def levels(path: str, **flags: Any) -> None:
    """Give a saved fit's return levels: a row for each station and period.

    They come from the fit's own model, with no refit. Totals over windows get intensities too.
    """
    asked = PeriodsAsked(**given(flags, PeriodsAsked)).return_periods
    question = LevelQuestion(asked, **given(flags, Question))
    with chosen_fit(path, flags) as fit:
        n_periods = np.size(read_attribute(fit, "return_periods") if asked is None else asked)
        target = checked_target(path, flags, fit["status"].size * n_periods)
        answer = return_level(fit, question).compute()
        deliver("Return levels", fit, answer, table_of_levels(fit, answer), target)
