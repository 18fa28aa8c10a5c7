"""Covariates: find them, give them one value for each block, and check that they can be fitted.

A covariate may come by block, by year or as a series in time, which is average over each block. It
may also differ from cell to cell. A fit keeps it as `covariate_NAME`, and keeps as `at_NAME` the
value at which mu and sigma are reported.

The options `at` and `reference` choose a *climate*: a value for each covariate, or a year whose
values are looked up. The last part of this file reads those.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.maxima import is_fill_value
from xevmiss.core.cf import read_attribute
from xevmiss.core.matching import align_cells
from xevmiss.core.messages import quote_names, suggest_choices
from xevmiss.core.parallel import segment_means
from xevmiss.io.masking import as_plain, convert_quantity, require_numbers
from xevmiss.io.record import ON_RECORD
from xevmiss.model.options import Climate, Covariate
from xevmiss.model.workspace import COLLINEAR, MAX_COVARIATES
from xevmiss.time.calendars import DAY, as_dates, calendar_of, compute_now, dates_along
from xevmiss.time.timestamps import require_dates

HOW_TO_GIVE = "Give covariates='year', or a dictionary such as {'soi': soi} of DataArrays."
# Dates are compared as instants in a year of twelve 31-day months, which every calendar fits into.
MONTH = 31 * DAY
YEAR = 12 * MONTH
MOST_OTHER_YEARS = 4000  # An attribute of a NetCDF file should stay under 64 kB.


def covariates_by_name(
    given: Covariate | Sequence[Covariate] | None, source: xr.Dataset | xr.DataArray
) -> dict[str, xr.DataArray | None]:
    """Each covariate by name. None stands for the year of the block."""
    if given is None:
        return {}
    found: dict[str, xr.DataArray | None] = {}
    for item in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(item, str | Mapping):
            raise TypeError(f"covariates needs a name for each covariate. {HOW_TO_GIVE}")
        for name, values in ({item: item} if isinstance(item, str) else item).items():
            if name in found:
                raise ValueError(f"The covariate {name!r} is given twice. Give each once.")
            covariate = _look_up(name, values, source)
            _require_plain_name(name)
            found[name] = covariate
    if len(found) > MAX_COVARIATES:
        raise ValueError(f"{len(found)} covariates were given, and the limit is {MAX_COVARIATES}.")
    clashes = {f"{name}_{end}" for name in found for end in ("se", "lower", "upper")} & set(found)
    if clashes:
        name = min(clashes)
        raise ValueError(f"The covariate name {name!r} clashes with another's results. Rename it.")
    return found


def covariate_variables(
    covariates: Mapping[str, xr.DataArray | None], at: Climate | None, table: xr.Dataset
) -> dict[str, xr.Variable]:
    """The variables `covariate_NAME`, on the blocks, and `at_NAME`, where the fit is reported."""
    series = {name: _covariate_on_blocks(name, given, table) for name, given in covariates.items()}
    variables = {}
    for name, values in series.items():
        chosen = climate_field(name, series, at, "at", table)
        point = _last_value(values, table) if chosen is None else _one_value(name, chosen, table)
        attrs = {"long_name": f"{name} at which the fit is reported"}
        variables[f"covariate_{name}"] = values
        variables[f"at_{name}"] = xr.Variable(
            point.dims, point.data, attrs | {"units": values.attrs["units"]}
        )
    _require_independent({n: v.values for n, v in series.items() if v.ndim == 1 and not v.chunks})
    return variables


def fill_value_notes(covariates: Mapping[str, xr.DataArray | None]) -> list[str]:
    """Notes on covariates that hold a code such as -99.9, as files of climate indices often do.

    Lazy covariates are not computed for this.
    """
    notes = []
    for name, given in covariates.items():
        if given is None or given.chunks or not given.size:
            continue
        ends = np.array([end.reduce(given.values, axis=None) for end in (np.fmin, np.fmax)])
        codes = ends[is_fill_value(ends)]
        if len(codes):
            notes.append(
                f"The covariate {name!r} holds {codes[0]:g}, a usual code for missing data. If it "
                "is one, mask it with .where."
            )
    return notes


def require_present(name: str, covariate: np.ndarray, weight: np.ndarray, blocks: Any) -> None:
    """Refuse a covariate that all cells share, if it is absent for a block that any cell uses."""
    is_used = (weight > 0).reshape(-1, len(covariate)).any(axis=0)
    absent = np.flatnonzero(is_used & ~np.isfinite(covariate))
    if len(absent):
        raise ValueError(
            f"The covariate {name!r} is absent for {len(absent)} blocks in use, from "
            f"{blocks[absent[0]]} to {blocks[absent[-1]]}. Fill it in, or select the part of the "
            "record that it covers."
        )


def _require_plain_name(name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"\w+", name)):
        raise ValueError(
            f"The covariate name {name!r} cannot be part of a variable's name. Use letters, "
            "digits and underscores."
        )


def _look_up(name: str, values: object, source: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    """The covariate as a DataArray, from its values or its name in the source. None is the year."""
    if isinstance(values, str):
        if values == "year":
            return None
        known = [*source.coords, *(source.data_vars if isinstance(source, xr.Dataset) else ())]
        if values not in known:
            valid = suggest_choices(values, dict.fromkeys(["year", *known]))
            raise ValueError(f"There is no covariate {values!r}. {valid} {HOW_TO_GIVE}")
        values = source[values]
        if values.dtype.kind == "M" or (values.ndim == 1 and as_dates(values) is not None):
            raise ValueError(
                f"The covariate {name!r} holds dates. For a trend in time, give covariates='year'."
            )
    if isinstance(values, pd.Series):
        values = xr.DataArray(values.rename_axis(values.index.name or "year"))
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"The covariate {name!r} is a {type(values).__name__}, with no dates. {HOW_TO_GIVE}"
        )
    require_numbers(values.rename(name))
    return as_plain(values)


def _last_value(values: xr.Variable, table: xr.Dataset) -> xr.Variable:
    """The value of the latest block that has one. A given table may list the newest year first."""
    years = table["year"].values if "year" in table.coords else np.zeros(values.sizes["block"])
    position = xr.Variable("block", np.argsort(np.argsort(years, kind="stable")))
    if not position.size:
        return values.sum("block") * np.nan
    last = ((abs(values) < np.inf) * position).max("block")
    return values.where(position == last, 0.0).sum("block", skipna=False)


def _one_value(name: str, value: xr.DataArray, table: xr.Dataset) -> xr.Variable:
    if not set(value.dims) <= set(table["block_extreme"].dims) - {"block"}:
        raise ValueError(
            f"A fit is reported at one value of {name!r}. For several, fit first, and then call "
            f"fit.evmiss.return_level(100, at={{{name!r}: [...]}})."
        )
    return value.variable


def _require_independent(shared: Mapping[str, np.ndarray]) -> None:
    """Refuse shared covariates that are constant or collinear, since no cell could be fitted."""
    if not shared:
        return
    values = np.array(list(shared.values()))
    values = values[:, np.isfinite(values).all(axis=0)]
    if values.shape[1] <= len(shared):
        return  # So few blocks get a status, or the error about an absent covariate.
    for k, name in enumerate(shared):
        if not values[k].std() > 1e-12 * abs(values[k].mean()):
            raise ValueError(f"The covariate {name!r} is constant, so it has no slope. Drop it.")
        if k and np.linalg.eigvalsh(np.corrcoef(values[: k + 1]))[0] <= COLLINEAR:
            raise ValueError(
                f"The covariate {name!r} is collinear with {quote_names(list(shared)[:k])}, so "
                "their slopes cannot be told apart. Drop one of them."
            )


# One value for each block


@dataclass(frozen=True, eq=False)
class NamedCovariate:
    """A covariate as it was given, on its way to the blocks."""

    name: str
    array: xr.DataArray
    dim: Hashable  # The dimension that is matched to the blocks. The others are those of the cells.

    def error(self, words: str) -> ValueError:
        return ValueError(f"The covariate {self.name!r} {words}")

    def pick(self, keys: np.ndarray, wanted: np.ndarray) -> xr.Variable:
        """For each block, the row that has the key it wants."""
        index = pd.Index(keys)
        self.require_unique(index)
        return _take_rows(self.array.variable, self.dim, index.get_indexer(wanted))

    def average(self, keys: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> xr.Variable:
        """For each block, the mean of the rows whose keys run from its start up to its stop."""
        values = self.array.variable.transpose(..., self.dim)
        if np.any(np.diff(keys) < 0):
            values, keys = values[..., np.argsort(keys)], np.sort(keys)
        first, stop = np.searchsorted(keys, starts), np.searchsorted(keys, stops)
        edges = np.unique(np.concatenate([[0, len(keys)], first, stop]))
        means = xr.Variable(values.dims, segment_means(values.data, edges))
        return _take_rows(
            means, self.dim, np.where(stop > first, np.searchsorted(edges, first), -1)
        )

    def require_unique(self, index: pd.Index) -> None:
        if not index.is_unique:
            raise self.error(f"repeats a value of {self.dim!r}. Give each once.")


def _covariate_on_blocks(name: str, given: xr.DataArray | None, table: xr.Dataset) -> xr.Variable:
    """The covariate on (block, ...), with NaN where it is absent. None stands for the year."""
    if given is None:
        years = _years(name, table).astype(np.float64)
        return xr.Variable("block", years, {"long_name": f"{name} of the block", "units": "year"})
    at_cells = align_to_cells(given, f"The covariate {name!r}", table)
    cell_dims = [dim for dim in table["block_extreme"].dims if dim != "block"]
    along = [dim for dim in at_cells.dims if dim not in cell_dims]
    if len(along) != 1:
        raise ValueError(
            f"The covariate {name!r} has the dimensions {quote_names(at_cells.dims)}. It needs one "
            "of time, year or block, and may also have any of the record's: "
            f"{quote_names(cell_dims)}."
        )
    if not at_cells.size:
        raise ValueError(f"The covariate {name!r} is empty. Check the selection that made it.")
    values = _match_to_blocks(NamedCovariate(name, at_cells, along[0]), table)
    attrs = {"long_name": f"{name} of the block", "units": str(given.attrs.get("units", "1"))}
    return xr.Variable(values.dims, values.data, attrs | _other_year_attrs(given, values, table))


def _match_to_blocks(covariate: NamedCovariate, table: xr.Dataset) -> xr.Variable:
    """Match a covariate to the blocks by the first that applies: rows, blocks, dates or years."""
    array, dim = covariate.array, covariate.dim
    dates = dates_along(array, dim)
    is_own_dim = dim == table.attrs.get("dim")
    years = [c for n, c in array.coords.items() if str(n).lower() == "year" and c.dims == (dim,)]
    if is_own_dim and "block_end" in table and table["block_end"].dtype.kind == "i":
        return _match_by_row(covariate, table)
    if dim == "block" and not (is_own_dim and "block_end" in table):
        return _match_by_block(covariate, table)
    if dates is not None:
        require_dates(str(dim), dates)
        covariate.require_unique(dates)
        return _match_by_date(covariate, _instants(dates), table)
    if years and ("year" in table.coords or _is_from_record(table)):
        return covariate.pick(compute_now(years[0]).values, _years(covariate.name, table))
    if (years or is_own_dim) and not _is_from_record(table):
        return _match_by_block(covariate, table)
    raise covariate.error(
        f"runs along {dim!r}, which cannot be matched to the blocks. Give it dates, a 'year' "
        "coordinate, or one value for each block on the dimension 'block'."
    )


def _match_by_row(covariate: NamedCovariate, table: xr.Dataset) -> xr.Variable:
    """Average over each block's rows. A record with no dates has row numbers as its block ends."""
    rows, starts = covariate.array[covariate.dim].values, table["block_start"].values
    is_checkable = covariate.dim in covariate.array.coords and table.attrs["block"] != "labels"
    if np.any(starts >= len(rows)) or (is_checkable and np.any(rows[starts] != table["block"])):
        raise covariate.error(f"is not on the record's {covariate.dim!r}. Build it from that.")
    return covariate.average(np.arange(len(rows)), starts, table["block_end"].values)


def _match_by_block(covariate: NamedCovariate, table: xr.Dataset) -> xr.Variable:
    """Pick each block's value by its label, or by its position if the covariate has no labels."""
    labels, blocks = covariate.array[covariate.dim], table["block"]
    if covariate.dim not in covariate.array.coords:
        if labels.size != blocks.size:
            raise covariate.error(
                f"has {labels.size} values for {blocks.size} blocks. Give it one for each, or a "
                "'year' coordinate."
            )
        return covariate.pick(labels.values, labels.values)
    dates, block_dates = as_dates(labels), as_dates(blocks)
    if dates is None or block_dates is None:
        return covariate.pick(labels.values, blocks.values)
    return covariate.pick(_instants(dates), _instants(block_dates))


def _match_by_date(
    covariate: NamedCovariate, instants: np.ndarray, table: xr.Dataset
) -> xr.Variable:
    """Pick the values of a covariate that has one for each block or year, and average any other."""
    block_dates = as_dates(table.get("block_start", table["block"]))
    starts = None if block_dates is None else _instants(block_dates)
    if ON_RECORD not in covariate.array.attrs:
        if starts is not None and _are_block_dates(instants, starts):
            return covariate.pick(instants, starts)
        if pd.Index(instants // YEAR).is_unique:
            return covariate.pick(instants // YEAR, _years(covariate.name, table))
    if starts is not None and "block_end" in table:
        return covariate.average(instants, starts, _instants(table["block_end"].to_index()))
    years = _years(covariate.name, table).astype(np.int64)
    if not _are_calendar_years(table, years, starts):
        raise covariate.error(
            "cannot be average over blocks whose ends are not known. Fit the record itself, or "
            "give one value for each block: with the blocks' dates, or on the dimension 'block'."
        )
    return covariate.average(instants, years * YEAR, (years + 1) * YEAR)


def _are_block_dates(instants: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the dates are the starts of the blocks, as after resampling to the same blocks.

    Such dates cannot be matched by year: they put the water year 2000 in October 1999.
    """
    inside = starts[(starts >= instants.min()) & (starts <= instants.max())]
    if len(inside) < 2 or np.isin(inside, instants).mean() <= 0.5:
        return False
    spacing, block_spacing = (np.diff(np.sort(dates)).min() for dates in (instants, starts))
    return bool(0.8 * block_spacing <= spacing <= 1.25 * block_spacing)


def _are_calendar_years(table: xr.Dataset, years: np.ndarray, starts: np.ndarray | None) -> bool:
    """Whether each block can be taken to run from January to December."""
    if not len(years):
        return True
    if _is_from_record(table):
        per_year, season = (read_attribute(table, key) for key in ("blocks_per_year", "season"))
        return per_year == 1 and not season and starts is not None and not np.any(starts % YEAR)
    months = [] if starts is None else np.unique(starts % YEAR // MONTH).tolist()
    starts_midyear = len(months) == 1 and months[0] not in (0, 11)
    return pd.Index(years).is_unique and not starts_midyear


def _is_from_record(table: xr.Dataset) -> bool:
    return "block" in table.attrs


def _years(name: str, table: xr.Dataset) -> np.ndarray:
    if "year" not in table.coords:
        raise ValueError(
            f"The covariate {name!r} goes by year, but these blocks have no years. Give the "
            "record dates, or name the index of the maxima 'year'."
        )
    return table["year"].values


def _instants(dates: pd.Index) -> np.ndarray:
    """Dates as integers that can be compared between calendars."""
    calendar = calendar_of(dates)
    months, offsets = calendar.month_and_offset(calendar.ticks(dates))
    return months * MONTH + offsets


def _take_rows(values: xr.Variable, dim: Hashable, rows: np.ndarray) -> xr.Variable:
    """Take these rows of `dim` as the blocks, with NaN for row -1 and for infinite values."""
    taken = values.isel({dim: np.maximum(rows, 0)}).transpose(dim, ...).astype(np.float64)
    taken = xr.Variable(("block", *taken.dims[1:]), taken.data)
    if not len(rows):
        return taken.copy(data=np.empty(taken.shape))
    taken = taken.where(xr.Variable("block", rows >= 0) & (abs(taken) < np.inf))
    return taken.chunk({"block": -1}) if taken.chunks else taken


# A covariate's value in a given year, as in reference={"year": 1900} for global temperature


def _other_year_attrs(given: xr.DataArray, on_blocks: xr.Variable, table: xr.Dataset) -> dict:
    """Attributes that keep a series' values for the years before and after the record.

    They are kept only if, in the years of the record, the series' yearly means are the values that
    the blocks were given. Otherwise the two could not be compared.
    """
    if given.ndim != 1 or on_blocks.chunks or "year" not in table.coords:
        return {}
    yearly = _yearly_means(given)
    of_blocks = pd.Series(on_blocks.values).groupby(table["year"].values).mean().dropna()
    own, given_to_blocks = yearly.align(of_blocks, join="inner")
    others = yearly.drop(of_blocks.index, errors="ignore")
    # The means of a year's months and of its days differ a little.
    is_alike = (own - given_to_blocks).abs().max() <= 1e-3 * of_blocks.std()
    if not (is_alike and 0 < len(others) <= MOST_OTHER_YEARS):
        return {}
    return {"other_years": others.index.to_numpy(np.float64), "other_values": others.to_numpy()}


def value_in_years(
    name: str, covariate: xr.Variable, years: xr.DataArray, fit: xr.Dataset
) -> xr.DataArray:
    """The mean of the covariate over each year's blocks, or its value in another year."""
    if "year" not in fit.coords:
        raise ValueError(f"These blocks have no years. Give the value, as in {{{name!r}: ...}}.")
    known, values = _with_other_years(covariate, fit)
    _require_years(name, compute_now(years).values, years_known(covariate, fit))
    is_used = (xr.Variable("block", known) == years.variable) & values.notnull()
    count = is_used.sum("block")
    return xr.DataArray(
        values.where(is_used, 0.0).sum("block") / count.where(count > 0), years.coords
    )


def years_known(covariate: xr.Variable, fit: xr.Dataset) -> np.ndarray:
    """The years in which a fit holds its covariate."""
    known, values = _with_other_years(covariate, fit)
    return known[np.isfinite(values.values)] if values.ndim == 1 else known


def _with_other_years(covariate: xr.Variable, fit: xr.Dataset) -> tuple[np.ndarray, xr.Variable]:
    """The years and the values of the blocks, followed by any that were kept of other years."""
    known, values = fit["year"].values, xr.Variable(covariate.dims, covariate.data)
    if "other_years" in covariate.attrs and covariate.ndim == 1:
        known = np.append(known, covariate.attrs["other_years"])
        values = xr.Variable("block", np.append(values, covariate.attrs["other_values"]))
    return known, values


def _require_years(name: str, wanted: np.ndarray, present: np.ndarray) -> None:
    absent = np.setdiff1d(wanted[~np.isnan(wanted)], present)
    if not len(absent):
        return
    span = f", but has years from {present.min():g} to {present.max():g}" if len(present) else ""
    raise ValueError(
        f"The fit holds no value of {name!r} for the year {absent[0]:g}{span}. Give the value "
        f"itself, as in {{{name!r}: ...}}."
    )


def _yearly_means(given: xr.DataArray) -> "pd.Series[float]":
    """The series' mean in each year that it covers whole."""
    dates: Any = dates_along(given, given.dims[0])
    named = [c for name, c in given.coords.items() if str(name).lower() == "year" and c.dims]
    if dates is None and not (named and named[0].dtype.kind in "iuf"):
        return pd.Series([], dtype=np.float64)
    years = compute_now(named[0]).values if dates is None else np.asarray(dates.year)
    by_year = pd.Series(given.values, dtype=np.float64).groupby(years)
    return by_year.mean()[by_year.count() >= 0.95 * by_year.count().median()].dropna()


# The values at which a fit is asked about: the climates `at` and `reference`, and sizes of events


def climate_values(given: object, names: list[str], option: str) -> Mapping[str, object]:
    """Check `at` or `reference`, and return it as a mapping from names to values.

    If the fit has only one covariate, its value needs no name. The name "year" stands for every
    covariate that is not named.
    """
    if given is None:
        return {}
    if not names:
        raise ValueError(f"{option}= needs a fit with covariates, such as covariates='year'.")
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise ValueError(f"{option}= must name its covariates, as in {{{names[0]!r}: ...}}.")
        return {names[0]: given}
    for name in given:
        if name not in (*names, "year"):
            valid = suggest_choices(name, dict.fromkeys([*names, "year"]))
            raise ValueError(f"{option}= names {name!r}, which is no covariate. {valid}")
    if set(given) > set(names):
        raise ValueError(f"{option}= gives every covariate, and a year too. Give one or the other.")
    return given


def climate_field(
    name: str, covariates: Mapping[str, xr.Variable], given: object, option: str, fit: xr.Dataset
) -> xr.DataArray | None:
    """The value that `at` or `reference` gives one covariate, by its name or by a year, if any."""
    chosen = climate_values(given, list(covariates), option)
    prefix = "" if option == "at" else f"{option}_"
    if name in chosen:
        units = covariates[name].attrs.get("units")
        return as_field(chosen[name], f"{option}[{name!r}]", prefix + name, fit, units)
    if "year" not in chosen or "year" in covariates:
        return None
    years = as_field(chosen["year"], f"{option}['year']", prefix + "year", fit, "year")
    return value_in_years(name, covariates[name], years, fit).assign_attrs(years=years.variable)


def as_field(
    given: object, what: str, dim: str, fit: xr.Dataset, units: str | None = None
) -> xr.DataArray:
    """Make a DataArray of a number, a list or a DataArray that a user gave.

    A list goes along the new dimension `dim`, and a DataArray is lined up with the fit's cells.
    Quantities of pint are converted to `units`. Errors call the argument `what`.
    """
    given = convert_quantity(given, units, what)
    values = given if isinstance(given, xr.DataArray) else np.asarray(given)
    if values.dtype.kind not in "iuf" or values.size == 0:
        raise ValueError(
            f"{what} must be a number, a list of numbers or a DataArray, not {given!r}."
        )
    if isinstance(values, xr.DataArray):
        if "block" in values.dims:  # The fit's own blocks must stay apart from these.
            values = values.rename(block=f"{dim}_block")
        return align_to_cells(values, what, fit).astype(np.float64, keep_attrs=True)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, and a field must be a DataArray, not {given!r}.")
    if values.ndim == 0:
        return xr.DataArray(values.astype(np.float64))
    return xr.DataArray(values.astype(np.float64), {dim: values}, [dim])


def align_to_cells(values: xr.DataArray, what: str, fit: xr.Dataset) -> xr.DataArray:
    """Select the values at the fit's cells. It is an error if they do not cover them all."""
    return align_cells(values, fit["block_extreme"], what, skip=("block", "return_period"))
