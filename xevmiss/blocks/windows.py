"""Windows, such as 3-day totals: their length in steps, their units, and curves that cross."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xevmiss.blocks.layout import Sampling
from xevmiss.blocks.options import BlockOptions, Recipe, Statistic
from xevmiss.core.cf import duration_label, read_attribute
from xevmiss.core.flags import CURVES_CROSS
from xevmiss.time.calendars import DAY, SECOND
from xevmiss.time.steps import Span, StepGrid

# MERGED: A window on a record's steps: its length, and the values that it needs.


@dataclass(frozen=True, eq=False)
class Windowed:
    """The rows that are read, with any stand-ins for absent steps, and what is made of them."""

    recipe: Recipe
    row_step: np.ndarray
    order: np.ndarray | None
    fewest_steps: int  # of a window that counts


def window_lengths(options: BlockOptions, sampling: Sampling) -> list[int]:
    """Of each window, in steps."""
    lengths = [_in_steps(window, sampling.grid) for window in options.windows]
    if len(set(lengths)) < len(lengths):
        raise ValueError("window= gives one length twice. Give each once.")
    if options.min_periods:
        most = sampling.n_values(_held(sampling.steps), max(lengths)).max()
        if options.min_periods > most:
            raise ValueError(
                f"min_periods={options.min_periods} is more than the {most} values of a complete "
                f"{'window' if max(lengths) > 1 else 'step'}. Leave it out to ask for all of them."
            )
    return lengths


def windowed(options: BlockOptions, sampling: Sampling, length: int) -> Windowed:
    steps, order = sampling.steps, sampling.order
    is_minimum = options.extreme == "min"
    codes = tuple(np.ravel(options.missing_values or ()).tolist())
    if length == 1 and not (options.step_span and options.statistic):
        return Windowed(Recipe(is_minimum, missing_values=codes), steps, order, 1)
    fewest, stand_ins = length, np.empty(0, np.int64)
    if options.min_periods:
        per_step = max(sampling.n_values(steps[:1], 1)[0], 1)
        fewest = min(-(-options.min_periods // int(per_step)), length)
        steps, order, stand_ins = _with_stand_ins(steps, order, length - fewest)
    held = _held(steps) if options.step_span else steps[:1]
    needed = sampling.n_values(held, length)
    if options.min_periods:
        needed = np.minimum(needed, options.min_periods)
    changes = np.flatnonzero(np.diff(needed, prepend=-1))
    needs = np.maximum(needed[changes], 1), held[changes]
    recipe = Recipe(is_minimum, length, options.statistic, codes, *needs, stand_ins)
    return Windowed(recipe, steps, order, fewest)


def _in_steps(window: int | Span, grid: StepGrid | None) -> int:
    if isinstance(window, int):
        return window
    assert grid is not None  # A duration makes the record need dates.
    step = grid.span
    count, rest = (
        divmod(window.months, step.months) if step.months else divmod(window.ticks, step.ticks)
    )
    if rest or not count:
        raise ValueError(
            f"window='{window}' is no whole number of the record's steps, '{step}'. Give a "
            f"multiple of that, such as '{step.times(max(round(window.days / step.days), 1))}', "
            "or a number of steps."
        )
    return count


def _held(steps: np.ndarray) -> np.ndarray:
    return steps[np.append(True, np.diff(steps) > 0)]


def _with_stand_ins(
    steps: np.ndarray, order: np.ndarray | None, reach: int
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """A window may end so far into a gap, whether the gap's rows are NaN or absent."""
    copies = 1 + np.clip(np.diff(steps, append=steps[-1]) - 1, 0, reach)
    if copies.max() == 1:
        return steps, order, np.empty(0, np.int64)
    rows = np.repeat(np.arange(len(steps)), copies)
    later = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    return steps[rows] + later, rows if order is None else order[rows], np.flatnonzero(later)


# MERGED: The name and the units of a record's sums and means.


TIME_UNITS = {
    "s|secs?|seconds?": Span(ticks=SECOND),
    "mins?|minutes?": Span(ticks=60 * SECOND),
    "h|hrs?|hours?": Span(ticks=3600 * SECOND),
    "d|days?": Span(ticks=DAY),
    "mon|months?": Span(months=1),
    "a|yr|years?": Span(months=12),
}
RATE_NAMES = r"\b([kMG]?W|watts?|cfs|cms|cumecs?|knots?|mph)\b"
NO_WINDOW = (
    "statistic={!r} does nothing without window= or step=, so these are the extremes of single "
    "values. For daily totals or means, give step='D' too."
)
SHORT_SUMS = (
    "With min_periods=, a sum that lacks values is too low, and may be taken for a minimum. Give "
    "statistic='mean'."
)


def quantity_of(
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
    """Such as "24 h sum of rain", or "7-day mean of flow"."""
    of = array.attrs.get("long_name") or array.name or "the data"
    if len(lengths) > 1:
        return f"running {statistic} of {of}"
    if step is None:
        return f"{lengths[0]}-step {statistic} of {of}"
    length = re.sub(r" (day|month)s?$", r"-\1", duration_label(step.times(lengths[0]).hours))
    return f"{length} {statistic} of {of}"


def units_of_sum(units: str, spacing: Span | None) -> tuple[str | None, list[str]]:
    """A sum of rates is an amount: their units times their spacing. Notes come with it."""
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
    """What is left of "mm/day", "mm per day" or "kg m-2 s-1", and the time that it is per."""
    for names, time in TIME_UNITS.items():
        divided = rf"\s*(?:/|\bper\b)\s*(\d+)?\s*(?:{names})\b(?!\s*(?:\^|\*\*|-?\d))"
        inverted = rf"[\s.*]*\b(?:{names})\s*(?:(?:\^|\*\*)?\s*[({{]?-1[)}}]?|⁻¹)(?!\d)"
        if match := re.search(f"{divided}|{inverted}", units):
            amount = (units[: match.start()] + units[match.end() :]).strip()
            return amount or "1", time.times(int(match[1] or 1))
    return units, None


# MERGED: Whether the return levels of a fit's windows contradict each other.


TOLERANCE = 1e-6


def crossing_caution(fit: xr.Dataset) -> xr.Variable:
    """`curves_cross` in the windows that cross another at any return period, and 0 elsewhere.

    It is on the fit's cells, and lazy if the fit is.
    """
    if fit.sizes.get("window", 0) < 2 or read_attribute(fit, "statistic") is None:
        return xr.Variable((), np.int16(0))
    lengths = fit["window_hours" if "window_hours" in fit.coords else "window"].values
    levels = fit.variables["return_level"]
    means = levels / xr.Variable("window", lengths) if fit.attrs["statistic"] == "sum" else levels
    sign = -1 if read_attribute(fit, "extreme") == "min" else 1
    return xr.apply_ufunc(
        _crossing,
        means.chunk({"window": -1, "return_period": -1}) if means.chunks else means,
        kwargs={"lengths": lengths.astype(float), "sign": sign},
        input_core_dims=[["return_period", "window"]],
        output_core_dims=[["window"]],
        dask="parallelized",
        output_dtypes=[np.int16],
        keep_attrs=False,
    )


def _crossing(means: np.ndarray, lengths: np.ndarray, sign: int) -> np.ndarray:
    order = np.argsort(lengths)
    means = means[..., order]
    totals = np.where(means > 0, means * lengths[order], np.nan)  # Only amounts must add up.
    crosses = (_fails_to_rise(totals) | _fails_to_rise(-sign * means)).any(axis=-2)
    return crosses[..., np.argsort(order)] * np.int16(CURVES_CROSS)


def _fails_to_rise(values: np.ndarray) -> np.ndarray:
    margin = TOLERANCE * np.abs(values)
    highest_before = np.fmax.accumulate(values, axis=-1)
    lowest_after = np.fmin.accumulate(values[..., ::-1], axis=-1)[..., ::-1]
    return (values < highest_before - margin) | (values > lowest_after + margin)
