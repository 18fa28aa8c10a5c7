"""Line covariates up with a table's blocks, and check that they can be fitted."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.blocks.fill_values import is_fill_value
from xevmiss.core.messages import choices, listed
from xevmiss.io.record import as_plain, require_numbers
from xevmiss.model.covariate_matching import on_blocks
from xevmiss.model.covariate_years import other_years
from xevmiss.model.fields import climate_field
from xevmiss.model.kernels.codes import COLLINEAR, MAX_COVARIATES
from xevmiss.model.model_options import Climate, Covariate

HOW = "Give covariates='year', or a dictionary such as {'soi': soi} of DataArrays."


def named_covariates(
    given: Covariate | Sequence[Covariate] | None, source: xr.Dataset | xr.DataArray
) -> dict[str, xr.DataArray | None]:
    """Each covariate by name. None stands for the year of the block."""
    found: dict[str, xr.DataArray | None] = {}
    for item in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if not isinstance(item, str | Mapping):
            raise TypeError(f"covariates needs a name for each covariate. {HOW}")
        for name, values in ({item: item} if isinstance(item, str) else item).items():
            if name in found:
                raise ValueError(f"The covariate {name!r} is given twice. Give each once.")
            found[_checked_name(name)] = _looked_up(name, values, source)
    if len(found) > MAX_COVARIATES:
        raise ValueError(f"{len(found)} covariates were given, and the limit is {MAX_COVARIATES}.")
    for name in {f"{n}_{end}" for n in found for end in ("se", "lower", "upper")} & set(found):
        raise ValueError(f"The covariate name {name!r} clashes with another's results. Rename it.")
    return found


def covariate_variables(
    covariates: Mapping[str, xr.DataArray | None], at: Climate | None, table: xr.Dataset
) -> dict[str, xr.Variable]:
    """`covariate_NAME` on the blocks, and `at_NAME`."""
    series = {name: _on_blocks(name, given, table) for name, given in covariates.items()}
    variables = {}
    for name, values in series.items():
        chosen = climate_field(name, series, at, "at", table)
        point = _last(values, table) if chosen is None else _one_value(name, chosen, table)
        attrs = {"long_name": f"{name} at which the fit is reported"}
        variables[f"covariate_{name}"] = values
        variables[f"at_{name}"] = xr.Variable(
            point.dims, point.data, attrs | {"units": values.attrs["units"]}
        )
    _require_independent({n: v.values for n, v in series.items() if v.ndim == 1 and not v.chunks})
    return variables


def fill_value_notes(covariates: Mapping[str, xr.DataArray | None]) -> list[str]:
    """Files of climate indices often hold a code such as -99.9. Lazy ones are not looked at."""
    notes = []
    for name, given in covariates.items():
        if given is None or given.chunks or not given.size:
            continue
        ends = np.array([outer.reduce(given.values, axis=None) for outer in (np.fmin, np.fmax)])
        notes += [
            f"The covariate {name!r} holds {code:g}, a usual code for missing data. If it is one, "
            "mask it with .where."
            for code in ends[is_fill_value(ends)][:1]
        ]
    return notes


def require_present(name: str, covariate: np.ndarray, weight: np.ndarray, blocks: Any) -> None:
    """For a covariate that all cells share, on (block,)."""
    is_used = (weight > 0).reshape(-1, len(covariate)).any(axis=0)
    absent = np.flatnonzero(is_used & ~np.isfinite(covariate))
    if len(absent):
        raise ValueError(
            f"The covariate {name!r} is absent for {len(absent)} blocks in use, from "
            f"{blocks[absent[0]]} to {blocks[absent[-1]]}. Fill it in, or select the part of the "
            "record that it covers."
        )


def _checked_name(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"\w+", name)):
        raise ValueError(
            f"The covariate name {name!r} cannot be part of a variable's name. Use letters, "
            "digits and underscores."
        )
    return name


def _looked_up(name: str, values: object, source: xr.Dataset | xr.DataArray) -> xr.DataArray | None:
    if isinstance(values, str):
        if values == "year":
            return None
        known = [*source.coords, *(source.data_vars if isinstance(source, xr.Dataset) else ())]
        if values not in known:
            valid = choices(values, dict.fromkeys(["year", *known]))
            raise ValueError(f"There is no covariate {values!r}. {valid} {HOW}")
        values = source[values]
    if isinstance(values, pd.Series):
        values = xr.DataArray(values.rename_axis(values.index.name or "year"))
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"The covariate {name!r} is a {type(values).__name__}, with no dates. {HOW}"
        )
    require_numbers(values.rename(name))
    return as_plain(values)


def _last(values: xr.Variable, table: xr.Dataset) -> xr.Variable:
    """The value of the latest block that has one. A given table may list the newest year first."""
    years = table["year"].values if "year" in table.coords else np.zeros(values.sizes["block"])
    position = xr.Variable("block", np.argsort(np.argsort(years, kind="stable")))
    if not position.size:
        return values.sum("block") * np.nan
    last = ((abs(values) < np.inf) * position).max("block")
    return values.where(position == last, 0.0).sum("block", skipna=False)


def _on_blocks(name: str, given: xr.DataArray | None, table: xr.Dataset) -> xr.Variable:
    values = on_blocks(name, given, table)
    units = "year" if given is None else given.attrs.get("units", "1")
    attrs = {"long_name": f"{name} of the block", "units": str(units)}
    return xr.Variable(values.dims, values.data, attrs | other_years(given, values, table))


def _one_value(name: str, value: xr.DataArray, table: xr.Dataset) -> xr.Variable:
    if not set(value.dims) <= set(table["block_extreme"].dims) - {"block"}:
        raise ValueError(
            f"A fit is reported at one value of {name!r}. For several, fit first, and then call "
            f"fit.evmiss.return_level(100, at={{{name!r}: [...]}})."
        )
    return value.variable


def _require_independent(shared: Mapping[str, np.ndarray]) -> None:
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
                f"The covariate {name!r} is collinear with {listed(list(shared)[:k])}, so their "
                "slopes cannot be told apart. Drop one of them."
            )
