"""The page's account of the record, of what was left out, and of how the fit was made."""

import platform
from collections.abc import Iterator
from importlib.metadata import version

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from xevmiss._version import __version__
from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import NO_DATA, OK, STATUSES
from xevmiss.report.fit_call import call_of
from xevmiss.report.fit_words import cell_noun, units_of, with_units
from xevmiss.report.left_out import block_names, part_blocks, reasons
from xevmiss.report.page.markup import Marked, Part
from xevmiss.report.page.pictures import picture
from xevmiss.report.page.scope import Scope
from xevmiss.report.page.subjects import cell_headings, maps
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.summary_layout import Row, Section, rounded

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
