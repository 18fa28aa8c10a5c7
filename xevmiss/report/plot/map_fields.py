"""What a map shows: a result and its marks, on the same cells and in memory."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xevmiss.core.messages import choices, listed
from xevmiss.inference.points import select
from xevmiss.model.fields import on_cells
from xevmiss.report.plot.geometry import map_dims

# What is shown of a Dataset of results.
MAIN_RESULTS = ("return_level", "period", "ratio", "p_value")


def map_layers(
    fit: xr.Dataset, result: Any, stipple: Any, selection: Mapping[str, Any]
) -> dict[str, xr.DataArray]:
    """`field`, `status`, `cautions` and perhaps `stipple`, each on the map's dimensions alone."""
    flagged = result if isinstance(result, xr.Dataset) and "cautions" in result else fit
    layers = {
        "field": _field(fit, result),
        "status": fit["status"],
        "cautions": flagged["cautions"],
    }
    if stipple is not None:
        layers["stipple"] = _stipple(stipple)
    dims, cells = map_dims(fit["status"]), fit["status"]
    for name, layer in layers.items():
        layers[name] = _on_cells(layer, fit, dims, "stipple" if name == "stipple" else "The result")
    joined = xr.Dataset({name: layer.variable for name, layer in layers.items()}, cells.coords)
    for layer in layers.values():
        new = {name: c.variable for name, c in layer.coords.items() if name not in joined.coords}
        joined = joined.assign_coords(new)
    others = [dim for dim in joined.dims if dim not in dims]
    joined = select(joined, _completed(selection, layers["field"], joined, others), others)
    if set(joined.dims) != set(dims):
        raise ValueError(f"A map shows one field. Give one value for each of {listed(selection)}.")
    joined = joined.compute()
    return {name: joined[name].rename(layer.name) for name, layer in layers.items()}


def _completed(
    selection: Mapping[str, Any], field: xr.DataArray, joined: xr.Dataset, dims: list[Hashable]
) -> dict[str, Any]:
    """The selection, with the longest return period and with what the field has selected itself."""
    own = {str(d): field[d].values[()] for d in dims if d in field.coords and d not in field.dims}
    for name in own.keys() & selection.keys():
        raise ValueError(f"The result is already of one {name!r}. Leave out {name}=.")
    if "return_period" in dims and "return_period" in joined.coords:
        own.setdefault("return_period", joined["return_period"].values.max())
    return own | dict(selection)


def _field(fit: xr.Dataset, result: Any) -> xr.DataArray:
    if isinstance(result, xr.Dataset):
        main = [name for name in MAIN_RESULTS if name in result.data_vars]
        if not main:
            raise ValueError(f"Give one variable of this Dataset: {listed(result.data_vars)}.")
        result = result[main[0]]
    elif not isinstance(result, xr.DataArray):
        if not isinstance(result, str) or result not in fit.data_vars:
            names = [name for name, v in fit.data_vars.items() if "block" not in v.dims]
            what = repr(result) if isinstance(result, str) else f"a bare {type(result).__name__}"
            valid = choices(result, names)
            raise ValueError(f"A map shows a DataArray or a variable, and not {what}. {valid}")
        result = fit[result]
    if result.dtype.kind not in "biuf":
        raise ValueError(f"A map shows numbers, and this holds {result.dtype} values.")
    return result


def _stipple(given: Any) -> xr.DataArray:
    if isinstance(given, xr.Dataset) and "significant" in given:
        given = given["significant"]
    if not (isinstance(given, xr.DataArray) and given.dtype.kind == "b"):
        raise ValueError(
            "stipple must be the result of fit.evmiss.goodness_of_fit(), or a DataArray of True "
            "and False, such as fit.trend_p_value < 0.05."
        )
    return given


def _on_cells(
    layer: xr.DataArray, fit: xr.Dataset, dims: list[Hashable], what: str
) -> xr.DataArray:
    for dim in dims:
        if dim not in layer.dims:
            raise ValueError(f"{what} lacks the fit's dimension {dim!r}, so it cannot be mapped.")
    return on_cells(layer, what, fit)
