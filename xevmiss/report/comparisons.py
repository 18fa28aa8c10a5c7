"""How much the choices matter: the same blocks, fitted again with one choice changed at a time.

Only the choices that bear on this fit are tried. A record with no gaps needs no other method for
them, and one with historical floods needs a fit to its gauged years alone.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.cf import BOUNDS, read_attribute
from xevmiss.core.flags import OK
from xevmiss.model.options import DISCARD_ABOVE
from xevmiss.model.specification import model_of
from xevmiss.pipeline import refit
from xevmiss.report import words
from xevmiss.report.layout import Row, Section, format_estimate

OWN = "This fit"
GAP_METHODS = {
    "adjust": "Gaps counted by their length (adjust)",
    "naive": "Gaps ignored (naive)",
    "discard": f"Only {{block}}s {1 - DISCARD_ABOVE:.0%} complete (discard)",
}
NEIGHBOURING_BLOCKS = 3  # On each side. They tell whether a block lies in the gauged period.
UNLIKE_SIZES = 20  # If the cells' levels span this factor, changes are given as percentages.
NEGLIGIBLE = 0.01  # Of a standard error

Alternative = tuple[str, xr.Dataset, dict[str, Any]]  # Its name, its start, and what it changes


def fit_alternatives(
    fit: xr.Dataset, period: float, *, with_interval: bool
) -> dict[str, xr.Dataset]:
    """By name, the fit itself and then each alternative that applies to it, at this period."""
    fits = {OWN: fit}
    for name, start, change in (*_other_data(fit), *_other_gap_methods(fit), *_other_models(fit)):
        if not with_interval:
            interval = None
        elif "estimator" in change:
            interval = "bootstrap" if change["estimator"] == "lmoments" else "profile"
        else:
            interval = read_attribute(fit, "interval") or "profile"
        with suppress(ValueError):  # Some are refused for this kind of fit: L-moments, for peaks.
            other = refit(start, **change, return_periods=[period], interval=interval)
            fits[name[0].upper() + name[1:]] = other
    return {name: each.sel(return_period=period) for name, each in fits.items()}


def _other_data(fit: xr.Dataset) -> Iterator[Alternative]:
    noun = words.block_noun(fit)
    marks = fit.get("block_caution", xr.zeros_like(fit["weight"]))
    is_lone = marks == flags.LONE_BLOCK
    if (is_historical := _find_historical(fit) | is_lone).any():
        yield f"the gauged {noun}s alone", _without_blocks(fit, is_historical), {}
    if (is_doubted := (marks > 0) & ~is_lone).any():
        yield f"without the {noun}s that are doubted", _without_blocks(fit, is_doubted), {}
    if "low_outlier_threshold" in fit and fit["low_outlier_threshold"].notnull().any():
        yield "low outliers as they are", fit.drop_vars("low_outlier_threshold"), {}


def _find_historical(fit: xr.Dataset) -> xr.DataArray:
    """The blocks outside the gauged period, where most are known only by their bounds.

    An old flood is historical even if its size is known exactly, since it was remembered for being
    great. A gauged year in which the gauge was overtopped is not, and leaving it out would bias
    the fit.
    """
    is_used = fit["weight"] > 0
    if not words.has_bounds(fit) or "threshold" in fit:
        return xr.zeros_like(is_used)
    is_exact = is_used & fit["block_extreme"].notnull()
    is_bounded = is_used & ~is_exact
    is_yearly = "year" in fit.coords and read_attribute(fit, "blocks_per_year") == 1
    times = fit["year"].values if is_yearly else np.arange(fit.sizes["block"])
    is_near = abs(times[:, None] - times) <= NEIGHBOURING_BLOCKS
    n_exact, n_bounded = (
        xr.apply_ufunc(
            np.matmul,
            kind.astype(np.float32),
            is_near.astype(np.float32),
            input_core_dims=[["block"], []],
            output_core_dims=[["block"]],
        )
        for kind in (is_exact, is_bounded)
    )
    return (is_bounded & (n_exact <= n_bounded)) | (is_exact & (n_bounded > 2 * n_exact))


def _without_blocks(fit: xr.Dataset, is_dropped: xr.DataArray) -> xr.Dataset:
    names = [name for name in ("block_extreme", "block_peaks", *BOUNDS) if name in fit]
    kept = {name: fit[name].where(~is_dropped) for name in names}
    return fit.assign(kept | {"n_observed": fit["n_observed"].where(~is_dropped, 0)})


def _other_gap_methods(fit: xr.Dataset) -> Iterator[Alternative]:
    model, observed = model_of(fit), fit["n_observed"]
    if not ((observed > 0) & (observed < fit["n_possible"]) & (fit["in_record"] == 1)).any():
        return
    for method, name in GAP_METHODS.items():
        if method != model.method:
            change: dict[str, Any] = {"method": method, "gap_risk": 1.0}
            if method == "discard":
                change["max_missing"] = None  # So that it takes this method's own default.
            yield name.format(block=words.block_noun(fit)), fit, change
    if model.gap_risk != 1:
        yield "extremes no likelier in a gap", fit, {"gap_risk": 1.0}


def _other_models(fit: xr.Dataset) -> Iterator[Alternative]:
    model = model_of(fit)
    # A cell's own prior is about the parameters of one model, so every other model does without it.
    no_pooling = ""
    if "prior_mean" in fit:
        priors = {"pool": "no pooling", "slope_prior": "no slope prior"}
        without = ", ".join(text for name, text in priors.items() if read_attribute(fit, name))
        no_pooling = f", {without}"
        yield without, fit, {"pool": None}
    stationary, no_trend = fit, ""
    if model.covariates:
        stationary, no_trend = _drop_trend(fit), ", no trend"
        yield f"no trend{no_pooling}", stationary, {"pool": None}
    no_priors: dict[str, Any] = {"pool": None, "shape_prior": None}
    if model.shape is not None or model.shape_prior:
        yield f"free shape{no_pooling}", fit, no_priors | {"shape": None}
    if model.shape != 0:
        yield f"Gumbel{no_pooling}", fit, no_priors | {"shape": 0.0}
    if model.estimator == "lmoments":
        yield "maximum likelihood", fit, {"estimator": "likelihood"}
    else:
        yield f"L-moments{no_trend}{no_pooling}", stationary, no_priors | {"estimator": "lmoments"}


def _drop_trend(fit: xr.Dataset) -> xr.Dataset:
    names = [f"{kind}_{name}" for name in model_of(fit).covariates for kind in ("covariate", "at")]
    fit = fit.drop_vars(names).drop_dims(["parameter", "other_parameter"])
    return fit.assign_attrs(covariates="none", trend="none", at="none")


# As tables


def compare_at_cell(fits: dict[str, xr.Dataset]) -> Section:
    """A row for each of one cell's fits, with its level and how far that is from the first's."""
    own = fits[OWN]
    error = 10 * float(own["return_level_se"])
    titles = {"return_level": _level_title(own), "return_level_lower": "lower"}
    titles |= {"return_level_upper": "upper", "predictive_level": "predictive"}
    titles = {n: title for n, title in titles.items() if any(n in fit for fit in fits.values())}
    rows: list[Row] = []
    for name, fit in fits.items():
        texts = [format_estimate(float(fit.get(column, np.nan)), error) for column in titles]
        change = format_estimate(float(fit["return_level"] - own["return_level"]), error)
        if name == OWN:
            change = ""
        elif not change.startswith("-") and float(change):
            change = f"+{change}"
        shape = f"{float(fit['xi']):z.2f}" if fit["status"] == OK else "no fit"
        rows.append([name, *texts, change, shape, f"{int(fit['n_blocks']):,}"])
    header = ["", *titles.values(), "change", "shape", f"{words.block_noun(own)}s"]
    return _without_repeats(header, rows, len(titles))


def compare_by_window(fits: dict[str, xr.Dataset]) -> Section:
    """A row for each of one place's fits, with its level for each window."""
    own = fits[OWN]
    errors = 10 * own["return_level_se"].values
    rows = [
        [name, *map(format_estimate, fit["return_level"].values, errors)]
        for name, fit in fits.items()
    ]
    windows = [str(label) for label in words.coordinate_labels(own, "window").values]
    return _without_repeats([_level_title(own), *windows], rows, len(windows))


def compare_over_cells(fits: dict[str, xr.Dataset], noun: str) -> Section:
    """A row for each alternative, with how far it moves the levels of many cells."""
    own = fits[OWN]
    levels, errors = own["return_level"].values, own["return_level_se"].values
    # Rivers differ a thousandfold in size, but a percentage of a temperature would mean nothing.
    is_relative = levels.max() > UNLIKE_SIZES * levels.min() > 0
    error = 10 * float(np.median(100 * errors / levels if is_relative else errors))
    rows: list[Row] = []
    for name, other in fits.items():
        change = other["return_level"].values - levels
        is_known = np.isfinite(change)
        size = np.abs(change / errors)[is_known]
        if (size > NEGLIGIBLE).any():
            change = (100 * change / levels if is_relative else change)[is_known]
            texts = [format_estimate(q, error) for q in np.percentile(change, (0, 50, 100))]
            rows.append([name, *texts, f"{(size > 1).sum():,} of {is_known.sum():,}"])
    title = words.with_units("Change in the level", "%" if is_relative else words.units_of(own))
    moved = f"{noun}s moved by over a standard error"
    return _without_repeats([title, "least", "median", "greatest", moved], rows, 4)


def _level_title(fit: xr.Dataset) -> str:
    name = words.level_name(float(fit["return_period"]), fit)
    return words.with_units(name, words.units_of(fit))


def _without_repeats(header: Row, rows: Sequence[Row], n_compared: int) -> Section:
    """The table, with a note in place of each row whose first numbers are an earlier row's."""
    kept: dict[tuple[str, ...], Row] = {}
    notes = []
    for row in rows:
        first = kept.setdefault(tuple(row[1 : 1 + n_compared]), row)
        if first is not row:
            notes.append(f'{row[0]}: the same as "{first[0]}".')
    return Section(header, list(kept.values()), notes)
