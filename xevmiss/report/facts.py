"""What was fitted, and to what.

A summary, a table and a page all begin with the same facts: the model, the blocks that it used,
those that it left out, and any unusual options. This file reads them from a fit. It also picks the
part of a fit that a report is about, without loading all of a large grid's blocks.
"""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import BOUNDS, duration_label, is_ungauged, read_attribute, window_hours
from xevmiss.core.flags import NO_DATA, CautionBits
from xevmiss.core.options import declared_options
from xevmiss.inference.points import Point, resolve_coordinate, select
from xevmiss.io.periods import READ_AS
from xevmiss.model.specification import model_of
from xevmiss.pipeline import saved_options
from xevmiss.report import ungauged, words
from xevmiss.report.excluded import excluded_fact
from xevmiss.report.layout import Row, format_significant
from xevmiss.time.steps import parse_span

# A variable of the block table is read whole only if it has no more values than this.
CHUNK_VALUES = 4_000_000
# The row "Options" lists these, since no other row puts them in words.
LISTED_OPTIONS = (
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
REASON_VARIABLES = ("weight", "in_record", "n_observed")  # They tell why a block was left out.
PART_BLOCK_REASON = "the record starts or ends within it"
MOST_BLOCKS_NAMED = 12
MOST_CELLS_NAMED = 5


# The rows at the head of a report


def fact_rows(fit: xr.Dataset, *, names_left_out: bool = True) -> Iterator[Row]:
    """Rows of a label and its words."""
    status, noun = fit["status"], words.cell_noun(fit)
    if files := words.file_words(fit):
        yield "Input", files
    if status.ndim:
        count = f"{status.size:,}"
        if noun == "cell":
            count += f" ({' x '.join(f'{size:,} {dim}' for dim, size in status.sizes.items())})"
        elif noun == "duration":
            count = ", ".join(map(str, words.coordinate_labels(fit, "window").values))
        yield f"{noun.capitalize()}s", count
    if place := words.place_words(fit):
        yield "Place", place
    if units := words.units_of(fit):
        yield "Units", units
    if read_as := read_attribute(fit, READ_AS):
        yield "Values", str(read_as)
    yield "Model", words.model_words(fit)
    if is_ungauged(fit):
        yield from ungauged.source_rows(fit)
        return
    if counts_steps(fit):
        yield "Method", words.method_words(fit)
    record = shortest_window(fit) if status.dims == ("window",) and "weight" in fit else fit
    yield f"{words.block_noun(fit).capitalize()}s", _block_words(record)
    if status.ndim == 0 and fit.sizes.get("block"):
        yield from _observation_rows(fit)
    if names_left_out:
        for k, text in enumerate(_left_out_words(record)):
            yield "" if k else "Left out", text
    yield from excluded_fact(fit)
    if "missing_fraction" in fit and status.dims in ((), ("window",)) and counts_steps(fit):
        series = shortest_window(fit)
        if series["missing_fraction"].notnull():
            yield "Missing", missing_words(series, float(series["missing_fraction"]))
    if options := _option_words(fit):
        yield "Options", options


def counts_steps(fit: xr.Dataset) -> bool:
    """Whether the fit knows how complete its blocks are. Maxima that came alone count as 1 of 1."""
    if read_attribute(fit, "step") is not None or "n_possible" not in fit:
        return "block" in fit.attrs
    possible = fit.variables["n_possible"]
    return possible.chunks is not None or bool((possible > 1).any())


def shortest_window(fit: xr.Dataset) -> xr.Dataset:
    """The fit at that window. Its gaps are nearest to the record's own, as a window widens them."""
    if "window" not in fit.dims:
        return fit
    return fit.isel(window=int(np.argmin(fit["window"].values)))


def missing_words(fit: xr.Dataset, share: float) -> str:
    """Such as "3.0% of the record", for a fit to one window."""
    text = "under 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"
    hours, step = window_hours(fit), read_attribute(fit, "step")
    statistic = read_attribute(fit, "statistic")
    if hours is None:
        n_steps = int(fit["window"]) if "window" in fit.coords else read_attribute(fit, "window")
        length, is_one_step = f"{n_steps}-step", n_steps in (1, None)
    else:
        length = re.sub(r" (day|month)s?$", r"-\1", duration_label(float(hours)))
        is_one_step = math.isclose(float(hours), parse_span("step", step, "").hours)
    if is_one_step or statistic is None:
        return f"{text} of the record"
    return f"{text} of the {length} {statistic}s (each gap in the record reaches into several)"


def trend_rows(fit: xr.Dataset) -> Iterator[Row]:
    if read_attribute(fit, "trend"):
        yield "Trend", f"{fit.attrs['trend']}, reported at {words.climate_words(fit)}"


def preset_rows(fit: xr.Dataset) -> Iterator[Row]:
    """What a preset chose, and why. A river's low outliers are counted here too."""
    if preset := read_attribute(fit, "preset"):
        yield "Preset", f"{preset}, which chose:"
        yield from (("", line) for line in str(fit.attrs.get("preset_choices", "")).splitlines())
    if "low_outlier_threshold" not in fit or not (
        n_cells := int(fit["low_outlier_threshold"].count())
    ):
        return
    if fit["status"].ndim:
        yield "Low outliers", f"in {n_cells:,} of {fit['status'].size:,} {words.cell_noun(fit)}s"
    else:
        n_low = int(
            ((fit["block_extreme"] <= fit["low_outlier_threshold"]) & (fit["weight"] > 0)).sum()
        )
        threshold = format_significant(float(fit["low_outlier_threshold"]), 3)
        yield "Low outliers", f"{n_low:,} {words.block_noun(fit)}s count only as below {threshold}"


def _block_words(fit: xr.Dataset) -> str:
    """Such as "58 used of 60, 1961 to 2020 (years from October), of daily values"."""
    text = f"{fit.sizes.get('block', 1):,}"
    if "n_blocks" in fit and fit["n_blocks"].ndim == 0 and fit["n_blocks"].notnull():
        text = f"{int(fit['n_blocks']):,} used of {text}"
    if "year" in fit.coords and fit["year"].size:
        years = fit["year"].values
        # A station that was picked from a network has the blocks of all the others too.
        if fit["status"].ndim == 0 and (fit["weight"] > 0).any():
            years = years[fit["weight"].values > 0]
        span = f"{years.min():.0f} to {years.max():.0f}"
        is_plain = fit["status"].ndim and len(years) == np.ptp(years) + 1
        text = span if is_plain else f"{text}, {span}"
    text += words.block_adjective(fit)[1]
    if isinstance(length := read_attribute(fit, "block"), int):
        text += f" (blocks of {length:,} steps)"
    steps, _ = words.step_words(fit)
    return f"{text}, of {steps} values" if steps and counts_steps(fit) else text


def _observation_rows(cell: xr.Dataset) -> Iterator[Row]:
    """One series' threshold, peaks, bounds and floor, if it has them."""
    if "threshold" in cell:
        ends = [cell["threshold"].min(), cell["threshold"].max()]
        texts = dict.fromkeys(format_significant(float(end), 6) for end in ends)
        yield "Threshold", f"{' to '.join(texts)} {words.units_of(cell)}".strip()
    if "n_peaks" in cell and cell["n_peaks"] > 0:
        yield "Peaks", f"{int(cell['n_peaks']):,}"
    is_used = cell["weight"] > 0
    extremes = cell["block_extreme"].where(is_used)
    if (extremes.isnull() & is_used).any():
        lower, upper = (cell.get(name, np.nan * extremes).notnull() for name in BOUNDS)
        kinds = {
            "measured": extremes.notnull(),
            "known within a range": extremes.isnull() & lower & upper,
            "known to be above a level": extremes.isnull() & lower & ~upper,
            "known to be below a level": extremes.isnull() & upper & ~lower,
        }
        counts = {kind: int((is_kind & is_used).sum()) for kind, is_kind in kinds.items()}
        plural = words.extreme_words(cell).plural.capitalize()
        yield plural, ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n)
    if (floor := model_of(cell).floor) is not None:
        n_reached = int((extremes <= floor).sum())
        yield "Floor", f"{floor:g}, reached in {n_reached:,} {words.block_noun(cell)}s"


def _option_words(fit: xr.Dataset) -> str:
    options = _unusual_options(fit)
    phrases = [f"{n} {words.option_text(options[n])}" for n in LISTED_OPTIONS if n in options]
    inferred = read_attribute(fit, "inferred_season")
    if inferred and inferred not in str(options.get("season")):
        phrases.append(f"the record holds only {inferred}")
    return "; ".join(phrases)


def _unusual_options(fit: xr.Dataset) -> dict[str, Any]:
    """The options that the fit saved with a value other than their default."""
    block_options = {
        field.name: read_attribute(fit, field.name)
        for field in declared_options(BlockOptions)
        if read_attribute(fit, field.name) not in (None, field.default)
    }
    return block_options | saved_options(fit)


# Which blocks were used, and why the others were not


def left_out_by_reason(fit: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each reason, the blocks that it left out. A block outside the record needs no reason."""
    is_unused = ~(fit["weight"] > 0)
    is_inside = fit["in_record"] == 1
    has_values = fit["n_observed"] > 0
    too_few = "too few values"
    if fit.attrs["method"] == "events":
        too_few += " in the season of its extremes"
    return {
        PART_BLOCK_REASON: is_unused & ~is_inside & has_values,
        "no values": is_unused & is_inside & ~has_values,
        too_few: is_unused & is_inside & has_values,
    }


def part_blocks(fit: xr.Dataset) -> list[str]:
    """The names of the blocks that the time axis only partly covers. No cell's table has them."""
    names = read_attribute(fit, "part_blocks")
    return str(names).split(", ") if names else []


def has_yearly_blocks(fit: xr.Dataset) -> bool:
    return "year" in fit.coords and read_attribute(fit, "blocks_per_year") == 1


def _left_out_words(fit: xr.Dataset) -> Iterator[str]:
    """A line for each reason, with its blocks. With several cells, empty blocks are not named."""
    names_by_reason = {PART_BLOCK_REASON: part_blocks(fit)}
    by_cell = []
    if set(REASON_VARIABLES) <= set(fit) and fit["weight"].size <= CHUNK_VALUES:
        left_out = left_out_by_reason(fit)
        every_name = words.block_names(fit, as_years=has_yearly_blocks(fit))
        if cell_dims := fit["status"].dims:
            *_, (reason, is_sparse) = left_out.items()
            if is_sparse.any():
                by_cell.append(f"{_blocks_by_cell(fit, is_sparse, every_name)} ({reason})")
            reason = f"{PART_BLOCK_REASON}, in one or more {words.cell_noun(fit)}s"
            left_out = {reason: left_out[PART_BLOCK_REASON].any(cell_dims)}
        for reason, is_left_out in left_out.items():
            names_by_reason.setdefault(reason, []).extend(compress(every_name, is_left_out.values))
    for reason, names in names_by_reason.items():
        if names:
            yield f"{_list_blocks(names)} ({reason})"
    yield from by_cell


def _list_blocks(names: Iterable[str]) -> str:
    names = sorted(set(names), key=lambda name: (len(name), name))  # So 9 goes before 10.
    n_more = len(names) - MOST_BLOCKS_NAMED
    return ", ".join(names[:MOST_BLOCKS_NAMED]) + (f" and {n_more:,} more" if n_more > 0 else "")


def _blocks_by_cell(fit: xr.Dataset, is_listed: xr.DataArray, names: list[str]) -> str:
    """Such as "station 7: 1962, 1990; station 12: 1975", for the cells with the most blocks."""
    rows = is_listed.transpose(*fit["status"].dims, "block").values.reshape(-1, len(names))
    counts = rows.sum(axis=1)
    cells = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    named, others = cells[:MOST_CELLS_NAMED], cells[MOST_CELLS_NAMED:]
    texts = [f"{cell_name(fit, k)}: {_list_blocks(compress(names, rows[k]))}" for k in named]
    if len(others):
        noun = words.cell_noun(fit)
        texts.append(f"{counts[others].sum():,} more in {len(others):,} other {noun}s")
    return "; ".join(texts)


def cell_name(fit: xr.Dataset, position: int) -> str:
    """Such as "station 162", for the cell at this position among the flattened cells."""
    status = fit["status"]
    index = dict(zip(status.dims, np.unravel_index(position, status.shape), strict=True))
    labels = number_unnamed_cells(fit[["status"]])
    return words.place_words(labels.isel(index), words.naming_coordinates(labels))


# The call that made a fit


def rebuild_call(fit: xr.Dataset) -> str:
    """Python code that makes the fit again. A bare name stands for an array that was given."""
    options = _unusual_options(fit)
    if str(options.get("season")).endswith("(inferred)"):
        del options["season"]
    options.pop("preset", None)  # Its choices are among the other options.
    if "members" in options:
        options["members"] = options["members"].split()
    if "window" in fit.coords and fit["window"].dtype.kind == "m":
        offsets = [to_offset(pd.Timedelta(w)).freqstr for w in fit["window"].values.ravel()]
        options["window"] = [text if text[0].isdigit() else f"1{text}" for text in offsets]

    call = "record.evmiss.fit"
    if read_attribute(fit, "block") is None:
        call = "table.evmiss.fit"  # The extremes were given.
        options = {name: value for name, value in options.items() if name not in ("dim", "extreme")}
    code = {name: _option_code(name, value) for name, value in options.items()}
    code |= _covariate_code(fit)
    arguments = "".join(f"    {name}={text},\n" for name, text in code.items())
    call = f"{call}(\n{arguments})" if arguments else f"{call}()"
    if is_ungauged(fit):
        using = read_attribute(fit, "using")
        call += f".evmiss.interpolate(places, using={using and using.split(', ')!r})"
    return call


def _option_code(name: str, value: object) -> str:
    if name == "exclude":
        return "fit.evmiss.exclusions()"
    if value in ("field", "labels"):  # A fit saves one of these words in place of an array.
        return name
    return repr(list(value) if isinstance(value, tuple) and not name.endswith("_prior") else value)


def _covariate_code(fit: xr.Dataset) -> dict[str, str]:
    covariates, values = [], []
    for name in model_of(fit).covariates:
        at = fit[f"at_{name}"]
        covariates.append(repr(name) if name == "year" else f"{{{name!r}: {name}}}")
        values.append(f"{name!r}: {at.name if at.ndim else repr(float(at))}")
    if not covariates:
        return {}
    return {"covariates": f"[{', '.join(covariates)}]", "at": f"{{{', '.join(values)}}}"}


# The part of a fit that a report is about


def select_points(fit: xr.Dataset, point: Point) -> xr.Dataset:
    """The fit at the points, with the whole of any dimension that they leave open."""
    if not fit["status"].size:
        raise ValueError("This fit has no cells. Check the selection that it was cut by.")
    fit = number_unnamed_cells(fit)
    if not point:
        return fit
    dims = list(fit["status"].dims)
    names = [resolve_coordinate(fit, keyword, dims) for keyword in point]
    settled = [dim for dim in dims if any(dim in fit[name].dims for name in names)]
    return select(fit, point, settled)


def number_unnamed_cells(fit: xr.Dataset) -> xr.Dataset:
    """Label cells that have no coordinate by their positions, which a selection would lose."""
    unnamed = [name for name in words.naming_coordinates(fit) if name not in fit.coords]
    return fit.assign_coords({dim: np.arange(fit.sizes[dim]) for dim in unnamed})


def chunk_if_large(fit: xr.Dataset) -> xr.Dataset:
    """A large fit in the chunks of its file, or else in chunks along its longest dimension."""
    weight, sizes = fit["weight"], fit["status"].sizes
    if weight.chunks or weight.size <= CHUNK_VALUES:
        return fit
    stored = weight.encoding.get("preferred_chunks") or {}
    chunks = {dim: int(np.max(stored.get(dim, size))) for dim, size in sizes.items()}
    n_values = math.prod(chunks.values()) * fit.sizes["block"]
    if not CHUNK_VALUES // 16 <= n_values <= CHUNK_VALUES:
        dim, size = max(sizes.items(), key=lambda item: item[1])
        chunks = {dim: max(size * CHUNK_VALUES // weight.size, 1)}
    along = {n: v for n, v in fit.data_vars.variables.items() if chunks.keys() & set(v.dims)}
    return fit.assign(
        {n: v.chunk({d: chunks.get(d, -1) for d in v.dims}) for n, v in along.items()}
    )


def restore_integer_flags(fit: xr.Dataset) -> xr.Dataset:
    """`fit.where(...)` leaves NaN in the flags of the cells that it masks. Those have no data."""
    return fit.assign(
        status=fit.variables["status"].fillna(NO_DATA).astype(np.int8),
        cautions=fit.variables["cautions"].fillna(0).astype(CautionBits),
    )
