"""How much the choice of method matters: the fit's own blocks, fitted again in other ways."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.reduction import SECOND_PASSES
from xevmiss.core.metadata import read_attribute
from xevmiss.core.statuses import OK, STATUSES
from xevmiss.model.formats import model_of
from xevmiss.model.methods import METHODS
from xevmiss.pipeline import refit
from xevmiss.report.fit_words import level_name, units_of, with_units
from xevmiss.report.summary_layout import Row, Section, number, rounded

UNLIKE_SIZES = 20
POINTS = (5, 50, 95)
Change = tuple[str, xr.Dataset, dict[str, Any]]  # Its name, the fit to start from, and keywords


def alternatives(fit: xr.Dataset, period: float, *, with_interval: bool) -> dict[str, xr.Dataset]:
    """The fit, and each other that applies to it, by name."""
    fits = {f"as fitted ({fit.attrs['method']})": fit}
    for label, start, change in _changes(fit):
        interval = read_attribute(fit, "interval") or "profile"
        if "estimator" in change:
            interval = "bootstrap" if change["estimator"] == "lmoments" else "profile"
        levels = {"return_periods": [period], "interval": interval if with_interval else None}
        with suppress(ValueError):  # Refused for this kind of fit, as L-moments are for peaks.
            fits[label] = refit(start, **change, **levels)
    return fits


def _changes(fit: xr.Dataset) -> Iterator[Change]:
    model = model_of(fit)
    for method in METHODS:
        if method not in (model.method, *SECOND_PASSES):
            limit = {"max_missing": None} if method == "discard" else {}
            yield method, fit, {"method": method, "gap_risk": 1.0} | limit
    if model.gap_risk != 1:
        yield "gap_risk 1", fit, {"gap_risk": 1.0}
    # A pooled prior is about the parameters of one model, so the others do without it.
    alone, plain = {"pool": None}, {"pool": None, "shape": None, "shape_prior": None}
    suffix = ", no pooling" if "prior_mean" in fit else ""
    if suffix:
        yield "no pooling", fit, alone
    steady = _without_trend(fit) if model.covariates else fit
    if model.covariates:
        yield f"no trend{suffix}", steady, alone
    if model.shape is not None or model.shape_prior:
        yield f"free shape{suffix}", fit, plain
    if model.shape != 0:
        yield f"Gumbel{suffix}", fit, plain | {"shape": 0.0}
    if model.estimator == "lmoments":
        yield "maximum likelihood", fit, {"estimator": "likelihood"}
    else:
        label = "L-moments" + ", no trend" * bool(model.covariates) + suffix
        yield label, steady, alone | {"estimator": "lmoments", "shape_prior": None}


def _without_trend(fit: xr.Dataset) -> xr.Dataset:
    names = [f"{kind}_{name}" for name in model_of(fit).covariates for kind in ("covariate", "at")]
    fit = fit.drop_vars(names).drop_dims(["parameter", "other_parameter"])
    return fit.assign_attrs(covariates="none", trend="none", at="none")


def at_one_cell(fits: dict[str, xr.Dataset], period: float) -> Section:
    fit = next(iter(fits.values()))
    own = fit.sel(return_period=period)
    error = float(own["return_level_se"])
    rows: list[Row] = []
    for label, other in fits.items():
        level = other.sel(return_period=period)
        names = ("return_level", "return_level_lower", "return_level_upper")
        values = [float(level.get(name, np.nan)) for name in names]
        values.append(values[0] - float(own["return_level"]))
        failure = [n for n, flag in STATUSES.items() if OK != flag.code == other["status"]]
        shape = failure or [f"{float(other['xi']):z.3f}"]
        blocks = f"{int(other['n_blocks']):,}"
        rows.append([label, *(number(value, error) for value in values), *shape, blocks])
    title = with_units(level_name(period, fit), units_of(fit))
    return Section(["", title, "lower", "upper", "difference", "xi", "blocks"], rows)


def over_cells(fits: dict[str, xr.Dataset], period: float) -> Section:
    (_, fit), *others = fits.items()
    own = fit.sel(return_period=period)
    levels = own["return_level"].values
    # Rivers differ a thousandfold in size, but a percentage of a temperature would mean nothing.
    is_relative = levels.max() > UNLIKE_SIZES * levels.min() > 0
    rows: list[Row] = []
    for label, other in others:
        change = (other["return_level"].sel(return_period=period) - own["return_level"]).values
        is_known = np.isfinite(change)
        if not is_known.any():
            rows.append([label, "0", "-", "-", "-", "-"])
            continue
        is_far = np.abs(change) > own["return_level_se"].values
        points = np.percentile((100 * change / levels if is_relative else change)[is_known], POINTS)
        texts = [rounded(value, 3) for value in points]
        rows.append([label, f"{is_known.sum():,}", *texts, f"{is_far[is_known].mean():.0%}"])
    median = with_units("median change", "%" if is_relative else units_of(fit))
    return Section(["", "fitted", "5th percentile", median, "95th", "beyond 1 std error"], rows)
