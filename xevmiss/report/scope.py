"""The numbers behind the HTML page: the cells that it shows, and the fits that it compares.

A page is about the whole fit, and about a few of its cells in detail. A large grid's blocks may not
fit in memory, so all that the page needs from them is found in one pass. To show how much the
method matters, the same blocks are fitted again with one choice changed at a time.
"""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import OK
from xevmiss.inference.options import LevelQuestion
from xevmiss.inference.points import Point
from xevmiss.inference.return_levels import return_level
from xevmiss.model.options import METHODS
from xevmiss.model.specification import model_of
from xevmiss.pipeline import refit
from xevmiss.report import words
from xevmiss.report.facts import (
    CHUNK_VALUES,
    chunk_if_large,
    left_out_by_reason,
    restore_integer_flags,
    select_points,
    years_used,
)
from xevmiss.report.layout import Row, Section, format_estimate, format_significant

MOST_DETAILED = 8
MOST_DETAILED_UNASKED = 3  # With more places than this and no point, the page picks an example.
MOST_CELLS_REFITTED = 500
UNLIKE_SIZES = 20  # If the cells' levels span this factor, changes are given as percentages.


@dataclass(frozen=True, eq=False)
class PageScope:
    """What a page is about."""

    fit: xr.Dataset  # Each cell's results are in memory, but its blocks may still be lazy.
    block_totals: xr.Dataset  # Sums over the cells: `all_observed`, `all_possible`, `all_left_out`
    detail: xr.Dataset  # The part of the fit that is shown in detail, in memory
    is_example: bool  # Whether the page chose that part, since the user did not

    @property
    def is_series(self) -> bool:
        return self.fit["status"].size == 1

    @property
    def longest_period(self) -> float:
        return float(self.fit["return_period"].max())

    @cached_property
    def cells(self) -> list[xr.Dataset]:
        """The cells in detail. If there are many windows, these are spread from first to last."""
        sizes = words.cell_sizes(self.detail)
        indices = list(np.ndindex(*sizes.values()))
        kept = _evenly_spaced(len(indices), MOST_DETAILED)
        return [self.detail.isel(dict(zip(sizes, indices[k], strict=True))) for k in kept]

    @property
    def fitted_cells(self) -> list[xr.Dataset]:
        return [cell for cell in self.cells if cell["status"] == OK]


def load_scope(fit: xr.Dataset, point: Point) -> PageScope:
    fit = select_points(restore_integer_flags(chunk_if_large(_ensure_levels(fit))), {})
    if point:  # Check it first, so that a mistake shows before the long work.
        _require_few_places(select_points(fit, point))
    if fit["weight"].size <= CHUNK_VALUES:
        fit = fit.compute()

    # The results, the years and the totals are computed together, so the blocks are read once.
    results = fit.drop_vars([name for name, v in fit.data_vars.items() if "block" in v.dims])
    totals = _block_totals(fit)
    computed = results.assign(years_used(fit)).assign(totals.data_vars.variables).compute()
    totals = computed[list(totals.data_vars)].assign_coords(totals.coords)
    fit = fit.assign(computed.drop_vars(list(totals.data_vars)).data_vars.variables)

    is_example = not point and _count_places(fit) > MOST_DETAILED_UNASKED
    detail = fit.isel(_typical_place(fit)) if is_example else select_points(fit, point)
    if fit["status"].size == 1:
        fit = detail = fit.squeeze(fit["status"].dims)
    return PageScope(fit, totals, detail.compute(), is_example)


def _ensure_levels(fit: xr.Dataset) -> xr.Dataset:
    """Find the levels again, if the fit was cut to one period or has lost them."""
    if "return_level" in fit and "return_period" in fit["return_level"].dims:
        return fit
    periods = fit["return_period"].values if "return_period" in fit.coords else None
    levels = return_level(fit, LevelQuestion(periods))
    fit = fit.drop_vars([*levels.data_vars, "return_period"], errors="ignore")
    return fit.assign(levels.data_vars).assign_attrs(interval=levels.attrs["interval"])


def _require_few_places(detail: xr.Dataset) -> None:
    if _count_places(detail) > MOST_DETAILED:
        status = detail["status"]
        raise ValueError(
            f"The point leaves {status.size:,} cells, and a report shows {MOST_DETAILED} "
            f"at most in detail. Choose along each of {', '.join(map(str, status.dims))}."
        )


def _count_places(fit: xr.Dataset) -> int:
    """A station counts once, however many windows it has."""
    return fit["status"].size // fit["status"].sizes.get("window", 1)


def _block_totals(fit: xr.Dataset) -> xr.Dataset:
    cell_dims, is_inside = fit["status"].dims, fit["in_record"] == 1
    left_out = left_out_by_reason(fit)
    totals = {
        "all_observed": fit["n_observed"].where(is_inside, 0).sum(cell_dims, dtype=np.float64),
        "all_possible": fit["n_possible"].where(is_inside, 0).sum(cell_dims, dtype=np.float64),
        "all_left_out": xr.concat([mask.sum(cell_dims) for mask in left_out.values()], "reason"),
    }
    return xr.Dataset({name: v.variable for name, v in totals.items()}, {"reason": list(left_out)})


def _typical_place(fit: xr.Dataset) -> dict[Hashable, int]:
    """Among the longer half of the records, the one whose level is nearest to their median."""
    status = fit["status"]
    level = fit["return_level"].isel(return_period=-1).transpose(*status.dims).values
    n_blocks = fit["n_blocks"].fillna(0).transpose(*status.dims).values
    is_fitted = (status.values == OK) & np.isfinite(level)
    if is_fitted.any():
        is_long = is_fitted & (n_blocks >= np.median(n_blocks[is_fitted]))
        best = np.argmin(np.where(is_long, np.abs(level - np.median(level[is_long])), np.inf))
    else:
        best = np.argmax(n_blocks)
    index = zip(status.dims, np.unravel_index(best, status.shape), strict=True)
    return {dim: int(k) for dim, k in index if dim != "window"}


def _evenly_spaced(n: int, most: int) -> np.ndarray:
    """Up to `most` of `n` positions, from the first to the last."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


# How much the method matters


def sample_fitted_cells(fit: xr.Dataset) -> xr.Dataset:
    """Fitted cells from all over the grid, along one dimension and in memory."""
    status = fit["status"]
    fitted = np.flatnonzero(status.values == OK)
    kept = fitted[_evenly_spaced(len(fitted), MOST_CELLS_REFITTED)]
    indices = zip(status.dims, np.unravel_index(kept, status.shape), strict=True)
    indexers = {dim: xr.Variable("sampled_cell", k) for dim, k in indices}
    places = [name for name, c in fit.coords.items() if set(c.dims) & set(status.dims)]
    return fit.drop_vars(places).isel(indexers).compute()


def fit_alternatives(
    fit: xr.Dataset, period: float, *, with_interval: bool
) -> dict[str, xr.Dataset]:
    """By name, the fit itself and then each alternative that applies to it."""
    fits = {f"as fitted ({fit.attrs['method']})": fit}
    for name, start, change in _alternatives(fit):
        if not with_interval:
            interval = None
        elif "estimator" in change:
            interval = "bootstrap" if change["estimator"] == "lmoments" else "profile"
        else:
            interval = read_attribute(fit, "interval") or "profile"
        with suppress(ValueError):  # Some are refused for this kind of fit: L-moments, for peaks.
            fits[name] = refit(start, **change, return_periods=[period], interval=interval)
    return fits


def _alternatives(fit: xr.Dataset) -> Iterator[tuple[str, xr.Dataset, dict[str, Any]]]:
    """The name of each alternative, the fit to start from, and the options to change."""
    model = model_of(fit)
    for method in METHODS:
        if method not in (model.method, *SECOND_PASSES):
            change: dict[str, Any] = {"method": method, "gap_risk": 1.0}
            if method == "discard":
                change["max_missing"] = None  # So that it takes this method's own default.
            yield method, fit, change
    if model.gap_risk != 1:
        yield "gap_risk 1", fit, {"gap_risk": 1.0}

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


def compare_at_cell(fits: dict[str, xr.Dataset], period: float) -> Section:
    """A row for each of one cell's fits, with its level and how far that is from the first's."""
    fit = next(iter(fits.values()))
    own = fit.sel(return_period=period)
    error = float(own["return_level_se"])
    rows: list[Row] = []
    for name, other in fits.items():
        level = other.sel(return_period=period)
        values = [
            float(level.get(f"return_level{end}", np.nan)) for end in ("", "_lower", "_upper")
        ]
        difference = values[0] - float(own["return_level"])
        texts = [format_estimate(value, error) for value in (*values, difference)]
        status = int(other["status"])
        shape = f"{float(other['xi']):z.3f}" if status == OK else words.status_name(status)
        rows.append([name, *texts, shape, f"{int(other['n_blocks']):,}"])
    title = words.with_units(words.level_name(period, fit), words.units_of(fit))
    return Section(["", title, "lower", "upper", "difference", "xi", "blocks"], rows)


def compare_over_cells(fits: dict[str, xr.Dataset], period: float) -> Section:
    """A row for each alternative, with how far it moves the levels of many cells."""
    (_, fit), *others = fits.items()
    own = fit.sel(return_period=period)
    levels = own["return_level"].values
    # Rivers differ a thousandfold in size, but a percentage of a temperature would mean nothing.
    is_relative = levels.max() > UNLIKE_SIZES * levels.min() > 0
    rows: list[Row] = []
    for name, other in others:
        change = (other["return_level"].sel(return_period=period) - own["return_level"]).values
        is_known = np.isfinite(change)
        if not is_known.any():
            rows.append([name, "0", "-", "-", "-", "-"])
            continue
        is_far = np.abs(change) > own["return_level_se"].values
        if is_relative:
            change = 100 * change / levels
        texts = [format_significant(q, 3) for q in np.percentile(change[is_known], (5, 50, 95))]
        rows.append([name, f"{is_known.sum():,}", *texts, f"{is_far[is_known].mean():.0%}"])
    median = words.with_units("median change", "%" if is_relative else words.units_of(fit))
    return Section(["", "fitted", "5th percentile", median, "95th", "beyond 1 std error"], rows)
