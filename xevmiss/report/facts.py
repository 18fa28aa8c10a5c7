"""What was fitted, and to what: the rows at the head of a summary, a table or a page."""

from collections.abc import Hashable, Iterator
from itertools import compress

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import NO_DATA
from xevmiss.inference.points import Point, coordinate_meant, label_text, select
from xevmiss.model.specification import model_of
from xevmiss.report.layout import Row, rounded
from xevmiss.report.words import (
    cell_noun,
    climate_words,
    method_words,
    model_words,
    naming,
    place,
    plain,
    units_of,
    unusual_options,
)

# MERGED: What was fitted, and to what: the rows at the head of a summary, a table or a page.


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


# MERGED: Which blocks a fit left out, and why.


PART_BLOCK = "the record starts or ends within it"
TELLING = ("weight", "in_record", "n_observed")  # The variables that tell why
MOST_NAMED = 12


def reasons(fit: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    """For each reason, the blocks that it left out. A block outside the record has none."""
    is_unused, is_inside = ~(fit["weight"] > 0), fit["in_record"] == 1
    has_values = fit["n_observed"] > 0
    few = "too few values" + (" in the season of its extremes" * (fit.attrs["method"] == "events"))
    return {
        PART_BLOCK: is_unused & ~is_inside & has_values,
        "no values": is_unused & is_inside & ~has_values,
        few: is_unused & is_inside & has_values,
    }


def block_names(fit: xr.Dataset) -> list[str]:
    """Years, where they tell the blocks apart."""
    is_yearly = "year" in fit.coords and read_attribute(fit, "blocks_per_year") == 1
    name = "year" if is_yearly else "block_label" if "block_label" in fit.coords else "block"
    return [label_text(label) for label in fit[name].values]


def part_blocks(fit: xr.Dataset) -> list[str]:
    """Those that the time axis only partly covers. They are in no cell's table."""
    names = read_attribute(fit, "part_blocks")
    return str(names).split(", ") if names else []


def left_out_words(fit: xr.Dataset) -> Iterator[str]:
    """Each reason with its blocks. Of several cells, only the part blocks."""
    named: dict[Hashable, list[str]] = {PART_BLOCK: part_blocks(fit)}
    cells = fit["status"].dims
    if set(TELLING) <= set(fit) and fit["weight"].size <= CHUNK_VALUES:
        found = reasons(fit)
        if cells:
            reason: Hashable = f"{PART_BLOCK}, in one or more {cell_noun(fit)}s"
            found = {reason: found[PART_BLOCK].any(cells)}
        for reason, is_left_out in found.items():
            named[reason] = [
                *named.get(reason, []),
                *compress(block_names(fit), is_left_out.values),
            ]
    for reason, names in named.items():
        if names := sorted(set(names), key=lambda name: (len(name), name)):
            more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
            yield f"{', '.join(names[:MOST_NAMED])}{more} ({reason})"


# MERGED: The part of a fit that a table or a page is about.


CHUNK_VALUES = 4_000_000


def chosen(fit: xr.Dataset, point: Point) -> xr.Dataset:
    """The fit at the points, with the whole of any dimension that they leave open."""
    dims = list(fit["status"].dims)
    if not fit["status"].size:
        raise ValueError("This fit has no cells. Check the selection that it was cut by.")
    # A cell that has only a position keeps it when it is picked out.
    fit = fit.assign_coords(
        {n: np.arange(fit.sizes[n]) for n in naming(fit) if n not in fit.coords}
    )
    names = {coordinate_meant(fit, keyword, dims): value for keyword, value in point.items()}
    settled = [dim for dim in dims if any(dim in fit[name].dims for name in names)]
    return select(fit, point, settled) if point else fit


def in_chunks(fit: xr.Dataset) -> xr.Dataset:
    """So that a large grid's blocks are never all in memory."""
    if fit["weight"].chunks or fit["weight"].size <= CHUNK_VALUES:
        return fit
    dim, size = max(fit["status"].sizes.items(), key=lambda item: item[1])
    chunks = {dim: max(size * CHUNK_VALUES // fit["weight"].size, 1)}
    along = {n: v for n, v in fit.data_vars.variables.items() if dim in v.dims}
    return fit.assign({name: variable.chunk(chunks) for name, variable in along.items()})


def with_whole_flags(fit: xr.Dataset) -> xr.Dataset:
    """`fit.where(...)` leaves NaN in the flags of the cells that it masks."""
    status, cautions = fit.variables["status"].fillna(NO_DATA), fit.variables["cautions"].fillna(0)
    return fit.assign(status=status.astype(np.int8), cautions=cautions.astype(np.int32))


def years_used(fit: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Each cell's first and last year in use, if its blocks have years."""
    if "first_year" in fit.data_vars:  # A page finds them once.
        return {name: fit.variables[name] for name in ("first_year", "last_year")}
    if "year" not in fit.coords or not fit["year"].size:
        return {}
    years, is_used = fit.variables["year"].astype(np.float32), fit.variables["weight"] > 0
    years = years.set_dims(is_used.sizes)
    first = years.where(is_used, np.inf).min("block")
    last = years.where(is_used, -np.inf).max("block")
    return {"first_year": first.where(first <= last), "last_year": last.where(first <= last)}
