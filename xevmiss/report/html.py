"""One self-contained HTML page about a fit.

Each chapter is a function that yields the parts of its text in order. Most chapters speak first of
the whole fit, with maps, and then of each cell that is shown in detail. scope.py finds the numbers,
and markup.py turns the parts into HTML.
"""

import os
import platform
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xevmiss._version import __version__
from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import NO_DATA, OK, STATUSES
from xevmiss.core.notes import WARNINGS, saved_warnings
from xevmiss.inference.options import usual_interval
from xevmiss.inference.points import Point
from xevmiss.inference.significance import goodness_of_fit
from xevmiss.io.save import check_output, replacing
from xevmiss.model.options import METHODS
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.excluded import MOST_ROWS_ON_PAGE, excluded_section
from xevmiss.report.facts import has_yearly_blocks, left_out_by_reason, part_blocks, rebuild_call
from xevmiss.report.layout import Row, Section, format_significant
from xevmiss.report.markup import PagePart, TextElement, alert, draw_image, heading, render_page
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.canvas import BLUE
from xevmiss.report.plot.geometry import map_dims
from xevmiss.report.scope import (
    PageScope,
    compare_at_cell,
    compare_over_cells,
    fit_alternatives,
    load_scope,
    sample_fitted_cells,
)
from xevmiss.report.summary import (
    fact_section,
    flag_section,
    has_levels,
    parameter_section,
    range_section,
)
from xevmiss.report.tables import by_place_section, table_of_levels, table_section

SUFFIXES = (".html", ".htm")
MOST_PLACES_LISTED = 1000
MOST_PERIODS_LISTED = 5
MOST_INCOMPLETE_LISTED = 10
MOST_LEFT_OUT_LISTED = 25
MOST_SLOPES_MAPPED = 2
MOST_HISTORY_CHARACTERS = 2000
N_TEST_REFITS = 500  # For the p-value of the test of fit
PACKAGES = ("numpy", "scipy", "xarray", "dask", "numba", "matplotlib")


def write_report(fit: xr.Dataset, path: str | os.PathLike[str], point: Point) -> Path:
    """Write the page, in place of any earlier one."""
    target = Path(path).expanduser()
    check_output(target, SUFFIXES, overwrite=True)
    scope = load_scope(fit, point)
    chapters = {
        "Return levels": list(_level_chapter(scope)),
        "Cautions": list(_caution_chapter(scope)),
        "The record and its gaps": list(_gap_chapter(scope)),
        "What was left out": list(_left_out_chapter(scope)),
        "Diagnostics": list(_diagnostic_chapter(scope)),
        "How much the method matters": list(_method_chapter(scope)),
        "How this was made": list(_provenance_chapter(scope)),
        "All the levels": list(_appendix(scope)),
    }
    chapters = {name: parts for name, parts in chapters.items() if parts}
    page = render_page(str(fit.attrs.get("title", "GEV fit")), _head(scope), chapters)
    with replacing(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return target


def _head(scope: PageScope) -> Iterator[PagePart]:
    """What was fitted, and anything that must be known before the levels are read."""
    fit = scope.fit
    yield fact_section(fit)
    status = fit["status"].values
    if not (status == OK).any():
        yield alert("There is no fit. The reason and its remedy are under Cautions.")
    elif n_failed := np.count_nonzero((status != OK) & (status != NO_DATA)):
        yield alert(f"No fit was found in {n_failed:,} of {status.size:,} {words.cell_noun(fit)}s.")
    if cautions := words.caution_names(np.bitwise_or.reduce(fit["cautions"].values, axis=None)):
        yield alert(f"Read the cautions before using these levels: {', '.join(cautions)}.")
    elif saved_warnings(fit):
        yield alert("Read the warnings under Cautions before using these levels.")
    if scope.is_example:
        yield (
            f"One place is shown in detail, as an example: {words.place_words(scope.detail)}. It "
            "has one of the longer records, and a level near their median. To see another, choose "
            "a point."
        )
    if len(scope.cells) < scope.detail["status"].size:
        yield f"The checks are shown for {len(scope.cells)} windows. Choose others as points."


def _cell_heading(scope: PageScope, cell: xr.Dataset) -> Iterator[PagePart]:
    """A page about one series needs no such headings."""
    if not scope.is_series:
        yield heading(f"At {words.place_words(cell)}")


def _map(scope: PageScope, name: str, caption: str) -> Iterator[PagePart]:
    """A map of a variable, if the fit has it and its cells have positions."""
    fit = scope.fit
    try:
        mapped_dims = map_dims(fit["status"])
    except ValueError:
        return
    if name not in fit or "window" in mapped_dims or not fit[name].notnull().any():
        return
    # Along any other dimension, such as models, the map follows the last cell in detail.
    keywords: dict[str, Any] = {
        str(coordinate): scope.cells[-1][coordinate].values[()]
        for dim, coordinate in zip(
            words.cell_sizes(fit), words.naming_coordinates(fit), strict=True
        )
        if dim not in mapped_dims
    }
    if name != "return_level":
        keywords |= {"marks": False, "robust": True}
    yield draw_image(caption, DatasetPlots(fit).map, name, **keywords)


# Return levels


def _level_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, detail = scope.fit, scope.detail
    if not has_levels(fit):
        return
    yield _level_meaning(fit, scope.longest_period)
    if not scope.is_series and fit["status"].dims != ("window",):
        level = words.level_name(scope.longest_period, fit)
        yield range_section(fit)
        yield from _map(scope, "return_level", f"The {level}.")
        yield from _map(scope, "predictive_level", f"The predictive {level}.")
        yield from _map(scope, "return_level_se", "The standard error of that level.")
        if len(scope.cells) == 1:
            yield from _cell_heading(scope, scope.cells[0])
        else:
            yield heading(f"At {words.place_words(detail)}" if scope.is_example else "In detail")
    yield table_section(detail, table_of_levels(detail, detail))

    if "window" in detail["status"].dims:  # Each window's own curve is among the diagnostics.
        sizes = {dim: n for dim, n in detail["status"].sizes.items() if dim != "window"}
        for index in np.ndindex(*sizes.values()):
            station = detail.isel(dict(zip(sizes, index, strict=True)))
            caption = "The levels against the length of the window."
            yield draw_image(caption, DatasetPlots(station).idf)
        return
    for cell in scope.fitted_cells:
        if len(scope.cells) > 1:  # A lone cell has had its heading.
            yield from _cell_heading(scope, cell)
        yield draw_image(
            "The fitted return levels, and the record's extremes adjusted for their gaps.",
            DatasetPlots(cell).return_level,
            interval=read_attribute(fit, "interval") or usual_interval(fit),
        )


def _level_meaning(fit: xr.Dataset, period: float) -> str:
    text = (
        f"By the fitted model, the chance that a {words.period_unit(fit)}'s extreme "
        f"{words.extreme_words(fit).passes} the {words.level_name(period, fit)} is "
        f"{100 / period:.3g}%."
    )
    if read_attribute(fit, "interval"):
        return f"{text} Lower and upper are the ends of the {words.interval_words(fit)}."
    return f"{text} This fit was made with no intervals."


def _appendix(scope: PageScope) -> Iterator[PagePart]:
    """The levels of every place, unless all are shown in detail."""
    fit = scope.fit
    if fit["status"].size == scope.detail["status"].size or not has_levels(fit):
        return
    if fit["status"].size > MOST_PLACES_LISTED:
        yield f"These {words.cell_noun(fit)}s are too many to list. Save them with xevmiss levels."
        return
    text = words.with_units("Return levels", words.units_of(fit))
    if read_attribute(fit, "interval"):
        text += f", and the {words.interval_words(fit)} of the last"
    yield f"{text}."
    longest = fit.sortby("return_period").isel(return_period=slice(-MOST_PERIODS_LISTED, None))
    yield by_place_section(longest, table_of_levels(longest, longest))


# The record, its gaps, and the blocks that were left out


def _gap_chapter(scope: PageScope) -> Iterator[PagePart]:
    observed = scope.block_totals["all_observed"].values
    possible = scope.block_totals["all_possible"].values
    if possible.sum() == observed.sum() > 0:
        yield "No gaps are known within the record's blocks."
    elif possible.sum():
        yield (
            f"Of the steps in the record's blocks, {1 - observed.sum() / possible.sum():.1%} are "
            "missing. A fit holds each block's extreme and count, so the gaps are shown by block. "
            "To see where they fall within the blocks, call plot.gaps on the raw record."
        )
    if not scope.is_series and (observed < possible).any():
        noun = words.cell_noun(scope.fit)
        caption = f"The share that is missing, over all {noun}s with a record then."
        yield draw_image(caption, _plot_missing_share, scope.fit, observed, possible)
        yield from _map(scope, "missing_fraction", "The fraction of each record that is missing.")
    if not scope.is_series and np.ptp(scope.fit["n_blocks"].values):
        yield from _map(scope, "n_blocks", "The number of blocks used.")
    for cell in scope.cells:
        if cell["status"] != NO_DATA:
            yield from _cell_heading(scope, cell)
            caption = "Each block's extreme, and how much of it was observed."
            yield draw_image(caption, DatasetPlots(cell).blocks)
            if "window" not in scope.detail.dims:
                yield from _incomplete_blocks(cell)


def _plot_missing_share(fit: xr.Dataset, observed: np.ndarray, possible: np.ndarray) -> Axes:
    has_years = "year" in fit.coords
    x = fit["year"].values if has_years else np.arange(fit.sizes["block"])
    totals = pd.DataFrame({"observed": observed, "possible": possible}).groupby(x).sum()
    _, ax = plt.subplots(figsize=(8, 2.6), layout="constrained")
    ax.bar(totals.index, 100 * (1 - totals["observed"] / totals["possible"]), color=BLUE)
    ax.set(xlabel="year" if has_years else "block", ylabel="missing [%]")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _incomplete_blocks(cell: xr.Dataset) -> Iterator[PagePart]:
    share = (cell["n_observed"] / cell["n_possible"]).values
    incomplete = np.flatnonzero((cell["weight"].values > 0) & (share < 1))
    if not len(incomplete):
        return
    listed = incomplete[np.argsort(share[incomplete], kind="stable")[:MOST_INCOMPLETE_LISTED]]
    text = f"Gaps touch {len(incomplete):,} of the {int(cell['n_blocks']):,} blocks used"
    if len(listed) < len(incomplete):
        text += f", and these {len(listed)} lack the most"
    yield f"{text}."
    exposures = {k: f"{cell['exposure'].values[k]:.3f}" for k in listed}
    notes = ["The exposure is the share of a complete block that each counts for."]
    yield _block_section(cell, "exposure", exposures, notes)


def _left_out_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, noun = scope.fit, words.cell_noun(scope.fit)
    if (excluded := excluded_section(fit, MOST_ROWS_ON_PAGE)).notes:
        yield excluded
    names = part_blocks(fit)
    saves_part_blocks = "part_blocks" in fit.attrs  # An older fit may not.
    if names:
        yield (
            f"Left out, as the record covers only part of each: {', '.join(names)}. "
            "To use them, with the rest counted as missing, fit with edges='keep'."
        )
    elif not saves_part_blocks and read_attribute(fit, "edges") == "drop":
        yield "Any part block at an end of the time axis was left out. This fit does not name them."

    counts = scope.block_totals["all_left_out"].sum("block").to_series()
    if not counts.any():
        may_lack_ends = names or (not saves_part_blocks and "edges" in fit.attrs)
        yield "No other block was left out." if may_lack_ends else "No block was left out."
    elif not scope.is_series:
        rows = [[str(reason), f"{count:,}"] for reason, count in counts.items() if count]
        yield Section(["Reason", f"blocks, over all {noun}s"], rows)

    failures = [
        [f"{name}: {flag.meaning}", f"{count:,}"]
        for name, flag in STATUSES.items()
        if flag.code != OK and (count := np.count_nonzero(fit["status"] == flag.code))
    ]
    if failures and not scope.is_series:
        yield Section(["With no fit", f"{noun}s"], failures)
    for cell in scope.cells:
        yield from _left_out_blocks(scope, cell)


def _left_out_blocks(scope: PageScope, cell: xr.Dataset) -> Iterator[PagePart]:
    reasons = {
        int(k): reason
        for reason, is_left_out in left_out_by_reason(cell).items()
        for k in np.flatnonzero(is_left_out)
    }
    if not reasons:
        return
    # Blocks with values have priority, since they could have changed the fit.
    is_empty = cell["n_observed"].values == 0
    listed = sorted(reasons, key=lambda k: (is_empty[k], k))[:MOST_LEFT_OUT_LISTED]
    n_more = len(reasons) - len(listed)
    notes = [f"{n_more:,} more blocks are not listed."] if n_more else []
    yield from _cell_heading(scope, cell)
    yield _block_section(cell, "reason", {k: reasons[k] for k in listed}, notes)


def _block_section(
    cell: xr.Dataset, title: str, texts: dict[int, str], notes: list[str]
) -> Section:
    """A row for each of some blocks. `texts` holds their last column, by the block's position."""
    names = words.block_names(cell, as_years=has_yearly_blocks(cell))
    observed, possible = (cell[name].fillna(0).values for name in ("n_observed", "n_possible"))
    rows: list[Row] = [
        [
            names[k],
            f"{observed[k]:,.0f} of {possible[k]:,.0f}",
            format_significant(float(cell["block_extreme"][k]), 5),
            texts[k],
        ]
        for k in sorted(texts)
    ]
    extreme = words.with_units(words.extreme_words(cell).singular, words.units_of(cell))
    return Section(["Block", "steps observed", extreme, title], rows, notes)


# Reasons for trust or doubt


def _caution_chapter(scope: PageScope) -> Iterator[PagePart]:
    yield flag_section(scope.fit)
    if scope.is_series:
        return
    for cell in scope.cells:
        if cell["status"] != OK or cell["cautions"]:
            yield from _cell_heading(scope, cell)
            yield flag_section(cell.assign_attrs({WARNINGS: ""}))  # Those were given above.


def _diagnostic_chapter(scope: PageScope) -> Iterator[PagePart]:
    if not scope.is_series:
        caption = "The shape. Above 0 the tail is heavy, and below it is bounded."
        yield from _map(scope, "xi", caption)
        slopes = model_of(scope.fit).parameters[3:]
        for name in slopes[:MOST_SLOPES_MAPPED]:
            yield from _map(scope, name, f"The {scope.fit[name].attrs.get('long_name', name)}.")
        yield from _map(scope, "borrowed", "The share of the information on xi that is borrowed.")
    for cell in scope.fitted_cells:
        yield from _cell_heading(scope, cell)
        yield parameter_section(cell)
        yield from _test_of_fit(cell)
        yield draw_image(
            "If the model suits the record, the points follow the lines and lie within the bands.",
            DatasetPlots(cell).diagnostics,
        )


def _test_of_fit(cell: xr.Dataset) -> Iterator[str]:
    try:
        p_value = float(goodness_of_fit(cell, 0.05, N_TEST_REFITS, 0)["p_value"])
    except ValueError:  # Some models have no such test.
        return
    if np.isfinite(p_value):
        verdict = "is rejected" if p_value <= 0.05 else "is not rejected"
        yield f"By the Anderson-Darling test the model {verdict} at 5% (p = {p_value:.2g})."


def _method_chapter(scope: PageScope) -> Iterator[PagePart]:
    fit, period = scope.fit, scope.longest_period
    n_fitted = np.count_nonzero(fit["status"] == OK)
    if not n_fitted:
        return
    methods = ", ".join(words.method_words(m) for m in METHODS if m not in SECOND_PASSES)
    yield (
        "The same blocks were fitted again with one choice changed, and the "
        f"{words.level_name(period, fit)} compared. The methods for gaps are {methods}. The "
        f"methods {' and '.join(SECOND_PASSES)} need the raw record, so they cannot be tried from "
        "a fit."
    )
    if n_fitted > len(scope.cells):
        sample = sample_fitted_cells(fit)
        n_sampled = sample["status"].size
        count = (
            f"{n_sampled:,} of the {n_fitted:,}" if n_sampled < n_fitted else f"all {n_fitted:,}"
        )
        yield f"Over {count} fitted {words.cell_noun(fit)}s, each other level less the fit's own:"
        yield compare_over_cells(fit_alternatives(sample, period, with_interval=False), period)
    for cell in scope.fitted_cells:
        fits = fit_alternatives(cell, period, with_interval=True)
        yield from _cell_heading(scope, cell)
        yield compare_at_cell(fits, period)
        different = {name: other for name, other in fits.items() if _differs(other, cell)}
        if different and len(scope.cells) == 1:
            yield draw_image(
                "The fit, and those that differ.",
                DatasetPlots(cell).return_level,
                compare=different,
                label=next(iter(fits)),
                interval=None,
            )


def _differs(other: xr.Dataset, cell: xr.Dataset) -> bool:
    """Whether another fit was found, and is not the same one up to rounding."""
    distance = max(abs(float(other[name] - cell[name])) for name in ("mu", "sigma"))
    return bool(other["status"] == OK) and distance > 1e-4 * float(cell["sigma"])


def _provenance_chapter(scope: PageScope) -> Iterator[PagePart]:
    yield "This call is rebuilt from the options that the fit saved. The others had their defaults."
    yield TextElement("pre", rebuild_call(scope.fit))
    attrs = scope.fit.attrs
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    values = {
        "Source": attrs.get("source"),
        "History": attrs.get("history"),
        "Fitted by": f"xevmiss {attrs.get('xevmiss_version')}, format {attrs['xevmiss_format']}",
        "This page": f"xevmiss {__version__}, with Python {platform.python_version()}, {packages}",
    }
    texts = {name: "; ".join(str(value).splitlines()) for name, value in values.items() if value}
    yield Section(rows=[(name, text[-MOST_HISTORY_CHARACTERS:]) for name, text in texts.items()])
