"""The options for return periods and intervals, which a fit and its methods share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.messages import fraction, require_choice, require_known_options, whole_number
from xevmiss.metadata import read_attribute
from xevmiss.stats.intervals import INTERVALS, Interval

INTERVAL_OPTIONS = ("interval", "confidence", "n_bootstrap", "seed")


def as_periods(given: Any) -> np.ndarray:
    periods = np.atleast_1d(np.asarray(given))
    if periods.ndim != 1 or not periods.size or periods.dtype.kind not in "iuf":
        raise ValueError(f"Return periods must be numbers, such as [10, 100], not {given!r}.")
    if not np.all((periods > 1) & np.isfinite(periods)):
        raise ValueError(
            f"Return periods must be finite and above 1, such as [10, 100], not {periods.tolist()}."
        )
    return np.array(list(dict.fromkeys(periods.tolist())), np.float64)


def as_interval(interval: Any, confidence: Any, n_bootstrap: Any, seed: Any) -> Interval:
    require_choice("interval", interval, INTERVALS)
    return Interval(
        interval,
        fraction("confidence", confidence, 0.95),
        whole_number("n_bootstrap", n_bootstrap, 2),
        whole_number("seed", seed, 0),
    )


def interval_for(fit: xr.Dataset, options: Mapping[str, Any], call: str) -> Interval:
    """The options given, and else the fit's own. A fit with no intervals suggests the profile."""
    require_known_options(options, INTERVAL_OPTIONS, call)
    stored = {name: read_attribute(fit, name) for name in INTERVAL_OPTIONS}
    return as_interval(**stored | {"interval": stored["interval"] or "profile"} | dict(options))
