"""What the HTML page is about: the whole fit, and a few of its cells in detail.

A large grid's blocks may not fit in memory, so all that the page needs from them is found in one
pass.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cf import is_ungauged
from xevmiss.core.flags import NO_DATA, OK
from xevmiss.inference.answers import years_used
from xevmiss.inference.options import LevelQuestion
from xevmiss.inference.points import Point
from xevmiss.inference.return_levels import return_level
from xevmiss.inference.significance import goodness_of_fit
from xevmiss.report import words
from xevmiss.report.facts import (
    CHUNK_VALUES,
    chunk_if_large,
    left_out_by_reason,
    restore_integer_flags,
    select_points,
    shortest_window,
)
from xevmiss.report.headline import SIGNIFICANCE
from xevmiss.report.markup import HALF_INCHES, PagePart, draw_image, heading
from xevmiss.report.plot import DatasetPlots
from xevmiss.report.plot.geometry import map_dims

MOST_DETAILED = 8
MOST_DETAILED_UNASKED = 3  # With more places than this and no point, the page picks an example.
MOST_CELLS_REFITTED = 500
MAP_INCHES = (7.0, 3.8)
N_TEST_REFITS = 500  # For the p-value of the test of fit


@dataclass(frozen=True, eq=False)
class PageScope:
    """What a page is about."""

    fit: xr.Dataset  # Each cell's results are in memory, but its blocks may still be lazy.
    block_totals: xr.Dataset  # Over the places: `all_observed`, `all_possible`, `all_left_out`
    detail: xr.Dataset  # The part of the fit that is shown in detail, in memory
    is_example: bool  # Whether the page chose that part, since the user did not

    @property
    def is_series(self) -> bool:
        return self.fit["status"].size == 1

    @property
    def is_one_place(self) -> bool:
        return _count_places(self.fit) == 1

    @property
    def has_overview(self) -> bool:
        """Whether some places are not shown in detail, and so need ranges and maps."""
        return self.fit["status"].size > self.detail["status"].size

    @property
    def longest_period(self) -> float:
        return float(self.fit["return_period"].max())

    @cached_property
    def places(self) -> list[xr.Dataset]:
        """The places in detail, each with any windows."""
        sizes = {dim: n for dim, n in self.detail["status"].sizes.items() if dim != "window"}
        indices = np.ndindex(*sizes.values())
        return [self.detail.isel(dict(zip(sizes, index, strict=True))) for index in indices]

    @property
    def fitted_places(self) -> list[xr.Dataset]:
        return [place for place in self.places if (place["status"] == OK).any()]

    @cached_property
    def tests_of_fit(self) -> list[xr.Dataset | None]:
        """For each fitted place. Some models have no such test."""
        try:
            tests = [goodness_of_fit(p, SIGNIFICANCE, N_TEST_REFITS, 0) for p in self.fitted_places]
        except ValueError:
            return [None] * len(self.fitted_places)
        return [test if test["p_value"].count() else None for test in tests]

    @cached_property
    def mapped(self) -> xr.Dataset:
        """The fit at its longest window, since a range over all windows would mean nothing."""
        if "window" not in self.fit.dims:
            return self.fit
        return self.fit.isel(window=int(self.fit["window"].values.argmax()))

    @property
    def window_notes(self) -> list[str]:
        """For a table of `mapped`."""
        return [f"For {words.window_words(self.mapped)}."] if "window" in self.fit.dims else []

    @property
    def fitted_cells(self) -> list[xr.Dataset]:
        cells = (cell for place in self.places for cell in self.cells_of(place))
        return [cell for cell in cells if cell["status"] == OK]

    @staticmethod
    def cells_of(place: xr.Dataset) -> list[xr.Dataset]:
        """The cells that get plots of their own: those of the shortest and the longest window."""
        if "window" not in place.dims:
            return [place]
        lengths = place["window"].values
        return [place.isel(window=k) for k in dict.fromkeys([lengths.argmin(), lengths.argmax()])]

    def name_of(self, cell: xr.Dataset) -> str:
        """What tells a cell or a place from the page's others."""
        names = [] if self.is_one_place else [words.place_name(cell)]
        if "window" in self.fit.dims and "window" not in cell.dims:
            names.append(words.window_words(cell))
        return ", ".join(names)

    def heading_for(self, place: xr.Dataset) -> Iterator[PagePart]:
        """A page about one place needs no such headings."""
        if name := self.name_of(place):
            yield heading(f"At {name}")

    def draw_map(
        self, result: str | xr.DataArray, caption: str, *, is_main: bool = False, **keywords: Any
    ) -> Iterator[PagePart]:
        """A map of a result, if the cells have positions and it is not the same in all of them."""
        fit = self.fit
        try:
            mapped_dims = map_dims(fit["status"])
        except ValueError:
            return
        values = (fit[result] if isinstance(result, str) else result).where(
            fit["status"] != NO_DATA
        )
        if "window" in mapped_dims or not (values.max() > values.min() or "stipple" in keywords):
            return
        # Along any other dimension, such as models, the map follows the last cell in detail.
        last = self.cells_of(self.places[-1])[-1]
        for dim, name in zip(words.cell_sizes(fit), words.naming_coordinates(fit), strict=True):
            if dim not in mapped_dims:
                keywords[str(name)] = last[name].values[()]
                caption = f"{caption} For {words.place_words(last, [name])}."
        if is_main:
            keywords.setdefault("figsize", MAP_INCHES)
        else:
            keywords |= {"marks": False, "robust": True, "figsize": HALF_INCHES}
        yield draw_image(caption, DatasetPlots(fit).map, result, title="", **keywords)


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
    if _count_places(fit) == 1:
        lone = [dim for dim, size in fit["status"].sizes.items() if size == 1]
        fit, detail = fit.squeeze(lone), detail.squeeze([d for d in lone if d in detail.dims])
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
    if is_ungauged(fit):
        return xr.Dataset()
    fit = shortest_window(fit)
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


def sample_fitted_cells(fit: xr.Dataset) -> xr.Dataset:
    """Fitted cells from all over the grid, along one dimension and in memory."""
    status = fit["status"]
    fitted = np.flatnonzero(status.values == OK)
    spread = np.linspace(0, len(fitted) - 1, min(len(fitted), MOST_CELLS_REFITTED))
    kept = fitted[spread.round().astype(int)]
    indices = zip(status.dims, np.unravel_index(kept, status.shape), strict=True)
    indexers = {dim: xr.Variable("sampled_cell", k) for dim, k in indices}
    places = [name for name, c in fit.coords.items() if set(c.dims) & set(status.dims)]
    return fit.drop_vars(places).isel(indexers).compute()
