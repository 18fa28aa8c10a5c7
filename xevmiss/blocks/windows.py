"""Windows, such as 3-day totals: their length in steps, their units, and lists of them.

A window ends at each step, and belongs to the block of that step. It counts as observed only if it
has all its values, or `min_periods` of them. The sums themselves are taken in `series.py`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.options import BlockOptions, Statistic
from xevmiss.blocks.sampling import Sampling
from xevmiss.blocks.series import Recipe
from xevmiss.core.cf import duration_label, read_attribute, sign_of
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import CURVES_CROSS, CautionBits
from xevmiss.time.calendars import DAY, SECOND
from xevmiss.time.steps import Span, StepGrid

# The units of time that a rate may be per, by their patterns
TIME_UNITS = {
    "s|secs?|seconds?": Span(ticks=SECOND),
    "mins?|minutes?": Span(ticks=60 * SECOND),
    "h|hrs?|hours?": Span(ticks=3600 * SECOND),
    "d|days?": Span(ticks=DAY),
    "mon|months?": Span(months=1),
    "a|yr|years?": Span(months=12),
}
RATE_NAMES = r"\b([kMG]?W|watts?|cfs|cms|cumecs?|knots?|mph)\b"  # Rates that name no time
NO_WINDOW = (
    "statistic={!r} does nothing without window= or step=, so these are the extremes of single "
    "values. For daily totals or means, give step='D' too."
)
SHORT_SUMS = (
    "With min_periods=, a sum that lacks values is too low, and may be taken for a minimum. Give "
    "statistic='mean'."
)
CROSSING_TOLERANCE = 1e-6  # Levels that differ by a smaller fraction do not count as crossing.


# A window on the record's steps


@dataclass(frozen=True, eq=False)
class WindowRows:
    """The rows that are read for one window, with any stand-ins, and what is made of them."""

    recipe: Recipe
    row_step: np.ndarray
    order: np.ndarray | None
    fewest_steps: int  # The fewest steps with which a window counts


def window_lengths(options: BlockOptions, sampling: Sampling) -> list[int]:
    """The length of each window, in steps."""
    texts = options.window if isinstance(options.window, tuple) else (options.window,)
    lengths = [
        _length_in_steps(window, sampling.grid, text)
        for window, text in zip(options.windows, texts, strict=True)
    ]
    if len(set(lengths)) < len(lengths):
        raise ValueError(f"{options.as_given('window')} gives one length twice. Give each once.")
    if options.min_periods:
        most = sampling.n_values(_distinct(sampling.steps), max(lengths)).max()
        if options.min_periods > most:
            raise ValueError(
                f"min_periods={options.min_periods} is more than the {most} values of a complete "
                f"{'window' if max(lengths) > 1 else 'step'}. Leave it out to ask for all of them."
            )
    return lengths


def window_rows(options: BlockOptions, sampling: Sampling, length: int) -> WindowRows:
    """The rows and the recipe for a window of so many steps."""
    steps, order = sampling.steps, sampling.order
    sign = sign_of(options.extreme)
    codes = tuple(np.ravel(options.missing_values or ()).tolist())
    if length == 1 and not (options.step_span and options.statistic):
        return WindowRows(Recipe(sign, missing_values=codes), steps, order, 1)
    fewest = length
    stand_ins = np.empty(0, np.int64)
    if options.min_periods:
        per_step = max(sampling.n_values(steps[:1], 1)[0], 1)
        fewest = min(-(-options.min_periods // int(per_step)), length)
        steps, order, stand_ins = _add_stand_ins(steps, order, length - fewest)
    # Under `step=`, the number of values in a complete step can vary, as the days of months do.
    held = _distinct(steps) if options.step_span or sampling.cover else steps[:1]
    needed = sampling.n_values(held, length)
    if options.min_periods:
        needed = np.minimum(needed, options.min_periods)
    changes = np.flatnonzero(np.diff(needed, prepend=-1))
    n_needed, needed_from = np.maximum(needed[changes], 1), held[changes]
    recipe = Recipe(sign, length, options.statistic, codes, n_needed, needed_from, stand_ins)
    return WindowRows(recipe, steps, order, fewest)


def _length_in_steps(window: int | Span, grid: StepGrid | None, typed: object) -> int:
    if isinstance(window, int):
        return window
    assert grid is not None  # A duration makes the record need dates.
    step = grid.span
    count, rest = (
        divmod(window.months, step.months) if step.months else divmod(window.ticks, step.ticks)
    )
    if rest or not count:
        raise ValueError(
            f"window={typed!r} is no whole number of the record's steps, '{step}'. Give a "
            f"multiple of that, such as '{step.times(max(round(window.days / step.days), 1))}', "
            "or a number of steps."
        )
    return count


def _distinct(steps: np.ndarray) -> np.ndarray:
    return steps[np.append(True, np.diff(steps) > 0)]


def _add_stand_ins(
    steps: np.ndarray, order: np.ndarray | None, reach: int
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Add rows for the first `reach` steps of each gap in the time axis.

    With `min_periods=`, a window may end that far into a gap. It must do so whether the gap's rows
    are NaN or absent. Returns the new steps, the new order of the rows, and which are stand-ins.
    """
    copies = 1 + np.clip(np.diff(steps, append=steps[-1]) - 1, 0, reach)
    if copies.max() == 1:
        return steps, order, np.empty(0, np.int64)
    rows = np.repeat(np.arange(len(steps)), copies)
    later = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    return steps[rows] + later, rows if order is None else order[rows], np.flatnonzero(later)


# The name and the units of sums and means


def describe_quantity(
    array: xr.DataArray, options: BlockOptions, sampling: Sampling, lengths: list[int]
) -> tuple[dict[str, str | None], list[str]]:
    """The attributes in which the series differs from the record, and notes to warn with."""
    statistic, units = options.statistic, array.attrs.get("units")
    if statistic is None:
        return {}, []
    if options.windows == (1,) and not options.has_window_list and not options.step_span:
        return {}, [] if "window" in options.given() else [NO_WINDOW.format(statistic)]
    step, spacing = (grid.span if grid else None for grid in (sampling.grid, sampling.value_grid))
    quantity: dict[str, str | None] = {"quantity": _statistic_name(array, statistic, lengths, step)}
    notes: list[str] = []
    if statistic == "sum" and units is not None:
        quantity["units"], notes = units_of_sum(str(units), spacing)
    if statistic == "sum" and options.extreme == "min" and options.min_periods:
        notes.append(SHORT_SUMS)
    return quantity, notes


def _statistic_name(
    array: xr.DataArray, statistic: Statistic, lengths: Sequence[int], step: Span | None
) -> str:
    """A name such as "24 h sum of rain" or "7-day mean of flow"."""
    of = array.attrs.get("long_name") or array.name or "the data"
    if len(lengths) > 1:
        return f"running {statistic} of {of}"
    if step is None:
        return f"{lengths[0]}-step {statistic} of {of}"
    length = re.sub(r" (day|month)s?$", r"-\1", duration_label(step.times(lengths[0]).hours))
    return f"{length} {statistic} of {of}"


def units_of_sum(units: str, spacing: Span | None) -> tuple[str | None, list[str]]:
    """The units of a sum, and notes to warn with. For rates, they are multiplied by the spacing."""
    amount, per = _split_rate(units)
    if per is None and not re.search(RATE_NAMES, units):
        return units, []
    if per is not None and spacing is not None and str(per) == str(spacing):
        return amount, []
    advice = "Give statistic='mean' for the mean rate."
    if spacing is None:
        return None, [f"A sum of rates in {units!r} has no units, with no regular step. {advice}"]
    label = duration_label(spacing.hours).replace("24 h", "1 day")
    product = f"({units}) " + (label[2:] if label.startswith("1 ") else f"({label})")
    if per is not None:
        factor = spacing.hours / per.hours
        advice += (
            f" For totals in {amount!r}, multiply the record by {factor:.7g} and set its units."
        )
    return product, [f"These are sums of rates, so their units are {product!r}. {advice}"]


def _split_rate(units: str) -> tuple[str, Span | None]:
    """Split units such as "mm/day" or "kg m-2 s-1" into an amount and the time that it is per."""
    for names, time in TIME_UNITS.items():
        divided = rf"\s*(?:/|\bper\b)\s*(\d+)?\s*(?:{names})\b(?!\s*(?:\^|\*\*|-?\d))"
        inverted = rf"[\s.*]*\b(?:{names})\s*(?:(?:\^|\*\*)?\s*[({{]?-1[)}}]?|⁻¹)(?!\d)"
        if match := re.search(f"{divided}|{inverted}", units):
            amount = (units[: match.start()] + units[match.end() :]).strip()
            return amount or "1", time.times(int(match[1] or 1))
    return units, None


# Lists of windows


def window_coordinates(
    options: BlockOptions, grid: StepGrid | None, lengths: Sequence[int], hours: Sequence[float]
) -> dict[str, xr.Variable]:
    """`window` holds durations if any was given as one, and otherwise numbers of steps."""
    steps = np.array(lengths, np.int32)
    attrs = {"long_name": "number of steps in the window", "units": "1"}
    coordinates = {"window": xr.Variable("window", steps, attrs)}
    if grid is None:
        return coordinates
    if grid.span.ticks and any(isinstance(window, Span) for window in options.windows):
        durations = pd.to_timedelta(steps.astype(np.int64) * grid.span.ticks, "us").as_unit("ns")
        coordinates["window"] = xr.Variable("window", durations, {"long_name": "window"})
    attrs = {"long_name": "length of the window", "units": "h"}
    return coordinates | {"window_hours": xr.Variable("window", hours, attrs, {"_FillValue": None})}


def options_for_window(options: BlockOptions, windows: np.ndarray, k: int) -> BlockOptions:
    """The options for window k of these. They differ if the threshold has a value for each."""
    field = options.threshold
    if not isinstance(field, xr.DataArray) or "window" not in field.dims:
        return options
    labels = field["window"].values
    if "window" not in field.coords and len(labels) == len(windows):
        labels = windows
    elif windows.dtype.kind == "m" and labels.dtype.kind in "OUT":
        labels = pd.to_timedelta(labels).values
    rows = np.flatnonzero(labels.dtype.kind == windows.dtype.kind and labels == windows[k])
    if len(rows) != 1:
        raise ValueError("threshold needs one value for each window, labelled as in window=.")
    return options.changed(threshold=field.isel(window=rows[0], drop=True))


def stack_windows(tables: list[xr.Dataset]) -> xr.Dataset:
    """Stack the windows' tables along `window`.

    In a seasonal record, a long window may have fewer possible steps, and even fewer blocks.
    """
    if len({table.sizes["block"] for table in tables}) > 1:
        tables = list(xr.align(*tables, join="inner", exclude=set(tables[0].dims) - {"block"}))
    n_ranks = max(table.sizes.get("rank", 0) for table in tables)
    shared = bounds_and_mappings(tables[0])
    if all(
        table.variables["n_possible"].equals(tables[0].variables["n_possible"]) for table in tables
    ):
        shared.add("n_possible")
    stacked = tables[0].copy()
    variables = {}
    for name in (name for name in stacked.data_vars if name not in shared):
        parts = [_pad_ranks(table.variables[name], n_ranks) for table in tables]
        own = [dim for dim in ("rank", "block") if dim in parts[0].dims]
        joined = xr.Variable.concat(parts, "window").transpose(*own, "window", ...)
        if isinstance(joined.data, dask.array.Array):
            joined = joined.chunk({"window": -1})
        variables[name] = joined
    return stacked.drop_vars(list(variables)).assign(variables)[list(stacked.data_vars)]


def _pad_ranks(variable: xr.Variable, n_ranks: int) -> xr.Variable:
    short = n_ranks - variable.sizes.get("rank", n_ranks)
    return variable.pad({"rank": (0, short)}, keep_attrs=True) if short else variable


def crossing_caution(fit: xr.Dataset) -> xr.Variable:
    """The caution `curves_cross`, for each window whose return levels contradict another's.

    At any return period, a longer window must have a larger total and a less extreme mean. The
    result is on the fit's cells, and is lazy if the fit is.
    """
    if fit.sizes.get("window", 0) < 2 or read_attribute(fit, "statistic") is None:
        return xr.Variable((), CautionBits(0))
    lengths = fit["window_hours" if "window_hours" in fit.coords else "window"].values
    levels = fit.variables["return_level"]
    means = levels / xr.Variable("window", lengths) if fit.attrs["statistic"] == "sum" else levels
    sign = sign_of(read_attribute(fit, "extreme"))
    return xr.apply_ufunc(
        _flag_crossings,
        means.chunk({"window": -1, "return_period": -1}) if means.chunks else means,
        kwargs={"lengths": lengths.astype(float), "sign": sign},
        input_core_dims=[["return_period", "window"]],
        output_core_dims=[["window"]],
        dask="parallelized",
        output_dtypes=[CautionBits],
        keep_attrs=False,
    )


def _flag_crossings(means: np.ndarray, lengths: np.ndarray, sign: float) -> np.ndarray:
    order = np.argsort(lengths)
    means = means[..., order]
    # A total need only grow with the window if the values are positive, as amounts are.
    totals = np.where(means > 0, means * lengths[order], np.nan)
    crosses = (_fails_to_rise(totals) | _fails_to_rise(-sign * means)).any(axis=-2)
    return np.where(crosses[..., np.argsort(order)], CautionBits(CURVES_CROSS), CautionBits(0))


def _fails_to_rise(values: np.ndarray) -> np.ndarray:
    """Which values along the last axis are below an earlier one, or above a later one."""
    margin = CROSSING_TOLERANCE * np.abs(values)
    highest_before = np.fmax.accumulate(values, axis=-1)
    lowest_after = np.fmin.accumulate(values[..., ::-1], axis=-1)[..., ::-1]
    return (values < highest_before - margin) | (values > lowest_after + margin)
