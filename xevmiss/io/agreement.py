"""Refuse to join files that differ in what they mean."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.places import geographic
from xevmiss.io.calendars import dates_along
from xevmiss.io.conversion import plain_units
from xevmiss.io.station_ids import ID_NAME, counts_rows, ids_in

ALIKE = "Give files of one variable, run and set of places, or fit them one at a time."
# Attributes that say what a variable is. Those that a file leaves out are not compared.
MEANINGS = ("standard_name", "positive", "GRIB_paramId", "GRIB_stepType", "GRIB_typeOfLevel")
# Global attributes that say which run or station a file is of, in CMIP, CORDEX and elsewhere.
ORIGINS = (
    *("source_id", "model_id", "driving_source_id", "driving_model_id", "frequency"),
    *("variant_label", "realization", "realization_index", "physics_version", "member_id"),
    *("initialization_method", "driving_variant_label", "driving_model_ensemble_member"),
    *("sub_experiment_id", "station_id", "site_id", "site_code", "wmo_id"),
)
EXPERIMENTS = ("experiment_id", "driving_experiment_id", "driving_experiment_name", "scenario")
PAST = re.compile(r"historical|historicalExt|esm-hist|hist|20c3m", re.I)
NO_SEQUEL = re.compile(r".*(control|co2|evaluation|amip|hist-|historical(nat|ghg|misc)).*", re.I)
# Numbers with no dimension that differ from file to file of one record.
INCIDENTAL = ("expver", "step", "forecast_period", "forecast_reference_time")
LEVELS = re.compile(
    r"height.*|depth.*|.*level|p?lev|altitude|realization|member|number|lat(itude)?|lon(gitude)?"
)
STATION_DRIFT_DEGREES = 0.05  # Agencies correct their stations' positions.


@dataclass(frozen=True, eq=False)
class Part:
    """One file's share of a record."""

    path: Path
    dataset: xr.Dataset
    dim: Hashable

    @property
    def times(self) -> pd.Index:
        dates = dates_along(self.dataset, self.dim)
        return self.dataset.indexes[self.dim] if dates is None else dates

    @property
    def values(self) -> dict[Hashable, xr.Variable]:
        others = bounds_and_mappings(self.dataset)
        variables = self.dataset.data_vars.variables
        return {n: v for n, v in variables.items() if self.dim in v.dims and n not in others}


def refuse(first: Part, second: Part, what: str, *shown: object, remedy: str = ALIKE) -> NoReturn:
    detail = f": {shown[0]} and {shown[1]}" if shown else ""
    raise ValueError(f"{first.path} and {second.path} differ in {what}{detail}. {remedy}")


def require_one_meaning(parts: Sequence[Part]) -> None:
    """The parts are in order of time."""
    stated: dict[str, tuple[Part, object]] = {}
    for part in parts:
        for trait, value in _traits(part):
            before, earlier = stated.get(trait, (part, value))
            if value != earlier and part.dataset.attrs.get(f"parent_{trait}") != earlier:
                refuse(before, part, trait, earlier, value)
            stated[trait] = part, value
    for key in EXPERIMENTS:
        for before, after in pairwise(part for part in parts if key in part.dataset.attrs):
            earlier, later = str(before.dataset.attrs[key]), str(after.dataset.attrs[key])
            if not _follows(earlier, later, after.dataset.attrs.get(f"parent_{key}")):
                remedy = "Give one scenario at a time, with or without the historical run."
                refuse(before, after, key, earlier, later, remedy=remedy)


def _follows(earlier: str, later: str, parent: str | None) -> bool:
    """A scenario carries on from the historical run. That only branches from the control."""
    if earlier == later:
        return True
    if PAST.fullmatch(earlier):
        return not NO_SEQUEL.fullmatch(later)
    return parent == earlier and "control" not in earlier.lower()


def _traits(part: Part) -> Iterator[tuple[str, object]]:
    dataset = part.dataset
    timed = {
        *part.values,
        *(n for n in bounds_and_mappings(dataset) if part.dim in dataset[n].dims),
    }
    yield "their variables", sorted(map(str, timed))
    yield "their dimension of time", part.dim
    for name, variable in part.values.items():
        units = variable.attrs.get("units")
        yield f"the units of {name!r}", units and plain_units(units)
        yield f"the dimensions of {name!r}", sorted(map(str, variable.dims))
        for key in MEANINGS:
            if str(variable.attrs.get(key, "unknown")) != "unknown":
                yield f"the {key} of {name!r}", str(variable.attrs[key])
        if methods := _time_methods(variable, part.dim):
            yield f"the cell_methods of {name!r}", methods
    for key in ORIGINS:
        if key in dataset.attrs:
            yield key, str(dataset.attrs[key])
    for name, variable in dataset.variables.items():
        if "grid_mapping_name" in variable.attrs:
            for key, value in variable.attrs.items():
                if key == "grid_mapping_name":
                    yield f"the {key} of {name!r}", value
                elif np.asarray(value).dtype.kind in "iuf" and not key.startswith("_"):
                    yield f"the {key} of {name!r}", [f"{number:.6g}" for number in np.ravel(value)]


def _time_methods(variable: xr.Variable, dim: Hashable) -> str:
    """The "maximum" of "area: mean time: maximum (interval: 1 hour)"."""
    text = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    entries = re.findall(r"((?:\w+:\s*)+)(\w+)", text)
    times = {"time", str(dim)}
    return ", ".join(method for names, method in entries if times & set(re.findall(r"\w+", names)))


def require_same_places(first: Part, part: Part, by_id: Sequence[Hashable]) -> None:
    """Along the dimensions `by_id`, the stations were lined up. Along others, they must match."""
    for name, variable in first.values.items():
        shapes = [
            {dim: size for dim, size in v.sizes.items() if dim not in (first.dim, *by_id)}
            for v in (variable, part.values[name])
        ]
        if shapes[0] != shapes[1]:
            refuse(first, part, f"the shape of {name!r}", *shapes)
    for name in dict.fromkeys([*_places(first, by_id), *_places(part, by_id)]):
        ours, theirs = first.dataset.variables.get(name), part.dataset.variables.get(name)
        if ours is None or theirs is None:
            refuse(
                first,
                part,
                repr(name),
                *("absent" if v is None else "given" for v in (ours, theirs)),
            )
        if not same_values(ours, theirs):
            shown = (ours.values, theirs.values) if ours.size == theirs.size == 1 else ()
            refuse(first, part, repr(name), *shown)


def _places(part: Part, by_id: Sequence[Hashable]) -> Iterator[Hashable]:
    """What says where, or of which member, the values are."""
    dataset = part.dataset
    cell_dims = {dim for v in part.values.values() for dim in v.dims} - {part.dim, *by_id}
    for name in set(dataset.variables) - bounds_and_mappings(dataset):
        variable = dataset.variables[name]
        if not set(variable.dims) <= cell_dims or name in INCIDENTAL or variable.dtype.kind == "M":
            continue
        is_named = LEVELS.fullmatch(str(name).lower()) or ID_NAME.fullmatch(str(name))
        is_label = is_named or "cf_role" in variable.attrs
        # Names must be the same, and with no coordinate so must all that is known of a row.
        is_all_there_is = variable.ndim == 1 and (
            variable.dtype.kind in "OSUT" or counts_rows(dataset[variable.dims[0]])
        )
        if name in dataset.coords or is_label or is_all_there_is:
            yield name


def require_same_stations(parts: Sequence[Part], name: Hashable, needs_shared: bool) -> None:
    """Ids must tell stations apart, and one id must mean one place in every file."""
    ids = [ids_in(part.dataset[name]) for part in parts]
    for part, own in zip(parts, ids, strict=True):
        if not own.is_unique and not all(other.equals(own) for other in ids):
            raise ValueError(
                f"{part.path}: {name!r} holds {own[own.duplicated()][0]!r} twice, so its stations "
                "cannot be lined up with those of the other files. Give each its own id."
            )
    if needs_shared and ids[0].append(ids[1:]).is_unique:
        refuse(parts[0], parts[1], f"every {name!r}", repr(ids[0][0]), repr(ids[1][0]))
    dims = parts[0].dataset[name].dims
    for kind in ("latitude", "longitude"):
        known: dict[str, tuple[Part, float]] = {}
        for part, own in zip(parts, ids, strict=True):
            dataset = part.dataset.set_coords(list(part.dataset.data_vars))
            angle = geographic(dataset, kind)
            if angle is None or dataset[angle].dims != dims or not own.is_unique:
                continue
            for station, degrees in zip(own, dataset[angle].values.tolist(), strict=True):
                before, earlier = known.setdefault(station, (part, degrees))
                if abs((degrees - earlier + 180) % 360 - 180) > STATION_DRIFT_DEGREES:
                    what = f"{angle!r} at the {name!r} {station!r}"
                    refuse(before, part, what, f"{earlier:g}", f"{degrees:g}")


def same_values(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if dict(ours.sizes) != dict(theirs.sizes):
        return False
    theirs = theirs.transpose(*ours.dims)
    if ours.dtype.kind == theirs.dtype.kind == "f":  # One file may hold them as float32.
        return np.allclose(ours.values, theirs.values, rtol=2e-7, atol=1e-10, equal_nan=True)
    return ours.equals(theirs)
