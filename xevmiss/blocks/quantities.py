"""The name and the units of a record's sums and means."""

import re
from collections.abc import Sequence

import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.recipe import Statistic
from xevmiss.blocks.row_steps import Sampling
from xevmiss.blocks.spans import Span
from xevmiss.core.durations import duration_label
from xevmiss.io.calendars import DAY, SECOND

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
