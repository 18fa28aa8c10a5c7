"""The page's head and its return levels."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import CAUTIONS, NO_DATA, OK
from xevmiss.inference.questions import usual_interval
from xevmiss.model.formats import model_of
from xevmiss.report.facts import facts, trend_facts
from xevmiss.report.fit_words import (
    cell_noun,
    interval_words,
    level_name,
    period_unit,
    place,
    units_of,
    with_units,
)
from xevmiss.report.long_table_layout import by_place_section, table_section
from xevmiss.report.long_tables import table_of_levels
from xevmiss.report.page.markup import Part, alert
from xevmiss.report.page.pictures import picture
from xevmiss.report.page.scope import Scope
from xevmiss.report.page.subjects import cell_headings, maps, place_heading
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.summary_estimates import has_levels, ranges
from xevmiss.report.summary_layout import Section

MOST_LISTED = 1000
MOST_PERIODS_LISTED = 5


def head(scope: Scope) -> Iterator[Part]:
    fit = scope.fit
    yield Section(rows=[*facts(fit), *trend_facts(fit)])
    status, cautions = fit["status"].values, fit["cautions"].values
    doubts = [name for name, flag in CAUTIONS.items() if (cautions & flag.code).any()]
    if not (status == OK).any():
        yield alert("There is no fit. The reason and its remedy are under Cautions.")
    elif n_failed := np.count_nonzero((status != OK) & (status != NO_DATA)):
        yield alert(f"No fit was found in {n_failed:,} of {status.size:,} {cell_noun(fit)}s.")
    if doubts:
        yield alert(f"Read the cautions before using these levels: {', '.join(doubts)}.")
    if scope.is_example:
        yield (
            f"One place is shown in detail, as an example: {place(scope.place)}. It has one of the "
            "longer records, and a level near their median. To see another, choose a point."
        )
    if len(scope.cells) < scope.place["status"].size:
        yield f"The checks are shown for {len(scope.cells)} windows. Choose others as points."


def levels(scope: Scope) -> Iterator[Part]:
    fit, period = scope.fit, scope.longest
    if not has_levels(fit):
        return
    yield _meaning(fit, period)
    if not scope.is_series and fit["status"].dims != ("window",):
        yield ranges(fit)
        yield from maps(scope, "return_level", f"The {level_name(period, fit)}.")
        yield from maps(scope, "predictive_level", f"The predictive {level_name(period, fit)}.")
        yield from maps(scope, "return_level_se", "The standard error of that level.")
        yield from place_heading(scope)
    yield table_section(scope.place, table_of_levels(scope.place, scope.place))
    if "window" in scope.place["status"].dims:  # The diagnostics have each window's own curve.
        others = {dim: n for dim, n in scope.place["status"].sizes.items() if dim != "window"}
        for index in np.ndindex(*others.values()):
            station = scope.place.isel(dict(zip(others, index, strict=True)))
            yield picture("The levels against the length of the window.", DatasetPlots(station).idf)
        return
    for parts, cell in cell_headings(scope, fitted_only=True, once=True):
        yield from parts
        yield picture(
            "The fitted return levels, and the record's extremes adjusted for their gaps.",
            DatasetPlots(cell).return_level,
            interval=read_attribute(fit, "interval") or usual_interval(fit),
        )


def _meaning(fit: xr.Dataset, period: float) -> str:
    verb = "falls below" if model_of(fit).is_minimum else "exceeds"
    text = (
        f"By the fitted model, the chance that a {period_unit(fit)}'s extreme {verb} the "
        f"{level_name(period, fit)} is {100 / period:.3g}%."
    )
    if read_attribute(fit, "interval"):
        return f"{text} Lower and upper are the ends of the {interval_words(fit)}."
    return f"{text} This fit was made with no intervals."


def every_place(scope: Scope) -> Iterator[Part]:
    """An appendix for a network."""
    fit = scope.fit
    if fit["status"].size == scope.place["status"].size or not has_levels(fit):
        return
    if fit["status"].size > MOST_LISTED:
        yield f"These {cell_noun(fit)}s are too many to list. Save them with xevmiss levels."
        return
    longest = fit.sortby("return_period").isel(return_period=slice(-MOST_PERIODS_LISTED, None))
    ends = f", and the {interval_words(fit)} of the last" if read_attribute(fit, "interval") else ""
    yield f"{with_units('Return levels', units_of(fit))}{ends}."
    yield by_place_section(longest, table_of_levels(longest, longest))
