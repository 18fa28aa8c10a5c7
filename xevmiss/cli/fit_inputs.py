"""From the flags of `xevmiss fit` to the data and the keywords of `fit()`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.given_extremes import from_blocks
from xevmiss.cli.flags import given
from xevmiss.cli.saved_fit import closed_at_exit
from xevmiss.core.messages import listed, warn
from xevmiss.core.metadata import global_attributes, has_counts
from xevmiss.fit_options import FitOptions
from xevmiss.io.calendars import date_coordinate
from xevmiss.io.covariate_files import open_covariate
from xevmiss.io.field_files import Source, open_field, source_of
from xevmiss.io.file_formats import TEXT, format_of
from xevmiss.io.files import find_files, naming
from xevmiss.io.opening import has_variable, open_files
from xevmiss.io.preparing import values_in
from xevmiss.io.record import find_record
from xevmiss.io.request import Opened, RecordOptions, Request
from xevmiss.io.text.table_options import TableOptions

FIELDS = ("threshold", "regions")  # Options that may have a value for each cell
YEAR_NAMES = ("year", "years", "water_year")
USUAL_YEARS = (1700, 2300)
WITHIN_YEAR = re.compile("time|month|week|day|doy|hour", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Inputs:
    data: xr.Dataset
    keywords: dict[str, Any]
    attrs: dict[str, object]  # What was done in the reading, for the fit to record


def other_files(flags: Mapping[str, Any]) -> list[Path]:
    """The files that are read besides the record's."""
    patterns = [source for _, source in flags["covariates"]]
    patterns += [source.file for source in _fields(given(flags, FitOptions)).values()]
    return find_files(filter(None, patterns))


def open_inputs(paths: Sequence[Path], variable: str | None, flags: Mapping[str, Any]) -> Inputs:
    keywords, table = given(flags, FitOptions), given(flags, TableOptions)
    fields, covariates = _fields(keywords), keywords.get("covariates", {})
    is_text, date_format = format_of(paths[0]) is TEXT, table.get("date_format")
    if not is_text and any(covariates.values()):  # Then it is meant for a covariate's file.
        table.pop("date_format", None)
    options = RecordOptions(**given(flags, RecordOptions))
    request = Request(variable, options, table, keywords.pop("missing_values", ()))
    if _is_labelled(keywords.get("block", "YS"), paths[0], request):
        fields["block"] = Source(keywords["block"], None)
    # A bad option is refused before any reading.
    stand_ins: dict[str, Any] = {name: 1 for name in ("block", "threshold") if name in fields}
    axis = FitOptions(**keywords | stand_ins).time_axis
    beside = [name for name, file in covariates.items() if not file and name != "year"]
    beside += [source.name for source in fields.values() if not source.file]
    request = replace(request, beside=beside, time_axis=axis)

    record, chosen = open_files(paths, request)
    if is_text and "largest" in keywords and _are_ranks(values_in(Opened(record, chosen), request)):
        record, chosen = open_files(paths, replace(request, table_options=table | {"ranked": True}))
    closed_at_exit(record)
    for line in record.attrs.get("made_missing", "").splitlines():
        warn([line])
    names = values_in(Opened(record, chosen), request)
    chosen = names[0] if len(names) == 1 and not has_counts(record) else chosen
    for option, source in fields.items():
        if source.file:
            keywords[option] = open_field(option, source, record)
        elif option != "regions":  # That is taken by its name.
            keywords[option] = record[source.name]
    if covariates:
        keywords["covariates"] = {
            name: open_covariate(name, file, date_format) if file else name
            for name, file in covariates.items()
        }
    attrs = _reading_attributes(request)
    if years := _years_of_extremes(record, chosen, keywords):
        return Inputs(_as_table(record, chosen, years, keywords), keywords, attrs)
    if not has_counts(record):
        with naming(paths[0]):
            if chosen is None and any(_years_of_extremes(record, n, keywords) for n in names):
                raise ValueError(f"It holds {listed(names)}. Choose one with variable=.")
            find_record(record, chosen, axis)
    return Inputs(record, keywords | {"variable": chosen}, attrs)


def _fields(keywords: Mapping[str, Any]) -> dict[str, Source]:
    return {n: source_of(keywords[n]) for n in FIELDS if isinstance(keywords.get(n), str)}


def _is_labelled(block: str | int, path: Path, request: Request) -> bool:
    """Whether --block is no length of time, but a variable of the input."""
    try:
        _ = BlockOptions(block=block).block_span
    except ValueError:
        if not has_variable(path, str(block), request):
            raise
        return True
    return False


def _are_ranks(names: Sequence[Hashable]) -> bool:
    """Whether columns are numbered from 1 after one word, as r1, r2, r3 are."""
    word = str(names[0]).removesuffix("1")
    return len(names) > 1 and all(name == f"{word}{k}" for k, name in enumerate(names, 1))


def _reading_attributes(request: Request) -> dict[str, object]:
    done = {"missing_values": tuple(request.numeric_codes), "scale": request.options.scale}
    return {name: value for name, value in global_attributes(done).items() if done.get(name)}


def _years_of_extremes(
    record: xr.Dataset, variable: Hashable | None, keywords: Mapping[str, Any]
) -> Hashable | None:
    """The dimension of years, if there is one value a year and no date: these are the extremes."""
    if variable is None or has_counts(record) or "block" in keywords:
        return None
    array = record[variable]
    if any(date_coordinate(array, dim) or WITHIN_YEAR.match(str(dim)) for dim in array.dims):
        return None
    named = [dim for dim in array.dims if str(dim).lower() in YEAR_NAMES]
    dims = [keywords["dim"]] if "dim" in keywords else named
    if len(dims) != 1 or dims[0] not in array.xindexes or array[dims[0]].dtype.kind not in "iuf":
        return None
    years = array[dims[0]].values
    is_usual = np.all((years >= USUAL_YEARS[0]) & (years <= USUAL_YEARS[1]))
    is_whole = np.all(years % 1 == 0) and len(set(years)) == len(years)
    return dims[0] if is_whole and (dims[0] in named or is_usual) else None


def _as_table(
    record: xr.Dataset, variable: Hashable, dim: Hashable, keywords: dict[str, Any]
) -> xr.Dataset:
    """The block table. The keywords that made it are taken out."""
    keywords.pop("dim", None)
    for name, covariate in keywords.get("covariates", {}).items():
        if isinstance(covariate, str) and name != "year":
            keywords["covariates"][name] = record[name].rename(
                {dim: "year"} if dim != "year" else {}
            )
    places = [n for n, v in record.data_vars.items() if dim not in v.dims and n != variable]
    extremes = record.set_coords(places)[variable]
    extreme = keywords.pop("extreme", "max")
    return from_blocks(extremes, dim=dim, extreme=extreme, blocks_per_year=1)
