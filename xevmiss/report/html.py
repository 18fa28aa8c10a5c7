"""One self-contained HTML page about a fit."""

import os
import platform
from collections.abc import Iterator
from contextlib import suppress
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
from xevmiss.core.flags import CAUTIONS, NO_DATA, OK, STATUSES
from xevmiss.inference.options import usual_interval
from xevmiss.inference.points import Point
from xevmiss.inference.significance import goodness_of_fit
from xevmiss.io.save import check_output, replacing
from xevmiss.model.methods import METHODS
from xevmiss.model.specification import model_of
from xevmiss.report import words
from xevmiss.report.facts import block_names, facts, part_blocks, reasons, trend_facts
from xevmiss.report.layout import Row, Section, rounded
from xevmiss.report.markup import Marked, Part, alert, document, heading, picture
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.geometry import map_dims
from xevmiss.report.scope import Scope, alternatives, at_one_cell, over_cells, sample_of, scope_of
from xevmiss.report.summary import flag_section, has_levels, parameter_section, ranges
from xevmiss.report.tables import by_place_section, table_of_levels, table_section
from xevmiss.report.words import (
    call_of,
    cell_noun,
    cell_sizes,
    interval_words,
    level_name,
    naming,
    period_unit,
    place,
    units_of,
    with_units,
)

# MERGED: The page's head and its return levels.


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


# MERGED: The page's account of the record, of what was left out, and of how the fit was made.


MOST_BLOCKS_LISTED = 25
MOST_CHARACTERS = 2000
PACKAGES = ("numpy", "scipy", "xarray", "dask", "numba", "matplotlib")


def gaps(scope: Scope) -> Iterator[Part]:
    observed, possible = (scope.by_block[f"all_{n}"].values for n in ("observed", "possible"))
    if possible.sum() == observed.sum() > 0:
        yield "No gaps are known within the record's blocks."
    elif possible.sum():
        yield (
            f"Of the steps in the record's blocks, {1 - observed.sum() / possible.sum():.1%} are "
            "missing. A fit holds each block's extreme and count, so the gaps are shown by block. "
            "To see where they fall within the blocks, call plot.gaps on the raw record."
        )
    if not scope.is_series and (observed < possible).any():
        caption = f"The share that is missing, over all {cell_noun(scope.fit)}s with a record then."
        yield picture(caption, _draw_missing, scope)
        yield from maps(scope, "missing_fraction", "The fraction of each record that is missing.")
    if not scope.is_series and np.ptp(scope.fit["n_blocks"].values):
        yield from maps(scope, "n_blocks", "The number of blocks used.")
    for parts, cell in cell_headings(scope):
        if cell["status"] != NO_DATA:
            yield from parts
            yield picture(
                "Each block's extreme, and how much of it was observed.", DatasetPlots(cell).blocks
            )
            yield from () if "window" in scope.place.dims else _incomplete(cell)


def _draw_missing(scope: Scope) -> Axes:
    fit, has_years = scope.fit, "year" in scope.fit.coords
    counts = {name: scope.by_block[f"all_{name}"].values for name in ("observed", "possible")}
    x = fit["year"].values if has_years else np.arange(fit.sizes["block"])
    totals = pd.DataFrame(counts).groupby(x).sum()
    ax = plt.subplots(figsize=(8, 2.6), layout="constrained")[1]
    ax.bar(totals.index, 100 * (1 - totals["observed"] / totals["possible"]), color="#0072B2")
    ax.set(xlabel="year" if has_years else "block", ylabel="missing [%]")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _incomplete(cell: xr.Dataset) -> Iterator[Part]:
    share = (cell["n_observed"] / cell["n_possible"]).values
    found = np.flatnonzero((cell["weight"].values > 0) & (share < 1))
    if len(found):
        least = np.sort(found[np.argsort(share[found], kind="stable")[:10]])
        which = f", and these {len(least)} lack the most" if len(least) < len(found) else ""
        yield f"Gaps touch {len(found):,} of the {int(cell['n_blocks']):,} blocks used{which}."
        notes = ["The exposure is the share of a complete block that each counts for."]
        yield _blocks_section(cell, least, "exposure", cell["exposure"].values, notes)


def left_out(scope: Scope) -> Iterator[Part]:
    fit, counts = scope.fit, scope.by_block["all_left_out"].sum("block").to_series()
    if parts_of_axis := part_blocks(fit):
        yield (
            f"Left out, as the record covers only part of each: {', '.join(parts_of_axis)}. "
            "To use them, with the rest counted as missing, fit with edges='keep'."
        )
    elif "part_blocks" not in fit.attrs and read_attribute(fit, "edges") == "drop":
        yield "Any part block at an end of the time axis was left out. This fit does not name them."
    if not counts.any():
        other = parts_of_axis or ("part_blocks" not in fit.attrs and "edges" in fit.attrs)
        yield f"No {'other ' if other else ''}block was left out."
    elif not scope.is_series:
        rows = [[str(reason), f"{count:,}"] for reason, count in counts.items() if count]
        yield Section(["Reason", f"blocks, over all {cell_noun(fit)}s"], rows)
    if not scope.is_series:
        failed = {n: np.count_nonzero(fit["status"] == f.code) for n, f in STATUSES.items()}
        rows = [
            [f"{name}: {STATUSES[name].meaning}", f"{count:,}"]
            for name, count in failed.items()
            if count and STATUSES[name].code != OK
        ]
        yield from [Section(["With no fit", f"{cell_noun(fit)}s"], rows)] if rows else []
    for parts, cell in cell_headings(scope):
        why = np.full(cell.sizes["block"], "", object)
        for reason, is_left_out in reasons(cell).items():
            why[is_left_out.values] = reason
        # Those with values come first: they are the ones that could have changed the fit.
        found = np.flatnonzero(why != "")
        order = np.argsort(cell["n_observed"].values[found] == 0, kind="stable")
        listed, n_more = np.sort(found[order[:MOST_BLOCKS_LISTED]]), len(found) - MOST_BLOCKS_LISTED
        if len(found):
            yield from parts
            notes = [f"{n_more:,} more blocks are not listed."] if n_more > 0 else []
            yield _blocks_section(cell, listed, "reason", why, notes)


def _blocks_section(
    cell: xr.Dataset, indices: np.ndarray, title: str, values: np.ndarray, notes: list[str]
) -> Section:
    names, extremes = block_names(cell), cell["block_extreme"]
    observed, possible = (cell[name].fillna(0).values for name in ("n_observed", "n_possible"))
    rows: list[Row] = [
        [
            names[k],
            f"{observed[k]:,.0f} of {possible[k]:,.0f}",
            rounded(float(extremes[k]), 5),
            values[k] if isinstance(values[k], str) else f"{values[k]:.3f}",
        ]
        for k in indices
    ]
    extreme = with_units(f"{extremes.attrs['extreme']}imum", units_of(cell))
    return Section(["Block", "steps observed", extreme, title], rows, notes)


def provenance(scope: Scope) -> Iterator[Part]:
    attrs = scope.fit.attrs
    yield "This call is rebuilt from the options that the fit saved. The others had their defaults."
    yield Marked("pre", call_of(scope.fit))
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    rows = {name.capitalize(): attrs.get(name) for name in ("source", "history")} | {
        "Fitted by": f"xevmiss {attrs.get('xevmiss_version')}, format {attrs['xevmiss_format']}",
        "This page": f"xevmiss {__version__}, with Python {platform.python_version()}, {packages}",
    }
    texts = {name: "; ".join(str(value).splitlines()) for name, value in rows.items() if value}
    yield Section(rows=[(name, text[-MOST_CHARACTERS:]) for name, text in texts.items()])


# MERGED: The page's reasons for trust or doubt: cautions, diagnostics, and other methods.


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
    ways = ", ".join(f"{m} ({words.METHODS[m]})" for m in METHODS if m not in SECOND_PASSES)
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


# MERGED: One self-contained HTML page about a fit.


SUFFIXES = (".html", ".htm")
CHAPTERS = {
    "Return levels": levels,
    "Cautions": cautions,
    "The record and its gaps": gaps,
    "What was left out": left_out,
    "Diagnostics": diagnostics,
    "How much the method matters": methods,
    "How this was made": provenance,
    "All the levels": every_place,
}


def report(fit: xr.Dataset, path: str | os.PathLike[str], point: Point) -> Path:
    """Write the page, in place of any earlier one."""
    target = Path(path).expanduser()
    check_output(target, SUFFIXES, overwrite=True)
    scope = scope_of(fit, point)
    chapters = {name: parts for name, write in CHAPTERS.items() if (parts := list(write(scope)))}
    page = document(str(fit.attrs.get("title", "GEV fit")), head(scope), chapters)
    with replacing(target) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return target


# MERGED: What a chapter goes through: maps of the whole fit, and then each cell shown in detail.


def maps(scope: Scope, name: str, caption: str) -> Iterator[Part]:
    """One map, if the fit has this variable and its cells have places."""
    fit = scope.fit
    try:
        spread = map_dims(fit["status"])
    except ValueError:
        return
    if name not in fit or "window" in spread or not fit[name].notnull().any():
        return
    # Along other dimensions, such as models, it is that of the last cell in detail.
    cell, names = scope.cells[-1], dict(zip(cell_sizes(fit), naming(fit), strict=True))
    point: dict[str, Any] = {
        str(n): cell[n].values[()] for d, n in names.items() if d not in spread
    }
    style: dict[str, Any] = {} if name == "return_level" else {"marks": False, "robust": True}
    yield picture(caption, DatasetPlots(fit).map, name, **point, **style)


def place_heading(scope: Scope) -> Iterator[Part]:
    if len(scope.cells) == 1:
        yield heading(f"At {place(scope.cells[0])}")
    else:
        yield heading(f"At {place(scope.place)}" if scope.is_example else "In detail")


def cell_headings(
    scope: Scope, *, fitted_only: bool = False, once: bool = False
) -> Iterator[tuple[list[Part], xr.Dataset]]:
    """Each cell in detail, after its heading. `once` is for a lone cell that has had its own."""
    cells = scope.cells
    for cell in cells:
        if cell["status"] == OK or not fitted_only:
            is_named = scope.is_series or (once and len(cells) == 1)
            yield [] if is_named else [heading(f"At {place(cell)}")], cell
