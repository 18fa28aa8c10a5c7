"""What a page is about, read in as few passes over the fit as it can be."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xevmiss.core.statuses import OK
from xevmiss.inference.levels import return_level
from xevmiss.inference.points import Point
from xevmiss.inference.questions import LevelQuestion
from xevmiss.report.chosen_cells import (
    CHUNK_VALUES,
    chosen,
    in_chunks,
    with_whole_flags,
    years_used,
)
from xevmiss.report.fit_words import cell_sizes
from xevmiss.report.left_out import reasons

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
