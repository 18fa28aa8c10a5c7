"""Make the fits of a study comparable, or say why they are not.

A *source* is the fit of one observed record or one model. The first observed one sets the study's
cells, its units and the baseline of its covariates.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.attribution.synthesis import JOINED_ROWS
from xevmiss.core.cf import cf_attrs, is_ungauged, read_attribute
from xevmiss.core.matching import align_cells
from xevmiss.core.messages import EvmissWarning, quote_names, warn
from xevmiss.core.provenance import FILES
from xevmiss.core.units import Conversion, find_conversion
from xevmiss.inference.intervals import resolve_climate
from xevmiss.inference.options import CovariateFields
from xevmiss.inference.points import require_fitted
from xevmiss.inference.rarity import as_event
from xevmiss.io.masking import convert_quantity
from xevmiss.model.future_covariates import OTHER_BASELINE
from xevmiss.model.specification import model_of, require_fit

# Fits that differ in one of these are likely to be of different events.
EVENT_OPTIONS = ("season", "window_hours", "statistic")
# Covariates of two names measure one thing if they correlate this well in their shared years, and
# neither varies more than this many times as much as the other.
LEAST_CORRELATION, MOST_SPREAD = 0.5, 4.0


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    fit: xr.Dataset  # On the study's cells
    is_observed: bool
    conversion: Conversion | None  # To the study's units. A proportional trend may do without.


class SourceNotes:
    """Puts a source's name on its errors, and gives each warning once for all who share it."""

    def __init__(self) -> None:
        self._names_by_note: dict[str, dict[str, None]] = {}

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EvmissWarning)
            try:
                yield
            except ValueError as error:
                raise ValueError(f"{name!r}: {error}") from None
        for warning in caught:
            self._names_by_note.setdefault(str(warning.message), {})[name] = None

    def __iter__(self) -> Iterator[str]:
        for note, names in self._names_by_note.items():
            yield f"{quote_names(names)}: {note}"


def gather_sources(observations: object, models: object, notes: SourceNotes) -> list[Source]:
    """The observed sources, followed by the models."""
    observed, modelled = (
        _fits_by_name("observations", observations),
        _fits_by_name("models", models),
    )
    if not observed:
        raise ValueError("An attribution needs observations, as in observations={'ERA5': fit}.")
    names = [*JOINED_ROWS, *(name for name, _ in observed + modelled)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"The result would have two rows called {repeated[0]!r}. Give each fit a name of its "
            f"own, other than {quote_names(JOINED_ROWS)}."
        )
    sources: list[Source] = []
    for k, (name, fit) in enumerate(observed + modelled):
        with notes.about(name):
            if not require_fit(fit)["status"].ndim:
                fit = fit.compute()  # One series is small, and is asked several questions.
                if k < len(observed):
                    require_fitted(fit)
            first = sources[0].fit if sources else fit
            _require_alike(fit, first)
            conversion = _conversion_to(fit, first)
            sources.append(Source(name, _on_cells(fit, first), k < len(observed), conversion))
    return sources


def _fits_by_name(option: str, given: object) -> list[tuple[str, xr.Dataset]]:
    if isinstance(given, xr.Dataset) or not isinstance(given, Mapping):
        raise TypeError(f"{option} must be a dict that names each fit, as in {{'name': fit}}.")
    return [(str(name), fit) for name, fit in given.items()]


def is_proportional(fit: xr.Dataset) -> bool:
    return model_of(fit).trend == "proportional"


def units_of(fit: xr.Dataset) -> str:
    return str(fit["block_extreme"].attrs.get("units") or "")


def describe_fit(fit: xr.Dataset) -> str:
    """Such as "71 years, 1950-2020, from era5.nc, with a location trend in warming"."""
    model, years = model_of(fit), fit.coords.get("year")
    parts = [f"{fit.sizes['block']:,} {'years' if model.blocks_per_year == 1 else 'blocks'}"]
    if years is not None:
        parts.append(f"{years.values.min():g}-{years.values.max():g}")
    if is_ungauged(fit):
        parts[0] = f"interpolated from {fit.attrs['n_stations']:,} stations"
    if files := [PurePath(path).name for path in str(fit.attrs.get(FILES, "")).splitlines()]:
        parts.append(f"from {' to '.join(dict.fromkeys([files[0], files[-1]]))}")
    return ", ".join([*parts, f"with a {model.trend} trend in {' and '.join(model.covariates)}"])


def _require_alike(fit: xr.Dataset, first: xr.Dataset) -> None:
    model, wanted = model_of(fit), model_of(first)
    if not model.covariates:
        raise ValueError(
            "This fit has no trend, so it knows only one climate. Fit it with covariates, such as "
            "covariates='year'."
        )
    if model.extreme != wanted.extreme:
        raise ValueError(
            f"This fit is to {model.extreme}ima, and the observations' to {wanted.extreme}ima. Fit "
            f"it with extreme={wanted.extreme!r}."
        )
    if is_proportional(fit) != is_proportional(first):
        raise ValueError(
            "A change in per cent, from a proportional trend, cannot be joined with one in the "
            f"data's units. Fit this with trend={wanted.trend!r}, as the observations are."
        )
    own, other = (cf_attrs("period", each)["units"] for each in (fit, first))
    if own != other:
        raise ValueError(
            f"This fit counts return periods in {own}, and the observations' in {other}. Give both "
            "records dates, or give blocks_per_year=."
        )
    if not np.isclose(model.blocks_per_year, wanted.blocks_per_year, rtol=0.1):  # Calendars differ.
        raise ValueError(
            f"This fit has {model.blocks_per_year:.3g} blocks a year, and the observations' "
            f"{wanted.blocks_per_year:.3g}, so their scales cannot be compared. Give both the same "
            "block=."
        )
    for option in EVENT_OPTIONS:
        own, other = (read_attribute(each, option) for each in (fit, first))
        if own != other and "block" in fit.attrs and "block" in first.attrs:
            warn([f"Its {option} is {own}, and the observations' is {other}. Fit them alike."])


def _conversion_to(fit: xr.Dataset, first: xr.Dataset) -> Conversion | None:
    units, wanted = units_of(fit), units_of(first)
    if not (units and wanted):
        if units != wanted and not is_proportional(first):
            warn([f"Only one of it and the observations has units: both count as {units}{wanted}."])
        return Conversion()
    conversion = find_conversion(units, wanted)
    if conversion is None and not is_proportional(first):  # Daily rain is often in plain mm.
        conversion = find_conversion(f"{units}/d", wanted) or find_conversion(units, f"{wanted}/d")
        if conversion:
            warn(
                [f"It is in {units!r}, the observations in {wanted!r}: a depth counts as a day's."]
            )
    # A proportional trend is compared by ratios. A factor between the units cancels in those, but
    # an offset, as between K and degC, does not.
    is_comparable = not (conversion and conversion.offset) if is_proportional(first) else conversion
    if not is_comparable:
        raise ValueError(
            f"This fit is in {units!r} and the observations' in {wanted!r}, and their changes "
            "cannot be compared. Convert one record, set its attribute 'units', and fit it again."
        )
    return conversion


def _on_cells(fit: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """The fit at the cells of the first, in their order and with their coordinates."""
    own, cells = fit["status"], first["status"]
    if fit is first or own.ndim == cells.ndim == 0:
        return fit
    positions = own.copy(data=np.arange(own.size).reshape(own.shape))
    try:
        positions = align_cells(positions, cells, "It")
    except ValueError as error:
        detail = str(error).partition(". Put it")[0]
        raise ValueError(
            f"{detail}. Put the records on one grid, and fit them again: a fit cannot be regridded."
        ) from None
    if positions.ndim != own.ndim or set(positions.dims) != set(cells.dims):
        raise ValueError(
            f"This fit has the dimensions {quote_names(own.dims)}, and the observations' "
            f"{quote_names(cells.dims)}. Choose the same cells of each with .sel. Join an ensemble "
            "with fit(members=), and give each model as a fit of its own."
        )
    indices = np.unravel_index(positions.values, own.shape)
    along = {
        dim: np.moveaxis(indices[k], k, 0).reshape(positions.shape[k], -1)[:, 0]
        for k, dim in enumerate(own.dims)
    }
    moved = {d: rows for d, rows in along.items() if not np.array_equal(rows, range(own.sizes[d]))}
    fit = fit.drop_vars(list(own.coords)).isel(moved)
    fit = fit.rename({a: b for a, b in zip(own.dims, positions.dims, strict=True) if a != b})
    return fit.assign_coords(cells.coords)


# What each source is asked


def _is_by_source(given: object, sources: list[Source]) -> bool:
    """Whether an option is a dict by the sources' names, and not by the covariates'."""
    names = {source.name for source in sources} - {"year", *model_of(sources[0].fit).covariates}
    return isinstance(given, Mapping) and bool(names & set(map(str, given)))


def _entry_of(source: Source, given: Mapping[Any, Any], option: str) -> Any:
    entries = {str(name): entry for name, entry in given.items()}
    if source.name not in entries:
        raise ValueError(f"{option}= goes by name, and has no entry for this fit. Give it one.")
    return entries[source.name]


def event_of(source: Source, sources: list[Source], value: Any) -> xr.DataArray:
    """The event in an observed source's own units. One value for all is in the first's."""
    first = sources[0]
    if isinstance(value, Mapping):
        if others := set(map(str, value)) - {each.name for each in sources if each.is_observed}:
            raise ValueError(
                f"value= names {min(others)!r}, which is not among the observations. A model is "
                "asked about its own level for the event's return period."
            )
        event = as_event(_entry_of(source, value, "value"), source.fit)
    elif source.conversion is None:
        raise ValueError(
            f"This fit is in {units_of(source.fit)!r}, and {first.name!r} in "
            f"{units_of(first.fit)!r}. Give the event in each, as in value={{{first.name!r}: ..., "
            f"{source.name!r}: ...}}."
        )
    else:
        event = as_event(value, first.fit)
        event = (event - source.conversion.offset) / source.conversion.factor
    _require_one_per_cell(event, source.fit, "value")
    return xr.DataArray(event.variable).drop_attrs()


def climates_of(
    source: Source, sources: list[Source], asked: Mapping[str, Any]
) -> dict[str, Mapping[str, Any]]:
    """`at`, `reference` and any `future`, as this source's fit must be asked for them."""
    first, covariates = sources[0].fit, model_of(source.fit).covariates
    named = {
        option: _name_covariates(given, source.fit, first)
        for option, given in asked.items()
        if not _is_by_source(given, sources)
    }
    # A covariate that only `at` names is the same in every climate, so a fit may lack it.
    compared = {name for option in named if option != "at" for name in named[option]}
    held = set(model_of(first).covariates) - compared - set(covariates)
    if len(named) == len(asked):
        named["at"] = {n: v for n, v in named["at"].items() if n == "year" or n not in held}
    if foreign := {name for climate in named.values() for name in climate} - {"year", *covariates}:
        raise ValueError(
            f"This fit has no covariate {min(foreign)!r}, but {quote_names(covariates)}. Name the "
            "covariates alike in every fit, or give each climate by its year."
        )
    _move_to_baseline(named, source.fit, first)
    return {
        option: named[option] if option in named else _entry_of(source, given, option)
        for option, given in asked.items()
    }


def resolve_climates(fit: xr.Dataset, climates: Mapping[str, Any]) -> dict[str, CovariateFields]:
    """The value of each covariate in each climate."""
    now = resolve_climate(fit, climates["at"])
    fields = {o: resolve_climate(fit, given, o, default=now) for o, given in climates.items()}
    for option, climate in fields.items():
        for field in climate.values():
            _require_one_per_cell(field, fit, option)
        is_same = all(not v.chunks and v.variable.equals(now[n]) for n, v in climate.items())
        if is_same and option != "at":
            raise ValueError(
                f"at= and {option}= are the same climate. Give at= that of the event, and "
                f"{option}= another."
            )
    return fields


def _require_one_per_cell(field: xr.DataArray, fit: xr.Dataset, option: str) -> None:
    if not set(field.dims) <= set(fit["status"].dims):
        raise ValueError(
            f"A study takes one {option}= for each cell. Call attribute() once for each of several."
        )


def _name_covariates(given: Any, fit: xr.Dataset, first: xr.Dataset) -> dict[str, Any]:
    """A climate by this fit's names, which may differ if each fit has only one covariate."""
    own, observed = model_of(fit).covariates, model_of(first).covariates
    is_renamed = len(own) == len(observed) == 1 and len({*own, *observed} - {"year"}) == 2
    if is_renamed and (not isinstance(given, Mapping) or observed[0] in given):
        _require_same_measure(fit, own[0], first, observed[0])
        if isinstance(given, Mapping):
            return {own[0] if name == observed[0] else name: v for name, v in given.items()}
    if isinstance(given, Mapping):
        return dict(given)
    if len(own) > 1 or (own == ("year",)) != (observed == ("year",)):
        raise ValueError(f"Name each climate's covariate, as in {{{observed[0]!r}: {given}}}.")
    return {own[0]: given}


def _require_same_measure(fit: xr.Dataset, name: str, first: xr.Dataset, partner: str) -> None:
    """A model's `gsat` may stand for the observed `warming`, but its `co2` may not."""
    own, observed = _by_year(fit, name).align(_by_year(first, partner), join="inner")
    spreads = sorted([own.std(), observed.std()])
    if not (spreads[1] < MOST_SPREAD * spreads[0] and own.corr(observed) > LEAST_CORRELATION):
        raise ValueError(
            f"Its covariate {name!r} does not follow the observations' {partner!r} in the years "
            "that they share. Give each climate by its year; or, if the two measure one thing, "
            "give them one name."
        )
    warn([f"Its covariate {name!r} is taken as the observations' {partner!r}."])


def _move_to_baseline(named: dict[str, dict[str, Any]], fit: xr.Dataset, first: xr.Dataset) -> None:
    """Move the values that are asked for to this fit's baseline, if that is plainly another one.

    It is if the two series have no value in common in the years that they share, as with a model's
    global temperature in K and an observed anomaly. A smaller offset may be a model's own rate of
    warming. That is only warned of, and only if it would change the answer.
    """
    own_names, observed_names = model_of(fit).covariates, model_of(first).covariates
    for name in own_names:
        partner = observed_names[0] if len(own_names) == len(observed_names) == 1 else name
        by_value = [climate for climate in named.values() if name in climate]
        if not by_value or "year" in (name, partner) or partner not in observed_names:
            continue
        units = fit[f"covariate_{name}"].attrs.get("units")
        wanted = first[f"covariate_{partner}"].attrs.get("units")
        if (find_conversion(str(units), str(wanted)) or Conversion()).factor != 1:
            raise ValueError(
                f"Its {name} is in {units!r}, and the observations' in {wanted!r}. Give each "
                "climate by its year, or convert the covariate and fit again."
            )
        own, observed = _by_year(fit, name).align(_by_year(first, partner), join="inner")
        offset = own.mean() - observed.mean()
        words = f"Its {name} differs from the observations' by {offset:+.4g} in their shared years"
        by_year = any(name not in climate and "year" in climate for climate in named.values())
        if own.min() > observed.max() or own.max() < observed.min():
            warn([f"{words}. That is taken as another baseline, and added to each climate."])
            for climate in by_value:
                climate[name] = np.add(convert_quantity(climate[name], units, name), offset)
        elif abs(offset) > OTHER_BASELINE * observed.std() and (
            by_year or model_of(fit).trend == "location_scale"
        ):
            warn([f"{words}. If it has another baseline, give every climate by its year."])


def _by_year(fit: xr.Dataset, name: str) -> "pd.Series[float]":
    """A covariate's mean in each year. It is empty if there are no years, or it differs by cell."""
    covariate = fit[f"covariate_{name}"]
    if "year" not in fit.coords or covariate.ndim > 1:
        return pd.Series([], dtype=np.float64)
    return pd.Series(covariate.values).groupby(fit["year"].values).mean().dropna()
