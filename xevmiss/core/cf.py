"""The CF metadata of block tables and fits, and the format that they are saved in.

Every variable gets its long name and units from `DESCRIPTIONS`, and every option is saved as a
global attribute. A saved result is marked with the oldest format that can hold it, so that an older
release reads all that it can, and refuses what it would misread.
"""

import re
import zlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss._version import __version__
from xevmiss.core.coordinates import grid_mappings, linked_names
from xevmiss.core.flags import BLOCK_CAUTIONS, CAUTIONS, STATUSES, CautionBits
from xevmiss.core.messages import warn
from xevmiss.core.notes import WARNINGS

# The variables of every block table.
TABLE_VARIABLES = ("block_extreme", "n_observed", "n_possible", "in_record")
COUNTS = ("n_observed", "n_possible")
# Variables that a table or a fit may also hold, and that the likelihood then uses.
PRIOR_VARIABLES = ("prior_mean", "prior_precision")
BOUNDS = ("block_lower", "block_upper")
MADE_BY_FIT = ("low_outlier_threshold", *PRIOR_VARIABLES)  # A new fit does not inherit these.
OPTIONAL_VARIABLES = ("block_peaks", "threshold", *BOUNDS, *MADE_BY_FIT)
REGION_LABEL = "region_label"  # The variable in which a fit keeps an array given as `regions`
LEFT_OUT = "leave_one_out"  # The attribute in which an interpolated fit keeps that table, as CSV


class Additions(NamedTuple):
    """What a format adds. A release that knows only older formats would misread any of it."""

    options: dict[str, object]  # Each attribute, with the value at which it changes nothing
    variables: tuple[str, ...] = ()


FORMAT_ADDITIONS = {
    2: Additions(
        options={
            **dict.fromkeys(
                ["members", "pool", "floor", "shape", "threshold", "peaks_per_year", "largest"]
            ),
            "gap_risk": 1.0,
            "estimator": "likelihood",
        },
        variables=("block_peaks", "threshold", *BOUNDS, *PRIOR_VARIABLES, "predictive_level"),
    ),
    3: Additions(
        options={"slope_prior": None, "low_outliers": None, "preset": None, "ungauged_scale": None},
    ),
}
FORMAT = max(FORMAT_ADDITIONS)  # `saved_format` chooses the one that a result needs.
# The options that format 1 does not know, each with the value at which it changes nothing.
NEWER_OPTIONS = {
    name: usual for added in FORMAT_ADDITIONS.values() for name, usual in added.options.items()
}

DATA_UNITS = "{units}"  # Stands for the units of the data.
# Each variable's long name and units.
DESCRIPTIONS: dict[str, tuple[str, str | None]] = {
    "block": ("block", None),
    "block_start": ("start of the block", None),
    "block_end": ("end of the block", None),
    "year": ("year of the block's last step", "1"),
    "parameter": ("parameter", None),
    "other_parameter": ("other parameter", None),
    "block_extreme": ("block {extreme}imum of {quantity}", DATA_UNITS),
    "n_observed": ("number of steps observed", "1"),
    "n_possible": ("number of steps in the block", "1"),
    "in_record": ("whether the block lies inside the cell's record", "1"),
    "block_lower": ("lower bound of the block {extreme}imum", DATA_UNITS),
    "block_upper": ("upper bound of the block {extreme}imum", DATA_UNITS),
    "block_peaks": ("most extreme events of the block, in order", DATA_UNITS),
    "threshold": ("threshold of the peaks", DATA_UNITS),
    "low_outlier_threshold": ("value below which a maximum counts only as a bound", DATA_UNITS),
    "seasonal_exposure": ("rough exposure, given the season of the extremes", "1"),
    "n_peaks": ("number of peaks used", "1"),
    "exposure": ("power of the GEV distribution for the block", "1"),
    "weight": ("weight of the block in the likelihood", "1"),
    "mu": ("GEV location", DATA_UNITS),
    "sigma": ("GEV scale", DATA_UNITS),
    "xi": ("GEV shape", "1"),
    "covariance": ("covariance of the estimates, in the product of their units", None),
    "return_level": ("return level of {quantity}", DATA_UNITS),
    "predictive_level": ("predictive return level of {quantity}", DATA_UNITS),
    "design_level": ("design level of {quantity}", DATA_UNITS),
    "predictive_design_level": ("predictive design level of {quantity}", DATA_UNITS),
    "risk": ("chance of being passed at least once in the service life", "1"),
    "predictive_risk": ("predictive chance of being passed in the service life", "1"),
    "predictive_period": ("predictive return period of the value", "{periods}"),
    "reference_period": ("return period of the value in the reference climate", "{periods}"),
    "predictive_reference_period": (
        "predictive return period of the value in the reference climate",
        "{periods}",
    ),
    "predictive_ratio": ("predictive probability ratio", "1"),
    "prior_mean": ("mean of the prior, with log sigma for sigma", None),
    "prior_precision": ("precision of the prior, with log sigma for sigma", None),
    "borrowed": ("share of the information on xi that is borrowed", "1"),
    "station_distance": ("distance to the nearest station", None),
    "aic": ("Akaike information criterion", "1"),
    "log_likelihood": ("log-likelihood", "1"),
    "n_blocks": ("number of blocks used", "1"),
    "missing_fraction": ("fraction of the record that is missing", "1"),
    "status": ("status of the fit", "1"),
    "block_caution": ("what is doubted of the block's extreme", "1"),
    "cautions": ("reasons to doubt the fit", "1"),
    "trend_p_value": ("p-value of the likelihood ratio test of no trend", "1"),
    "n_bootstrap_failed": ("number of bootstrap refits with no maximum", "1"),
    "return_period": ("return period", "{periods}"),
    "period": ("return period of the value", "{periods}"),
    "value": ("value asked about", DATA_UNITS),
    "ratio": ("probability ratio", "1"),
    "intensity_change": ("change in intensity", DATA_UNITS),
    "statistic": ("Anderson-Darling statistic", "1"),
    "p_value": ("p-value of the Anderson-Darling test", "1"),
    "significant": ("whether the GEV is rejected, at the false discovery rate", "1"),
}
# The long names of standard errors, limits and slopes are made from those above.
SUFFIXES = {"_se": "standard error of", "_lower": "lower limit of", "_upper": "upper limit of"}
SLOPE_NAMES = {
    "mu": "GEV location",
    "log_sigma": "log GEV scale",
    "relative": "log of location and scale",
}
Attribute: TypeAlias = str | float | tuple[float, ...] | np.ndarray | None

FLAG_ATTRS: dict[str, dict[str, Attribute]] = {
    "status": {
        "flag_values": np.array([flag.code for flag in STATUSES.values()], np.int8),
        "flag_meanings": " ".join(STATUSES),
    },
    "cautions": {
        "flag_masks": np.array([flag.code for flag in CAUTIONS.values()], CautionBits),
        "flag_meanings": " ".join(CAUTIONS),
    },
    "block_caution": {
        "flag_values": np.arange(len(BLOCK_CAUTIONS.split()), dtype=np.int8),
        "flag_meanings": BLOCK_CAUTIONS,
    },
    "in_record": {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "outside inside"},
}
CALENDARS_WITH_LEAP_SECONDS = ("standard", "proleptic_gregorian", "julian")
# Dimensions that go before the cells' own, as CF recommends.
LEADING_DIMS = ("parameter", "other_parameter", "return_period", "risk", "rank", "block")


HOURS_PER_MONTH = 730.5
LONGEST_IN_HOURS = 48  # A longer window is labelled in days or months.


def sign_of(extreme: str) -> float:
    """The factor that turns a table's extremes into maxima: minima are fitted negated."""
    return -1.0 if extreme == "min" else 1.0


def has_counts(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether the data is block extremes already, not a raw record."""
    return isinstance(data, xr.Dataset) and all(name in data.variables for name in COUNTS)


def is_ungauged(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether this is a fit that was interpolated to places with no gauge."""
    return "ungauged_scale" in data.attrs


def require_blocks(data: xr.Dataset | xr.DataArray, what: str = "This") -> None:
    if is_ungauged(data):
        raise ValueError(
            f"{what} needs a record's blocks, and an interpolated fit has none. Ask it of the "
            "stations' fit. Here, intervals are by 'posterior' or 'delta', and "
            ".evmiss.leave_one_out() shows how good the interpolation is."
        )


# Each variable's attributes


def add_cf_attrs(variables: Mapping[str, xr.Variable], table: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables with their CF attributes, and their dimensions in the usual order."""
    mapping = linked_names(table.variables["block_extreme"], "grid_mapping")
    cell_dims = [dim for dim in table.variables["block_extreme"].dims if dim != "block"]
    result = {}
    for name, variable in variables.items():
        attrs = cf_attrs(name, table)
        if mapping and set(cell_dims) <= set(variable.dims):
            attrs["grid_mapping"] = mapping
        order = [
            dim for dim in (*LEADING_DIMS, ..., *cell_dims) if dim is ... or dim in variable.dims
        ]
        variable = variable.transpose(*order)
        result[name] = xr.Variable(variable.dims, variable.data, attrs)
    return result


def cf_attrs(name: str, table: xr.Dataset) -> dict[str, Any]:
    """The attributes of a result that is derived from a block table or a fit."""
    extremes = table.variables["block_extreme"].attrs
    base = name
    prefix = ""
    for suffix, words in SUFFIXES.items():
        if (
            name.endswith(suffix)
            and name not in DESCRIPTIONS
            and not _slope_description(name, table)
        ):
            base = name.removesuffix(suffix)
            prefix = words + " "
    long_name, units = _slope_description(base, table) or DESCRIPTIONS[base]
    if base in DESCRIPTIONS:
        long_name = long_name.format(quantity=extremes["quantity"], extreme=extremes["extreme"])
        periods = "blocks" if read_attribute(table, "blocks_per_year") is None else "years"
        if units == DATA_UNITS:
            units = extremes.get("units")
        elif units is not None:
            units = units.format(periods=periods)
    attrs = {"long_name": prefix + long_name, "units": units, **FLAG_ATTRS.get(name, {})}
    if name == "weight":  # So that a fit can tell if its blocks were cut afterwards.
        attrs["blocks_in_table"] = table.sizes["block"]
    return {key: value for key, value in attrs.items() if value is not None}


def _slope_description(name: str, fit: xr.Dataset) -> tuple[str, str | None] | None:
    """The long name and units of a slope, such as "mu_slope_year". None for any other name."""
    match = re.fullmatch(f"({'|'.join(SLOPE_NAMES)})_slope_(.+)", name)
    if not match or f"covariate_{match[2]}" not in fit:
        return None
    units = fit["block_extreme"].attrs.get("units") if match[1] == "mu" else "1"
    per = fit[f"covariate_{match[2]}"].attrs.get("units", "1")
    if units is not None and per != "1":
        units = f"{_in_brackets(units)}/{_in_brackets(per)}"
    return f"slope of {SLOPE_NAMES[match[1]]} in {match[2]}", units


def _in_brackets(units: str) -> str:
    return units if re.fullmatch(r"\w+", units) else f"({units})"


def parameter_coordinate(dim: str, names: Iterable[str], fit: xr.Dataset) -> xr.Variable:
    """The names of the parameters.

    They are saved as characters, since CF allows no string variable named after its dimension.
    """
    return xr.Variable(dim, np.array(list(names), object), cf_attrs(dim, fit), {"dtype": "S1"})


# A new block table


def label_table(
    variables: Mapping[str, xr.Variable],
    coordinates: Mapping[str, np.ndarray],
    source: xr.DataArray,
    carried: xr.Dataset,
    options: Mapping[str, object],
) -> xr.Dataset:
    """A block table, from its variables and the coordinates of its blocks.

    `source` is the data that it was made from, and `carried` is what describes that data's cells.
    """
    require_free_names(
        [*carried.variables, *carried.dims, *variables["in_record"].dims[:-1]],
        {*variables, *coordinates},
    )
    attrs = {**carried.attrs, **global_attributes(options)}
    if WARNINGS in source.attrs:
        attrs[WARNINGS] = source.attrs[WARNINGS]
    extremes = variables["block_extreme"].copy(deep=False)
    extremes.attrs = _quantity_attrs(source, carried, options)
    bare = xr.Dataset({"block_extreme": extremes}, attrs=attrs)
    result = add_cf_attrs({k: v for k, v in variables.items() if k != "from_record"}, bare)
    result["block_extreme"].attrs |= extremes.attrs
    if "from_record" in variables:
        result["from_record"] = variables["from_record"]
    result[BLOCK_KIND] = _block_kind(extremes.attrs, extremes.sizes["block"])
    blocks = {name: _block_coordinate(name, values, bare) for name, values in coordinates.items()}
    table = xr.Dataset({**result, **carried.data_vars.variables}, carried.coords, attrs)
    return table.assign_coords(blocks).assign_attrs(xevmiss_format=saved_format(table))


def require_free_names(inherited: Iterable[Hashable], new: Iterable[str]) -> None:
    """Refuse an input that already uses a name which the result needs."""
    for name in set(inherited) & set(new):
        raise ValueError(
            f"The input has a coordinate or dimension {name!r}, a name that the result needs. "
            f"Rename it first, with .rename({name}='my_{name}')."
        )


def _quantity_attrs(
    source: xr.DataArray, carried: xr.Dataset, options: Mapping[str, object]
) -> dict[str, object]:
    """The attributes that say what the extremes are of. Later names and units come from them."""
    quantity = str(source.attrs.get("long_name") or source.name or "the data")
    attrs = {"quantity": source.attrs.get("quantity", quantity), "extreme": options["extreme"]}
    if source.attrs.get("units") is not None:
        attrs["units"] = str(source.attrs["units"])
        for twice in (f" ({attrs['units']})", f" [{attrs['units']}]"):  # As in a column's title
            attrs["quantity"] = str(attrs["quantity"]).removesuffix(twice)
    mappings = grid_mappings(source)
    if mappings and all(name in carried.variables for name in mappings):
        attrs["grid_mapping"] = linked_names(source, "grid_mapping")
    return attrs


def _block_coordinate(name: str, values: np.ndarray, table: xr.Dataset) -> xr.Variable:
    variable = xr.Variable("block", values, cf_attrs(name, table))
    if values.dtype.kind == "M" or (len(values) and hasattr(values[0], "calendar")):
        variable.encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"}
        if name == "block":
            variable.attrs = {"long_name": "start of the block", "standard_name": "time"}
        if values.dtype.kind == "M" or values[0].calendar in CALENDARS_WITH_LEAP_SECONDS:
            variable.attrs["units_metadata"] = "leap_seconds: none"
    if variable.encoding or values.dtype.kind == "f":
        variable.encoding["_FillValue"] = None
    return variable


# Saved options and formats


def global_attributes(options: Mapping[str, object]) -> dict[str, object]:
    attrs = {"Conventions": "CF-1.11", "xevmiss_version": __version__, "xevmiss_format": 1}
    return attrs | {name: _as_attribute(value) for name, value in options.items()}


def _as_attribute(value: object) -> object:
    """NetCDF has no None, and gives a list of one number back as that number."""
    if isinstance(value, tuple):
        return np.array(value) if len(value) > 1 else _as_attribute(value[0] if value else None)
    return "none" if value is None else value


def read_attribute(dataset: xr.Dataset, name: str) -> Any:
    """An option that was stored: None, a string, a number or a tuple of numbers."""
    value = dataset.attrs.get(name, "none")
    if isinstance(value, str):
        return None if value == "none" else value
    return tuple(np.ravel(value).tolist()) if np.ndim(value) else np.asarray(value).item()


def saved_format(dataset: xr.Dataset) -> int:
    """The oldest format that holds this table or fit: the newest whose additions it uses."""
    has_several_windows = np.ndim(dataset.attrs.get("window", 1)) > 0
    used = [number for number, added in FORMAT_ADDITIONS.items() if _uses(dataset, added)]
    return max(used, default=2 if has_several_windows else 1)


def _uses(dataset: xr.Dataset, added: Additions) -> bool:
    return any(name in dataset.data_vars for name in added.variables) or any(
        read_attribute(dataset, name) not in (None, usual) for name, usual in added.options.items()
    )


def require_readable(dataset: xr.Dataset) -> None:
    """Refuse a table or a fit that has lost its attributes, or is in a newer format."""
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


# A mark on each block of the units and the kind of extreme
#
# `xr.concat` keeps only the first table's attributes. A table in inches joined to one in
# millimetres, or minima joined to maxima, would then give a plausible fit and no sign of a fault.
# Only a variable outlasts the join, so each block carries a code for those two attributes.


BLOCK_KIND = "block_kind"
MIXED_KINDS = (
    "This joins tables that differ in their units, or maxima with minima, and all are fitted as "
    "the first. Convert the records alike before you make their tables, or fit them apart. If "
    f"they do agree, say so with .drop_vars({BLOCK_KIND!r})."
)


def _block_kind(extremes: Mapping[Any, object], n_blocks: int) -> xr.Variable:
    """Each block's code, from the attributes of the extremes.

    Saved tables hold these codes, so the formula never changes. A code has only 20 bits, so that it
    stays exact when masking turns it into a float.
    """
    code = zlib.crc32(f"{extremes['extreme']} {extremes.get('units')}".encode()) % 2**20
    attrs = {"long_name": "code for the units and the kind of extreme", "units": "1"}
    return xr.Variable("block", np.full(n_blocks, code, np.int32), attrs)


def drop_block_kind(table: xr.Dataset) -> xr.Dataset:
    """The table without its blocks' codes. This warns if they differ."""
    if BLOCK_KIND not in table.data_vars:
        return table
    mark = table.variables[BLOCK_KIND]
    # After masking by a lazy condition, computing the codes would read the whole record.
    codes = np.empty(0) if mark.chunks else np.ravel(mark.values)
    if len(np.unique(codes[codes > 0])) > 1:
        warn([MIXED_KINDS])
    return table.drop_vars(BLOCK_KIND)


# The lengths of a fit's windows


def duration_label(hours: float) -> str:
    """A length of time in words, such as "10 min", "24 h", "5 days" or "3 months"."""
    seconds = round(float(hours) * 3600, 3)
    units: dict[str, float] = {"h": 3600, "min": 60}
    if hours > LONGEST_IN_HOURS:
        units = {"months": HOURS_PER_MONTH * 3600, "days": 86_400, **units}
    for unit, length in units.items():
        if seconds == length:
            return f"1 {unit.removesuffix('s')}"
        if seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:g} s"


def window_hours(fit: xr.Dataset) -> xr.DataArray | None:
    """The length of each window, or of the only one. None if there is no window, or no dates."""
    if "window_hours" in fit.coords:
        return fit["window_hours"]
    hours = read_attribute(fit, "window_hours")
    return None if hours is None else xr.DataArray(hours, name="window_hours")


def decode_windows(fit: xr.Dataset) -> xr.Dataset:
    """The fit or table with its windows as durations, if they were read as plain numbers."""
    if "window_hours" not in fit.coords or "window" not in fit.coords:
        return fit
    window = fit["window"]
    if window.dtype.kind == "m" or window.attrs.get("units", "1") == "1":
        return fit
    durations = pd.to_timedelta(window.values.ravel(), window.attrs["units"]).values
    attrs = {key: value for key, value in window.attrs.items() if key not in ("units", "dtype")}
    return fit.assign_coords(window=(window.dims, durations.reshape(window.shape), attrs))
