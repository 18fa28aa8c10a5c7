"""What was fitted, and to what: the rows at the head of a summary, a table or a page."""

from collections.abc import Iterator

import xarray as xr

from xevmiss.core.metadata import read_attribute
from xevmiss.model.formats import model_of
from xevmiss.report.fit_call import unusual_options
from xevmiss.report.fit_words import (
    cell_noun,
    climate_words,
    method_words,
    model_words,
    place,
    plain,
    units_of,
)
from xevmiss.report.left_out import left_out_words
from xevmiss.report.summary_layout import Row, rounded

# The options that no other row puts in words.
MENTIONED = (
    "season",
    "missing_values",
    "max_missing",
    "edges",
    "min_blocks",
    "min_periods",
    "peaks_per_year",
    "separation",
    "regions",
)


def facts(fit: xr.Dataset) -> Iterator[Row]:
    cells = fit["status"]
    if cells.ndim:
        shape = " x ".join(f"{size:,} {dim}" for dim, size in cells.sizes.items())
        count = f"{cells.size:,}" + (f" ({shape})" if cell_noun(fit) == "cell" else "")
        yield f"{cell_noun(fit).capitalize()}s", count
    if place(fit):
        yield "Place", place(fit)
    if units_of(fit):
        yield "Units", units_of(fit)
    yield "Model", model_words(fit)
    yield "Method", method_words(fit)
    yield "Blocks", _blocks(fit)
    yield from _observations(fit)
    for k, words in enumerate(left_out_words(fit)):
        yield "" if k else "Left out", words
    if "missing_fraction" in fit and cells.ndim == 0 and fit["missing_fraction"].notnull():
        yield "Missing", f"{float(fit['missing_fraction']):.1%} of the record"
    if options := list(_options(fit)):
        yield "Options", "; ".join(options)


def _observations(fit: xr.Dataset) -> Iterator[Row]:
    """Of a series: its threshold, its peaks, and how many blocks are known only by a bound."""
    if fit["status"].ndim or not fit.sizes.get("block"):
        return
    if "threshold" in fit:
        ends = [rounded(float(end), 6) for end in (fit["threshold"].min(), fit["threshold"].max())]
        yield "Threshold", f"{' to '.join(dict.fromkeys(ends))} {units_of(fit)}".strip()
    if "n_peaks" in fit and fit["n_peaks"] > 0:
        yield "Peaks", f"{int(fit['n_peaks']):,}"
    extremes, floor = fit["block_extreme"].where(fit["weight"] > 0), model_of(fit).floor
    if n_bounded := int((extremes.isnull() & (fit["weight"] > 0)).sum()):
        yield "Bounds", f"{n_bounded:,} of the blocks used are known only by their bounds"
    if floor is not None:
        yield "Floor", f"{floor:g}, reached in {int((extremes <= floor).sum()):,} blocks"


def trend_facts(fit: xr.Dataset) -> Iterator[Row]:
    if read_attribute(fit, "trend"):
        yield "Trend", f"{fit.attrs['trend']}, reported at {climate_words(fit)}"


def _options(fit: xr.Dataset) -> Iterator[str]:
    options = unusual_options(fit)
    yield from (f"{name} {plain(options[name])}" for name in MENTIONED if name in options)
    inferred = read_attribute(fit, "inferred_season")
    if inferred and inferred not in str(options.get("season")):
        yield f"the record holds only {inferred}"


def _blocks(fit: xr.Dataset) -> str:
    text = f"{fit.sizes.get('block', 1):,}"
    if "n_blocks" in fit and fit["n_blocks"].ndim == 0 and fit["n_blocks"].notnull():
        text = f"{int(fit['n_blocks']):,} used of {text}"
    if "year" in fit.coords and fit["year"].size:
        years = fit["year"].values
        if fit["status"].ndim == 0 and (fit["weight"] > 0).any():  # Its own, not its network's
            years = years[fit["weight"].values > 0]
        text += f", {years.min():.0f} to {years.max():.0f}"
    stored = {name: read_attribute(fit, name) for name in ("block", "step")}
    how = ", ".join(f"{name} {value}" for name, value in stored.items() if value)
    return f"{text} ({how})" if how else text
