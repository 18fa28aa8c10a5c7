"""preset="design": the options that do best on the years after a record, and the reasons for them.

The preset only fills in options that the user did not give, and the fit saves those as it would
save any others. docs/validation.md has the evidence. **These rules never change**, since a design
must be reproducible: a better set of them would be a preset with another name.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import warn
from xevmiss.core.places import cell_places
from xevmiss.model.options import ADAPTIVE
from xevmiss.options import FitOptions

LEAST_PLACES = 5  # With fewer, pooling gains too little to be worth the risk of unlike places.


class Choice(NamedTuple):
    value: Any
    reason: str


def choose_method(options: FitOptions, *, is_table: bool) -> FitOptions:
    """The options with the method for gaps, which must be known before a record is read."""
    if options.preset is None or "method" in options.given():
        return options
    return options.changed(method=_method(is_table).value)


def apply_preset(
    table: xr.Dataset, options: FitOptions, *, is_table: bool
) -> tuple[xr.Dataset, FitOptions]:
    """A prepared table that holds the preset's reasons, and the options with all of its choices."""
    if options.preset is None:
        table.attrs.pop("preset_choices", None)  # Those of an earlier fit
        return table, options
    rules: dict[str, Callable[[], Choice | None]] = {
        "method": lambda: _method(is_table),
        "pool": lambda: _pooling(options, table),
        "low_outliers": lambda: _low_outliers(table),
        "slope_prior": lambda: _slope_prior(table),
        "interval": _interval,
    }
    changes, reasons = {}, []
    for name, rule in rules.items():
        if name in options.given():
            reasons.append(f"{name}={getattr(options, name)!r}, as you gave it.")
        elif choice := rule():
            changes[name] = choice.value
            reasons.append(f"{name}={choice.value!r}, since {choice.reason}.")
    if table["block_extreme"].attrs["extreme"] == "min" and "block_peaks" not in table:
        reasons += _advise_floor(table, options)
    return table.assign_attrs(preset_choices="\n".join(reasons)), options.changed(**changes)


def _advise_floor(table: xr.Dataset, options: FitOptions) -> list[str]:
    """Only the user knows whether minima have a floor. Warn if they seem to, and are in memory."""
    if options.floor is not None:
        return []
    minima = table.variables["block_extreme"]
    if minima.chunks is None:
        runs_dry = ((minima == 0).sum("block") > 1) & ~(minima < 0).any("block")
        if runs_dry.any():
            warn(["Some minima are often 0 and never less. If they cannot be less, give floor=0."])
    return ["No floor. If the minima stop at zero, as a river's low flows do, give floor=0."]


def _method(is_table: bool) -> Choice:
    if is_table:
        return Choice("adjust", "these are block extremes, and 'events' needs the raw record")
    return Choice("events", "a gap matters only as far as it could have hidden an extreme")


def _pooling(options: FitOptions, table: xr.Dataset) -> Choice:
    if options.shape_prior is not None:
        return Choice(None, "shape_prior= stands in for what pooling would learn")
    if options.regions is not None:
        return Choice("neighbours", "regions= says which places are alike")
    n_places = _count_places(table)
    if n_places >= LEAST_PLACES:
        return Choice("neighbours", "one record says little of the tail, and nearby ones add to it")
    extremes = table["block_extreme"]
    if extremes.sizes.get("window", 1) > 1 and options.shape is None:
        return Choice("windows", "one shape for all the windows keeps their levels in order")
    if not n_places and any(
        n > 1 for d, n in extremes.sizes.items() if d not in ("block", "window")
    ):
        return Choice(None, "the cells have no places; to pool them, give lat and lon, or regions=")
    if n_places > 1:
        return Choice(None, f"pooling needs {LEAST_PLACES} places, and there are {n_places}")
    return Choice(None, "there is one series, with no neighbours to borrow from")


def _count_places(table: xr.Dataset) -> int:
    """The number of distinct places, counted no further than is needed."""
    places = cell_places(table["block_extreme"])
    if places is None:
        return 0
    left = places.values.reshape(-1, places.shape[-1])
    left = left[np.isfinite(left).all(axis=1)]
    count = 0
    while len(left) and count < LEAST_PLACES:
        left = left[(left != left[0]).any(axis=1)]
        count += 1
    return count


def _low_outliers(table: xr.Dataset) -> Choice | None:
    if table["block_extreme"].attrs["extreme"] == "min" or "block_peaks" in table:
        return None
    return Choice("censor", "any years near zero, as in a dry river, must not shape the tail")


def _slope_prior(table: xr.Dataset) -> Choice | None:
    if read_attribute(table, "covariates") is None:
        return None
    return Choice(ADAPTIVE, "a slope that is in doubt may be only the swing of a few decades")


def _interval() -> Choice:
    return Choice("posterior", "its predictive level is passed about as often as its period says")
