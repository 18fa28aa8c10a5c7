"""`xevmiss rarity`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import click
import numpy as np
import xarray as xr

from xevmiss.cli.answers import checked_target, chosen_fit, deliver, output_flags
from xevmiss.cli.flags import GroupedCommand, given
from xevmiss.cli.point_flags import point_flags
from xevmiss.core.declaration import Option, Options, concatenated, numbers_in
from xevmiss.inference.questions import AT, AttributionQuestion, Question, RarityQuestion
from xevmiss.inference.rarity import probability_ratio, return_period
from xevmiss.inference.sentences import sentence
from xevmiss.model.model_options import Climate
from xevmiss.report.fit_words import cell_sizes, naming, place
from xevmiss.report.long_tables import table_of_rarity

MOST_SENTENCES = 6
EXAMPLES = """\b
Examples:
  xevmiss rarity fit.nc --value 120
  xevmiss rarity fit.nc --value 35 38 --point station=162 --output rarity.csv
  xevmiss rarity trend.nc --value 38.5 --at year=2019 --reference year=1950
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class Event(Options):
    value: Annotated[
        Sequence[float] | None,
        Option("Its size, in the fit's units. Required.", "X,...", numbers_in, gather=concatenated),
    ] = None
    reference: Annotated[
        Climate | None,
        replace(AT, help="Attribute it: the covariates of the climate to compare --at with."),
    ] = None


class RarityCommand(GroupedCommand):
    groups: ClassVar = {"The event": Event, "By default, as in the fit": Question}


@click.command(cls=RarityCommand, epilog=EXAMPLES)
@click.argument("path", metavar="FIT")
@point_flags
@output_flags
def rarity(path: str, **flags: Any) -> None:
    """Say how rare a value is under a saved fit: its return period, with an interval.

    With --reference, say how much likelier and more intense it is than in another climate.
    """
    event, asked = Event(**given(flags, Event)), given(flags, Question)
    if event.value is None:
        raise click.UsageError("Give the event's size, as in --value 120.")
    values = list(dict.fromkeys(event.value))
    value = values if len(values) > 1 else values[0]
    with chosen_fit(path, flags) as fit:
        target = checked_target(path, flags, fit["status"].size * len(values))
        if event.reference is None:
            subject, answer = "Return periods", return_period(fit, RarityQuestion(value, **asked))
        else:
            question = AttributionQuestion(value, reference=event.reference, **asked)
            subject, answer = "Attribution", probability_ratio(fit, question)
        answer = answer.compute()
        table = table_of_rarity(fit, answer)
        deliver(subject, fit, answer, table, target, list(_sentences(fit, answer)))


def _sentences(fit: xr.Dataset, answer: xr.Dataset) -> Iterator[str]:
    """In the order of the table's rows, each after its place if there are several."""
    periods = answer["period"].transpose(*cell_sizes(fit), ...)
    for index in np.ndindex(periods.shape) if periods.size <= MOST_SENTENCES else ():
        one = answer.isel(dict(zip(periods.dims, index, strict=True)))
        if one["period"].notnull():
            where = f"At {place(one, naming(fit))}. " if fit["status"].ndim else ""
            yield where + sentence(one)
