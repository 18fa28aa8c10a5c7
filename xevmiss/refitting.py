"""Fit a saved fit's blocks again: with its own options, or with a word on those left behind."""

from typing import Any

import xarray as xr

from xevmiss.core.declaration import declared
from xevmiss.core.metadata import read_attribute
from xevmiss.fit_options import FitOptions
from xevmiss.inference.questions import LevelOptions
from xevmiss.model.methods import DISCARD_ABOVE, exposure_at_risk
from xevmiss.model.model_options import ModelOptions

# These shape the table, which a refit takes as it stands.
IN_THE_TABLE = ("covariates", "at", "members", "pool", "regions")


def saved_options(fit: xr.Dataset) -> dict[str, Any]:
    """The options of the model and its levels that differ from their defaults, as attributes."""
    saved = {}
    for field in (*declared(ModelOptions), *declared(LevelOptions)):
        value = read_attribute(fit, field.name)
        if field.name in fit.attrs and value != field.default:
            saved[field.name] = value
    implied = {"trend": "location"}
    if saved.get("method") == "discard":
        saved = {k: v for k, v in saved.items() if (k, v) != ("max_missing", DISCARD_ABOVE)}
    return {name: value for name, value in saved.items() if implied.get(name, ...) != value}


def left_behind(earlier: xr.Dataset, later: xr.Dataset, options: FitOptions) -> list[str]:
    """A note of the earlier fit's options that were neither given again nor came out the same."""
    lost = {
        name: value
        for name, value in saved_options(earlier).items()
        if name not in options.given() and value != read_attribute(later, name)
    }
    if (
        "covariates" in lost
        or "covariates" not in options.given()
        or earlier.attrs["covariates"] != later.attrs["covariates"]
    ):
        lost.pop("at", None)
    if not lost:
        return []
    words = ", ".join(f"{name}={value!r}" for name, value in lost.items())
    return [
        f"A refit starts from the defaults, so it leaves behind the earlier fit's {words}. Give "
        "each again to keep it. For other levels of the same model, use .evmiss.return_level()."
    ]


def as_fitted(fit: xr.Dataset, changes: dict[str, Any]) -> tuple[xr.Dataset, FitOptions]:
    """A fit's table, and its options with some changes. `pool=None` drops a pooled prior."""
    saved = {name: v for name, v in saved_options(fit).items() if name not in IN_THE_TABLE}
    if (saved | changes).get("interval") != "bootstrap":
        saved = {name: v for name, v in saved.items() if name not in ("n_bootstrap", "seed")}
    if (saved | changes).get("interval", ...) is None:
        saved.pop("confidence", None)
    options = FitOptions(**saved | changes)
    if options.method in ("events", "weight2") and options.method != fit.attrs["method"]:
        raise ValueError(f"method={options.method!r} needs the raw record. Fit that.")
    results = [
        n
        for n in fit.variables
        if "return_period" in fit[n].dims
        or n in ("return_period", "n_bootstrap_failed", "log_likelihood", "aic")
    ]
    table = fit.drop_vars(results)
    if "pool" in changes:
        table = table.drop_vars(["prior_mean", "prior_precision", "borrowed"], errors="ignore")
    if options.method == "weight2":
        table["from_record"] = fit["weight"]
    if options.method == "events":
        gap_risk = read_attribute(fit, "gap_risk") or 1.0
        table["from_record"] = exposure_at_risk(fit["exposure"], 1 / gap_risk)
    return table, options
