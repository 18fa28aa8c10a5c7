"""What a map shows: a result and its marks, on the same cells and in memory."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xevmiss.core.messages import choices, listed
from xevmiss.core.metadata import read_attribute
from xevmiss.inference.levels import return_level
from xevmiss.inference.points import Point, coordinate_meant, locate, select
from xevmiss.inference.questions import AS_FITTED, LevelQuestion, as_periods
from xevmiss.model.fields import on_cells
from xevmiss.model.model_options import Climate
from xevmiss.report.plot.geometry import map_dims

if TYPE_CHECKING:
    pass

# What is shown of a Dataset of results.
MAIN_RESULTS = ("return_level", "ratio", "period", "p_value")
# The levels that can be worked out at any period, and the interval that each needs.
Mapped: TypeAlias = Hashable | xr.DataArray | xr.Dataset  # A result, or its name in the fit
LEVELS: dict[str, Any] = {
    **dict.fromkeys(["return_level", "return_level_se"]),
    **dict.fromkeys(["return_level_lower", "return_level_upper"], AS_FITTED),
    "predictive_level": "posterior",
}


class Layers(NamedTuple):
    data: xr.Dataset  # `field`, `status`, `cautions` and perhaps `stipple`
    name: Hashable
    stipple_words: str
    dims: list[Hashable]  # Those that the map spreads out

    @property
    def field(self) -> xr.DataArray:
        return self.data["field"].rename(self.name)


class Asked(NamedTuple):
    field: xr.DataArray
    cautions: xr.DataArray
    climate: str  # in words, if it is known and matters


def result_asked(fit: xr.Dataset, result: Mapped, periods: Any, at: Climate | None) -> Asked:
    """A level that the fit does not hold is worked out from it."""
    source = result if isinstance(result, xr.Dataset) else fit
    if is_level := isinstance(result, str) and result in LEVELS:
        own: Any = fit["return_period"].values if "return_period" in fit.coords else []
        periods = (own if np.size(own) else None) if periods is None else as_periods(periods)
        if at is not None or result not in fit or not np.isin(periods, own).all():
            source = return_level(fit, LevelQuestion(periods, at=at, interval=LEVELS[result]))
    field = _field(source if is_level else fit, result)
    is_unused = at is not None or (periods is not None and "return_period" not in field.coords)
    if is_unused and not is_level:
        option = "return_period" if at is None else "at"
        raise ValueError(
            f"{option}= goes with the name of a level, such as 'return_level', and "
            f"{field.name or 'this'!r} is none. Leave it out."
        )
    moves = field.name in ("mu", "sigma", "ratio", "period", *LEVELS)
    climates = {"at": "at", "reference": "against"}
    words = [f"{w} {text}" for n, w in climates.items() if (text := read_attribute(source, n))]
    is_known = moves and not isinstance(result, xr.DataArray)
    return Asked(field, source.get("cautions", fit["cautions"]), " ".join(words) * is_known)


def joined_layers(
    fit: xr.Dataset, asked: Asked, stipple: xr.Dataset | xr.DataArray | None
) -> Layers:
    layers = {"field": asked.field, "status": fit["status"], "cautions": asked.cautions}
    words = ""
    if stipple is not None:
        layers["stipple"], words = _stipple(stipple)
    dims = map_dims(fit["status"])
    for name, layer in layers.items():
        layers[name] = _on_cells(layer, fit, dims, "stipple" if name == "stipple" else "The result")
    variables = {name: layer.variable for name, layer in layers.items()}
    joined = xr.Dataset(variables, fit["status"].coords)
    for layer in layers.values():
        new = {name: c.variable for name, c in layer.coords.items() if name not in joined.coords}
        joined = joined.assign_coords(new)
    field = layers["field"]
    chosen = [d for d in joined.dims if d in field.coords and d not in field.dims]
    own = {str(dim): field[dim].values[()] for dim in chosen}
    joined = joined.isel(locate(joined, own, chosen)).assign_attrs(chosen=list(own))
    return Layers(joined, asked.field.name, words, dims)


def selected(layers: Layers, selection: Mapping[str, Any], facets: list[Hashable]) -> Layers:
    """In memory, on the map's dimensions and those of its facets alone."""
    data, selection = layers.data, dict(selection)
    for name in selection.keys() & set(data.attrs["chosen"]):
        raise ValueError(f"The result is already of one {name!r}. Leave out {name}=.")
    if set(facets) & set(layers.dims) or len(set(facets)) < len(facets):
        raise ValueError(f"row= and col= must differ, and not be among {listed(layers.dims)}.")
    for dim in selection.keys() & set(facets):
        labels = np.atleast_1d(selection.pop(dim))
        data = data.isel({dim: [locate(data, {dim: label}, [dim])[dim] for label in labels]})
    others = [dim for dim in data.dims if dim not in (*layers.dims, *facets)]
    if "return_period" in others and "return_period" in data.coords:
        selection.setdefault("return_period", data["return_period"].values.max())
    _require_no_place(data, selection, layers.dims)
    data = select(data, selection, others)
    if set(data.dims) != {*layers.dims, *facets}:
        raise ValueError(
            f"A map shows one field. Give one value for each of {listed(selection)}, or name one "
            "of them with col= for a panel each."
        )
    data["field"] = data["field"].broadcast_like(data["status"])
    return layers._replace(data=data.compute())


def _require_no_place(data: xr.Dataset, selection: Point, dims: list[Hashable]) -> None:
    for keyword in selection:
        if set(data[coordinate_meant(data, keyword, list(data.dims))].dims) & set(dims):
            raise ValueError(
                f"A map shows every place, so it cannot choose by {keyword!r}. Leave that out, or "
                "ask for a plot at a point, such as the diagnostics."
            )


def _field(fit: xr.Dataset, result: Mapped) -> xr.DataArray:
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


def _stipple(given: object) -> tuple[xr.DataArray, str]:
    """The cells, and their words in the legend."""
    if isinstance(given, xr.Dataset) and "significant" in given:
        given = given["significant"]
    if not (isinstance(given, xr.DataArray) and given.dtype.kind == "b"):
        raise ValueError(
            "stipple must be the result of fit.evmiss.goodness_of_fit(), or a DataArray of True "
            "and False, such as fit.trend_p_value < 0.05."
        )
    if given.name != "significant":
        return given, f"stippled by {given.name or 'choice'}"
    is_of_trend = "trend" in given.attrs.get("long_name", "")
    return given, "significant trend" if is_of_trend else "GEV rejected"


def _on_cells(
    layer: xr.DataArray, fit: xr.Dataset, dims: list[Hashable], what: str
) -> xr.DataArray:
    for dim in dims:
        if dim not in layer.dims:
            raise ValueError(f"{what} lacks the fit's dimension {dim!r}, so it cannot be mapped.")
    return on_cells(layer, what, fit)
