"""The words for a fit's model, intervals and places, which the summary, tables and page share."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.frequencies import to_offset

from xevmiss.blocks.options import BlockOptions
from xevmiss.core.cf import duration_label, read_attribute, window_hours
from xevmiss.core.options import declared
from xevmiss.core.places import is_spatial
from xevmiss.inference.points import label_text
from xevmiss.model.specification import model_of
from xevmiss.pipeline import saved_options

# MERGED: The words for a fit's model, intervals and places, which the summary, tables and page share.


METHODS = {
    "adjust": "each block counts for the share of it that was observed",
    "naive": "gaps are ignored",
    "discard": "blocks with long gaps are left out",
    "weight1": "blocks are weighted by the share observed",
    "weight2": "blocks are weighted by the chance that their gaps hid no greater extreme",
    "events": "each block counts for the share of extreme events that it could have seen",
}
INTERVALS = {
    "profile": "confidence interval, by profile likelihood",
    "delta": "confidence interval, by the delta method",
    "bootstrap": "confidence interval, by the bootstrap",
    "posterior": "credible interval, from the posterior",
}
TRENDS = {
    "location": "the location follows",
    "location_scale": "the location and scale follow",
    "proportional": "the location and scale grow in proportion with",
}
POOLS = {"neighbours": "pooled with neighbours", "windows": "one shape for all windows"}
PREDICTIVE_NOTE = (
    "The predictive level allows for the uncertainty of the fit, so it is passed about as often "
    "as its period says."
)
NO_PLACES = ("return_period", "block", "year", "window_hours")
STATION_WORDS = ("station", "site", "gauge", "gage", "location")


def method_words(fit: xr.Dataset) -> str:
    method = str(fit.attrs["method"])
    return f"{method} ({METHODS[method]})"


def model_words(fit: xr.Dataset) -> str:
    return "; ".join(_model_phrases(fit))


def _model_phrases(fit: xr.Dataset) -> Iterator[str]:
    model = model_of(fit)
    family = "GEV" if model.shape is None else f"GEV with xi fixed at {model.shape:g}"
    family = "Gumbel" if model.shape == 0 else family
    way = "L-moments" if model.estimator == "lmoments" else "maximum likelihood"
    yield f"{family}, fitted by {way} to {_observations(fit)}"
    if model.trend:
        yield f"{TRENDS[model.trend]} {' and '.join(model.covariates)}"
    if prior := model.shape_prior:
        normal = f"normal prior on xi (mean, sd: {plain(prior)})"
        yield "geophysical prior on xi" if prior == "geophysical" else normal
    if pool := read_attribute(fit, "pool"):
        yield POOLS.get(pool, POOLS["neighbours"])
    if members := read_attribute(fit, "members"):
        yield f"{' and '.join(members.split())} joined in one sample"
    if model.floor is not None:
        yield f"no value below {model.floor:g}"
    if model.gap_risk != 1:
        yield f"extremes {model.gap_risk:g} times as likely in a gap"


def _observations(fit: xr.Dataset) -> str:
    is_minimum, largest = model_of(fit).is_minimum, read_attribute(fit, "largest")
    if "threshold" in fit:
        return "troughs under a threshold" if is_minimum else "peaks over a threshold"
    if largest not in (None, 1):
        return f"the {largest} {'lowest' if is_minimum else 'largest'} events of each block"
    extremes = "block minima" if is_minimum else "block maxima"
    return (
        f"{extremes} and bounds on them" if {"block_lower", "block_upper"} & set(fit) else extremes
    )


def interval_words(answer: xr.Dataset) -> str:
    """Of a fit, or of any result that has intervals."""
    return f"{100 * read_attribute(answer, 'confidence'):g}% {INTERVALS[answer.attrs['interval']]}"


def period_unit(fit: xr.Dataset) -> str:
    return "block" if read_attribute(fit, "blocks_per_year") is None else "year"


def level_name(period: float, fit: xr.Dataset) -> str:
    return f"{period:g}-{period_unit(fit)} level"


def units_of(fit: xr.Dataset) -> str:
    return str(fit["mu"].attrs.get("units") or "")


def with_units(words: str, units: str) -> str:
    return words if units in ("", "1") else f"{words} [{units}]"


def cell_noun(fit: xr.Dataset) -> str:
    """What the reader calls each of the things that were fitted."""
    dims = fit["status"].dims
    if len(dims) != 1:
        return "cell"
    is_placed = any(is_spatial(fit, n) for n, c in fit.coords.items() if c.dims == dims != (n,))
    if is_placed or any(word in str(dims[0]).lower() for word in STATION_WORDS):
        return "station"
    return "window" if dims == ("window",) else "cell"


def cell_sizes(fit: xr.Dataset) -> dict[Hashable, int]:
    """In the order of a table's rows, where a station's windows stay together."""
    return dict(sorted(fit["status"].sizes.items(), key=lambda item: item[0] == "window"))


def naming(fit: xr.Dataset) -> list[Hashable]:
    """For each dimension of the cells, the coordinate that names them, or else the dimension."""
    names = []
    for dim in cell_sizes(fit):
        along = {name: c for name, c in fit.coords.items() if c.dims == (dim,)}
        ids = [name for name, c in along.items() if "cf_role" in c.attrs]
        texts = [name for name, c in along.items() if c.dtype.kind in "OSUT"]
        names.append(dim if dim in along else [*ids, *texts, dim][0])
    return names


def place(cell: xr.Dataset, names: list[Hashable] | None = None) -> str:
    """The coordinates of one cell, or only those named."""
    scalars = [name for name, c in cell.coords.items() if c.ndim == 0]
    scalars = [n for n in scalars if "grid_mapping_name" not in cell[n].attrs]
    names = names or [name for name in scalars if name not in NO_PLACES]
    return ", ".join(f"{name} {label_text(labels(cell, name).values[()])}" for name in names)


def labels(fit: xr.Dataset, name: Hashable) -> xr.Variable:
    """A coordinate, with windows as "24 h"."""
    hours = window_hours(fit)
    if name != "window" or hours is None:
        return fit[name].variable
    return xr.Variable(hours.dims, np.vectorize(duration_label, [object])(hours.values))


def climate_of(fit: xr.Dataset, prefix: str) -> dict[Hashable, xr.Variable]:
    """The variables of a fit or a result that give a climate: "at", or the "reference"."""
    names = [name for name in map(str, fit.data_vars) if name.startswith(f"{prefix}_")]
    return {n: fit.variables[n] for n in names if not n.startswith("reference_period")}


def climate_words(fit: xr.Dataset, prefix: str = "at") -> str:
    """As in "year = 2020"."""
    return ", ".join(
        f"each cell's {name}" if v.ndim else f"{str(name).partition('_')[2]} = {float(v):g}"
        for name, v in climate_of(fit, prefix).items()
    )


def plain(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(plain, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


# MERGED: The call that made a fit, rebuilt from its attributes.


def unusual_options(fit: xr.Dataset) -> dict[str, Any]:
    """Those that the fit saved with another value than the default."""
    blocks = {
        field.name: read_attribute(fit, field.name)
        for field in declared(BlockOptions)
        if read_attribute(fit, field.name) not in (None, field.default)
    }
    return blocks | saved_options(fit)


def call_of(fit: xr.Dataset) -> str:
    """In Python. A bare name stands for an array that was given."""
    options = unusual_options(fit)
    if str(options.get("season")).endswith("(inferred)"):
        del options["season"]
    if "members" in options:
        options["members"] = options["members"].split()
    if "window" in fit.coords and fit["window"].dtype.kind == "m":
        offsets = [to_offset(pd.Timedelta(w)).freqstr for w in fit["window"].values.ravel()]
        options["window"] = [text if text[0].isdigit() else f"1{text}" for text in offsets]
    data, note = "record", ""
    if read_attribute(fit, "block") is None:
        data, note = "table", "# The table of block extremes is from xevmiss.from_blocks.\n"
        options = {name: value for name, value in options.items() if name not in ("dim", "extreme")}
    texts = {name: _source(name, value) for name, value in options.items()}
    if names := model_of(fit).covariates:
        covariates = [repr(n) if n == "year" else f"{{{n!r}: {n}}}" for n in names]
        at = {n: fit[f"at_{n}"] for n in names}
        values = [f"{n!r}: {v.name if v.ndim else repr(float(v))}" for n, v in at.items()]
        texts |= {"covariates": f"[{', '.join(covariates)}]", "at": f"{{{', '.join(values)}}}"}
    lines = "".join(f"    {name}={text},\n" for name, text in texts.items())
    return f"{note}{data}.evmiss.fit(" + (f"\n{lines})" if lines else ")")


def _source(name: str, value: object) -> str:
    if value in ("field", "labels"):
        return name
    return repr(list(value) if isinstance(value, tuple) and name != "shape_prior" else value)
