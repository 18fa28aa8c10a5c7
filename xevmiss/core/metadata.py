"""CF metadata for block tables and fits, as tables."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xevmiss._version import __version__
from xevmiss.core.coordinates import grid_mappings, reference
from xevmiss.core.descriptions import DATA, DESCRIPTIONS
from xevmiss.core.statuses import CAUTIONS, STATUSES
from xevmiss.core.table_kinds import KIND, kind_of

FORMAT = 2  # The newest. A result is marked with the oldest that can hold it: see `format_of`.
TABLE = ("block_extreme", "n_observed", "n_possible", "in_record")
# What a table or a fit may hold beside its extremes, and the likelihood then uses.
PRIOR = ("prior_mean", "prior_precision")
BOUNDS = ("block_lower", "block_upper")
OPTIONAL = ("block_peaks", "threshold", *BOUNDS, *PRIOR)
# The options that format 1 does not know, each with the value at which it changes nothing.
SINCE_FORMAT_2 = {
    **dict.fromkeys(
        ["members", "pool", "floor", "shape", "threshold", "peaks_per_year", "largest"]
    ),
    "gap_risk": 1.0,
    "estimator": "likelihood",
}
COUNTS = ("n_observed", "n_possible")

SUFFIXES = {"_se": "standard error of", "_lower": "lower limit of", "_upper": "upper limit of"}
SLOPES = {
    "mu": "GEV location",
    "log_sigma": "log GEV scale",
    "relative": "log of location and scale",
}
Attribute: TypeAlias = str | float | tuple[float, ...] | np.ndarray | None

FLAGS: dict[str, dict[str, Attribute]] = {
    "status": {
        "flag_values": np.array([flag.code for flag in STATUSES.values()], np.int8),
        "flag_meanings": " ".join(STATUSES),
    },
    "cautions": {
        "flag_masks": np.array([flag.code for flag in CAUTIONS.values()], np.int16),
        "flag_meanings": " ".join(CAUTIONS),
    },
    "in_record": {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "outside inside"},
}
CALENDARS_WITH_LEAP_SECONDS = ("standard", "proleptic_gregorian", "julian")
# Dimensions that go before the cells' own, as CF recommends.
LEADING = ("parameter", "other_parameter", "return_period", "rank", "block")


def describe(name: str, table: xr.Dataset) -> dict[str, Any]:
    """The attributes of a result that is derived from a block table or a fit."""
    extremes = table["block_extreme"].attrs
    base, prefix = name, ""
    for suffix, words in SUFFIXES.items():
        if name.endswith(suffix) and name not in DESCRIPTIONS and not _slope(name, table):
            base, prefix = name.removesuffix(suffix), words + " "
    long_name, units = _slope(base, table) or DESCRIPTIONS[base]
    if base in DESCRIPTIONS:
        long_name = long_name.format(quantity=extremes["quantity"], extreme=extremes["extreme"])
        periods = "blocks" if read_attribute(table, "blocks_per_year") is None else "years"
        units = extremes.get("units") if units == DATA else units and units.format(periods=periods)
    attrs = {"long_name": prefix + long_name, "units": units, **FLAGS.get(name, {})}
    if name == "weight":  # So that a fit can tell if its blocks were cut afterwards.
        attrs["blocks_in_table"] = table.sizes["block"]
    return {key: value for key, value in attrs.items() if value is not None}


def described(variables: Mapping[str, xr.Variable], table: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables with their attributes and the usual order of dimensions."""
    mapping = reference(table["block_extreme"], "grid_mapping")
    cell_dims = [dim for dim in table["block_extreme"].dims if dim != "block"]
    result = {}
    for name, variable in variables.items():
        attrs = describe(name, table)
        if mapping and set(cell_dims) <= set(variable.dims):
            attrs["grid_mapping"] = mapping
        order = [dim for dim in (*LEADING, ..., *cell_dims) if dim is ... or dim in variable.dims]
        variable = variable.transpose(*order)
        result[name] = xr.Variable(variable.dims, variable.data, attrs)
    return result


def labelled_table(
    variables: Mapping[str, xr.Variable],
    coordinates: Mapping[str, np.ndarray],
    source: xr.DataArray,
    carried: xr.Dataset,
    options: Mapping[str, object],
) -> xr.Dataset:
    require_free_names(
        [*carried.variables, *carried.dims, *variables["in_record"].dims[:-1]],
        {*variables, *coordinates},
    )
    attrs = {**carried.attrs, **global_attributes(options)}
    extremes = variables["block_extreme"].copy(deep=False)
    extremes.attrs = _quantity(source, carried, options)
    bare = xr.Dataset({"block_extreme": extremes}, attrs=attrs)
    result = described({k: v for k, v in variables.items() if k != "from_record"}, bare)
    result["block_extreme"].attrs |= extremes.attrs
    if "from_record" in variables:
        result["from_record"] = variables["from_record"]
    result[KIND] = kind_of(extremes.attrs, extremes.sizes["block"])
    blocks = {name: _block_coordinate(name, values, bare) for name, values in coordinates.items()}
    table = xr.Dataset({**result, **carried.data_vars.variables}, carried.coords, attrs)
    return table.assign_coords(blocks).assign_attrs(xevmiss_format=format_of(table))


def parameter_coordinate(dim: str, names: Iterable[str], fit: xr.Dataset) -> xr.Variable:
    """Saved as characters: CF allows no string variable that is named after its one dimension."""
    return xr.Variable(dim, np.array(list(names), object), describe(dim, fit), {"dtype": "S1"})


def require_free_names(inherited: Iterable[Hashable], new: Iterable[str]) -> None:
    for name in set(inherited) & set(new):
        raise ValueError(
            f"The input has a coordinate or dimension {name!r}, a name that the result needs. "
            f"Rename it first, with .rename({name}='my_{name}')."
        )


def global_attributes(options: Mapping[str, object]) -> dict[str, object]:
    attrs = {"Conventions": "CF-1.11", "xevmiss_version": __version__, "xevmiss_format": 1}
    return attrs | {name: _storable(value) for name, value in options.items()}


def format_of(dataset: xr.Dataset) -> int:
    """2 if the first release would misread this table or fit, and so must refuse it."""
    saved = {name: read_attribute(dataset, name) for name in SINCE_FORMAT_2}
    has_option = any(saved[name] not in (None, usual) for name, usual in SINCE_FORMAT_2.items())
    has_variable = any(name in dataset.data_vars for name in (*OPTIONAL, "predictive_level"))
    return 2 if has_option or has_variable or np.ndim(dataset.attrs.get("window", 1)) else 1


def read_attribute(dataset: xr.Dataset, name: str) -> Any:
    """An option that was stored: None, a string, a number or a tuple of numbers."""
    value = dataset.attrs.get(name, "none")
    if isinstance(value, str):
        return None if value == "none" else value
    return tuple(np.ravel(value).tolist()) if np.ndim(value) else np.asarray(value).item()


def _storable(value: object) -> object:
    """NetCDF has no None, and gives a list of one number back as that number."""
    if isinstance(value, tuple):
        return np.array(value) if len(value) > 1 else _storable(value[0] if value else None)
    return "none" if value is None else value


def _slope(name: str, fit: xr.Dataset) -> tuple[str, str | None] | None:
    match = re.fullmatch(f"({'|'.join(SLOPES)})_slope_(.+)", name)
    if not match or f"covariate_{match[2]}" not in fit:
        return None
    units = fit["block_extreme"].attrs.get("units") if match[1] == "mu" else "1"
    per = fit[f"covariate_{match[2]}"].attrs.get("units", "1")
    if units is not None and per != "1":
        units = f"{_bracketed(units)}/{_bracketed(per)}"
    return f"slope of {SLOPES[match[1]]} in {match[2]}", units


def _bracketed(units: str) -> str:
    return units if re.fullmatch(r"\w+", units) else f"({units})"


def _quantity(
    source: xr.DataArray, carried: xr.Dataset, options: Mapping[str, object]
) -> dict[str, object]:
    """What the extremes are of, for every later name and unit."""
    quantity = str(source.attrs.get("long_name") or source.name or "the data")
    attrs = {"quantity": source.attrs.get("quantity", quantity), "extreme": options["extreme"]}
    if source.attrs.get("units") is not None:
        attrs["units"] = str(source.attrs["units"])
    mappings = grid_mappings(source)
    if mappings and all(name in carried.variables for name in mappings):
        attrs["grid_mapping"] = reference(source, "grid_mapping")
    return attrs


def _block_coordinate(name: str, values: np.ndarray, table: xr.Dataset) -> xr.Variable:
    variable = xr.Variable("block", values, describe(name, table))
    if values.dtype.kind == "M" or (len(values) and hasattr(values[0], "calendar")):
        variable.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"}
        if name == "block":
            variable.attrs = {"long_name": "start of the block", "standard_name": "time"}
        if values.dtype.kind == "M" or values[0].calendar in CALENDARS_WITH_LEAP_SECONDS:
            variable.attrs["units_metadata"] = "leap_seconds: none"
    if variable.encoding or values.dtype.kind == "f":
        variable.encoding["_FillValue"] = None
    return variable


def has_counts(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether the data is block extremes already, not a raw record."""
    return isinstance(data, xr.Dataset) and all(name in data.variables for name in COUNTS)


def require_readable(dataset: xr.Dataset) -> None:
    version = read_attribute(dataset, "xevmiss_format")
    if version is None:
        raise ValueError(
            "This has lost the attributes that say how it was made, such as 'xevmiss_format'. "
            "Use the dataset as xevmiss gave it, or keep attributes with keep_attrs=True."
        )
    if not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f"'xevmiss_format' is {version!r}, which is no format. Fit it again.")
    if version > FORMAT:
        writer = read_attribute(dataset, "xevmiss_version")
        raise ValueError(
            f"This was saved in the newer format {version} (by xevmiss {writer}), and xevmiss "
            f"{__version__} reads up to format {FORMAT}. Upgrade: pip install --upgrade xevmiss."
        )
