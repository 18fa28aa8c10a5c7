"""The page's reasons for trust or doubt: cautions, diagnostics, and other methods."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import xarray as xr

from xevmiss.blocks.reduction import SECOND_PASSES
from xevmiss.core.statuses import OK
from xevmiss.inference.goodness import goodness_of_fit
from xevmiss.model.formats import model_of
from xevmiss.model.methods import METHODS
from xevmiss.report import fit_words
from xevmiss.report.fit_words import cell_noun, level_name
from xevmiss.report.page.alternatives import alternatives, at_one_cell, over_cells
from xevmiss.report.page.markup import Part
from xevmiss.report.page.pictures import picture
from xevmiss.report.page.scope import Scope, sample_of
from xevmiss.report.page.subjects import cell_headings, maps
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.summary import flag_section
from xevmiss.report.summary_estimates import parameter_section

N_BOOTSTRAP = 500
MOST_SLOPES_MAPPED = 2


def cautions(scope: Scope) -> Iterator[Part]:
    yield flag_section(scope.fit)
    for parts, cell in cell_headings(scope) if not scope.is_series else ():
        if cell["status"] != OK or cell["cautions"]:
            yield from (*parts, flag_section(cell))


def diagnostics(scope: Scope) -> Iterator[Part]:
    if not scope.is_series:
        yield from maps(
            scope, "xi", "The shape. Above 0 the tail is heavy, and below it is bounded."
        )
        for name in model_of(scope.fit).parameters[3:][:MOST_SLOPES_MAPPED]:
            yield from maps(scope, name, f"The {scope.fit[name].attrs.get('long_name', name)}.")
        yield from maps(scope, "borrowed", "The share of the information on xi that is borrowed.")
    for parts, cell in cell_headings(scope, fitted_only=True):
        yield from (*parts, parameter_section(cell), *_test_of_fit(cell))
        yield picture(
            "If the model suits the record, the points follow the lines and lie within the bands.",
            DatasetPlots(cell).diagnostics,
        )


def _test_of_fit(cell: xr.Dataset) -> Iterator[str]:
    with suppress(ValueError):  # Some models have no such test.
        p_value = float(goodness_of_fit(cell, 0.05, N_BOOTSTRAP, 0)["p_value"])
        verdict = "is rejected" if p_value <= 0.05 else "is not rejected"
        if np.isfinite(p_value):
            yield f"By the Anderson-Darling test the model {verdict} at 5% (p = {p_value:.2g})."


def methods(scope: Scope) -> Iterator[Part]:
    fit, period = scope.fit, scope.longest
    n_fitted = np.count_nonzero(fit["status"] == OK)
    if not n_fitted:
        return
    ways = ", ".join(f"{m} ({fit_words.METHODS[m]})" for m in METHODS if m not in SECOND_PASSES)
    yield (
        "The same blocks were fitted again with one choice changed, and the "
        f"{level_name(period, fit)} compared. The methods for gaps are {ways}. The methods "
        f"{' and '.join(SECOND_PASSES)} need the raw record, so they cannot be tried from a fit."
    )
    if n_fitted > len(scope.cells):
        sample = sample_of(fit)
        n = sample["status"].size
        which = f"{n:,} of the {n_fitted:,}" if n < n_fitted else f"all {n:,}"
        yield f"Over {which} fitted {cell_noun(fit)}s, each other level less the fit's own:"
        yield over_cells(alternatives(sample, period, with_interval=False), period)
    for parts, cell in cell_headings(scope, fitted_only=True):
        fits = alternatives(cell, period, with_interval=True)
        yield from (*parts, at_one_cell(fits, period))
        compare = {name: other for name, other in fits.items() if _differs(other, cell)}
        if compare and len(scope.cells) == 1:
            draw, caption = DatasetPlots(cell).return_level, "The fit, and those that differ."
            yield picture(caption, draw, compare=compare, label=next(iter(fits)), interval=None)


def _differs(other: xr.Dataset, cell: xr.Dataset) -> bool:
    moved = [abs(float(other[name] - cell[name])) for name in ("mu", "sigma")]
    return bool(other["status"] == OK) and max(moved) > 1e-4 * float(cell["sigma"])
