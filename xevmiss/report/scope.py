"""What a page is about, read in as few passes over the fit as it can be."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.table import SECOND_PASSES
from xevmiss.core.cf import read_attribute
from xevmiss.core.flags import OK, STATUSES
from xevmiss.inference.options import LevelQuestion
from xevmiss.inference.points import Point
from xevmiss.inference.return_levels import return_level
from xevmiss.model.methods import METHODS
from xevmiss.model.specification import model_of
from xevmiss.pipeline import refit
from xevmiss.report.facts import (
    CHUNK_VALUES,
    chosen,
    in_chunks,
    reasons,
    with_whole_flags,
    years_used,
)
from xevmiss.report.layout import Row, Section, number, rounded
from xevmiss.report.words import cell_sizes, level_name, units_of, with_units

# MERGED: What a page is about, read in as few passes over the fit as it can be.


MOST_DETAILED = 8
MOST_DETAILED_UNASKED = 3
MOST_COMPARED = 500


@dataclass(frozen=True, eq=False)
class Scope:
    fit: xr.Dataset  # With each cell's results in memory, and its blocks perhaps still lazy
    by_block: xr.Dataset  # Over all cells: `all_observed`, `all_possible` and `all_left_out`
    place: xr.Dataset  # The part that is shown in detail, in memory
    is_example: bool  # Whether the page chose that part

    @property
    def is_series(self) -> bool:
        return self.fit["status"].size == 1

    @property
    def longest(self) -> float:
        return float(self.fit["return_period"].max())

    @property
    def cells(self) -> list[xr.Dataset]:
        """Those that are shown in detail. Of many windows, some from the first to the last."""
        sizes = cell_sizes(self.place)
        indices = list(np.ndindex(*sizes.values()))
        kept = _spread(len(indices), MOST_DETAILED)
        return [self.place.isel(dict(zip(sizes, indices[k], strict=True))) for k in kept]


def scope_of(fit: xr.Dataset, point: Point) -> Scope:
    fit = chosen(with_whole_flags(in_chunks(_with_levels(fit))), {})
    place = chosen(fit, point) if point else None  # A mistake shows before the long work.
    if place is not None and _n_places(place) > MOST_DETAILED:
        raise ValueError(
            f"The point leaves {place['status'].size:,} cells, and a report shows {MOST_DETAILED} "
            f"at most in detail. Choose along each of {', '.join(map(str, place['status'].dims))}."
        )
    fit = fit.compute() if fit["weight"].size <= CHUNK_VALUES else fit
    results = fit.drop_vars([name for name, v in fit.data_vars.items() if "block" in v.dims])
    totals = _by_block(fit)
    known = results.assign(years_used(fit)).assign(totals.data_vars.variables).compute()
    by_block = known[list(totals.data_vars)].assign_coords(totals.coords)
    fit = fit.assign(known.drop_vars(list(totals.data_vars)).data_vars.variables)
    is_example = place is None and _n_places(fit) > MOST_DETAILED_UNASKED
    place = fit.isel(_typical(fit)) if is_example else chosen(fit, point)
    if fit["status"].size == 1:
        fit = place = fit.squeeze(fit["status"].dims)
    return Scope(fit, by_block, place.compute(), is_example)


def sample_of(fit: xr.Dataset) -> xr.Dataset:
    """Fitted cells from all over the grid, along one dimension and in memory."""
    status = fit["status"]
    fitted = np.flatnonzero(status.values == OK)
    indices = np.unravel_index(fitted[_spread(len(fitted), MOST_COMPARED)], status.shape)
    places = [name for name, c in fit.coords.items() if set(c.dims) & set(status.dims)]
    at = {dim: xr.Variable("sampled_cell", k) for dim, k in zip(status.dims, indices, strict=True)}
    return fit.drop_vars(places).isel(at).compute()


def _with_levels(fit: xr.Dataset) -> xr.Dataset:
    """A fit may have been cut to one period, or have lost its levels."""
    if "return_level" in fit and "return_period" in fit["return_level"].dims:
        return fit
    periods = fit["return_period"].values if "return_period" in fit.coords else None
    levels = return_level(fit, LevelQuestion(periods))
    fit = fit.drop_vars([*levels.data_vars, "return_period"], errors="ignore")
    return fit.assign(levels.data_vars).assign_attrs(interval=levels.attrs["interval"])


def _by_block(fit: xr.Dataset) -> xr.Dataset:
    cells, is_inside = fit["status"].dims, fit["in_record"] == 1
    found = reasons(fit)
    totals = {
        "observed": fit["n_observed"].where(is_inside, 0).sum(cells, dtype=np.float64),
        "possible": fit["n_possible"].where(is_inside, 0).sum(cells, dtype=np.float64),
        "left_out": xr.concat([mask.sum(cells) for mask in found.values()], "reason"),
    }
    return xr.Dataset(
        {f"all_{name}": v.variable for name, v in totals.items()}, {"reason": [*found]}
    )


def _n_places(fit: xr.Dataset) -> int:
    """A station's windows go together."""
    return fit["status"].size // fit["status"].sizes.get("window", 1)


def _typical(fit: xr.Dataset) -> dict[Hashable, int]:
    """Among the longest records, the one whose level is nearest to their median."""
    status = fit["status"]
    level = fit["return_level"].isel(return_period=-1).transpose(*status.dims).values
    n_blocks = fit["n_blocks"].fillna(0).transpose(*status.dims).values
    is_fitted = (status.values == OK) & np.isfinite(level)
    index = np.argmax(n_blocks)
    if is_fitted.any():
        is_long = is_fitted & (n_blocks >= np.median(n_blocks[is_fitted]))
        index = np.argmin(np.where(is_long, np.abs(level - np.median(level[is_long])), np.inf))
    found = zip(status.dims, np.unravel_index(index, status.shape), strict=True)
    return {dim: int(k) for dim, k in found if dim != "window"}


def _spread(n: int, most: int) -> np.ndarray:
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


# MERGED: How much the choice of method matters: the fit's own blocks, fitted again in other ways.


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
