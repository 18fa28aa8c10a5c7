"""Fit a block table."""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xevmiss.core.apply import apply_to_cells
from xevmiss.core.cells import Cells
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.messages import warn
from xevmiss.core.metadata import (
    TABLE,
    described,
    global_attributes,
    parameter_coordinate,
    require_free_names,
)
from xevmiss.core.statuses import SUSPECT_FILL_VALUE
from xevmiss.core.threads import even_size, n_threads
from xevmiss.model.cautions import caution_notes
from xevmiss.model.covariates import covariate_variables, require_present
from xevmiss.model.estimation import OUTPUTS, Selection, fit_table
from xevmiss.model.formats import model_of
from xevmiss.model.model_options import ModelOptions
from xevmiss.model.specification import Model


def fit_blocks(
    table: xr.Dataset, options: ModelOptions, covariates: Mapping[str, xr.DataArray | None]
) -> xr.Dataset:
    """The estimates, with the table and the options that they come from."""
    fit = _unfitted(table, options, covariate_variables(covariates, options.at, table), covariates)
    model = model_of(fit)
    inputs = {str(n): fit.variables[n] for n in fit.data_vars if n not in bounds_and_mappings(fit)}
    if "from_record" in table:
        inputs["from_record"] = table.variables["from_record"]
    # Of an earlier fit's cautions, only this one is about the record.
    inputs["cautions"] = table.variables.get("cautions", xr.Variable((), 0)) & SUSPECT_FILL_VALUE
    shared = [name for name in covariates if inputs[f"covariate_{name}"].ndim == 1]
    names = fit["year" if "year" in fit.coords else "block"].values if shared else None
    limit = 1.0 if options.max_missing is None else options.max_missing
    selection = Selection(options.method, limit, options.min_blocks)
    work = partial(_fit_chunk, model, selection, shared, names)
    sizes: dict[Hashable, int] = dict.fromkeys(
        ("parameter", "other_parameter"), len(model.parameters)
    )
    results = apply_to_cells(work, inputs, OUTPUTS, sizes)

    variables = described(_named(results, model), fit)
    coords = {str(d): parameter_coordinate(str(d), model.parameters, fit) for d in sizes}
    inherited = [*table.coords, *table["block_extreme"].dims]
    is_refit = "status" in table.data_vars
    require_free_names([] if is_refit else inherited, [*variables, *coords, "return_period"])
    fit.update(variables | coords)  # In place: copies would take a third of a small fit's time.
    return fit[list(dict.fromkeys([*variables, *fit.variables]))]


def as_ends_of_graph(fit: xr.Dataset) -> xr.Dataset:
    """`dask.compute(dataset)` loses a variable that is also an input of another one."""
    lazy = {name: v for name, v in fit.data_vars.variables.items() if v.chunks}
    graphs = [variable.data.dask.dependencies for variable in lazy.values()]
    inputs = {layer for graph in graphs for layers in graph.values() for layer in layers}
    used = {name: v for name, v in lazy.items() if v.data.name in inputs}
    return fit.assign({name: v.copy(data=_alias(v.data)) for name, v in used.items()})


def _alias(array: Any) -> Any:
    name = f"alias-{array.name}"
    layer: Any = {(name, *place): (array.name, *place) for place in np.ndindex(array.numblocks)}
    graph = HighLevelGraph.from_collections(name, layer, [array])
    return dask.array.Array(graph, name, array.chunks, meta=array._meta)


def _unfitted(
    table: xr.Dataset,
    options: ModelOptions,
    covariates: Mapping[str, xr.Variable],
    names: Mapping[str, Any],
) -> xr.Dataset:
    """The part of the fit that is known beforehand: the table, the covariates and the options."""
    extras = [name for name in table.variables if name in bounds_and_mappings(table)]
    fit = table[[*TABLE, *extras]].drop_vars(["block_start", "block_end"], errors="ignore")
    at = {name: covariates[f"at_{name}"] for name in names}
    settings = options.attributes(ModelOptions) | {
        "covariates": " ".join(names) or None,
        "trend": options.trend or ("location" if names else None),
        "at": " ".join(
            f"{n}={v.values.item():g}" if v.ndim == 0 and not v.chunks else f"{n}=at_{n}"
            for n, v in at.items()
        )
        or None,
        "title": f"GEV fit to the {table['block_extreme'].attrs['long_name']}",
        "history": "\n".join(filter(None, [table.attrs.get("history"), "fitted with xevmiss"])),
    }
    return fit.assign(covariates).assign_attrs(global_attributes(settings))


def _fit_chunk(
    model: Model, selection: Selection, shared: list[str], blocks: Any, cells: Cells, threaded: bool
) -> dict[str, np.ndarray]:
    results = fit_table(cells, model, selection, threaded=threaded)
    for name in shared if results["weight"].size else ():
        require_present(name, cells.arrays[f"covariate_{name}"][0], results["weight"], blocks)
    if not threaded:
        for note in caution_notes(results["status"], results["cautions"], counted=False):
            warn([note])  # One by one, so that Python knows each when it comes again.
    return results


def _named(results: Mapping[str, xr.Variable], model: Model) -> dict[str, xr.Variable]:
    results = dict(results)
    estimates, statistic = results.pop("estimates"), results.pop("trend_statistic")
    named = {name: estimates.isel(parameter=k) for k, name in enumerate(model.parameters)}
    for k, name in enumerate(model.parameters):
        named[f"{name}_se"] = results["covariance"].isel(parameter=k, other_parameter=k) ** 0.5
    if model.covariates:
        named["trend_p_value"] = _chi_squared_tail(statistic.clip(min=0), len(model.parameters) - 3)
    return named | results


def _chi_squared_tail(statistic: xr.Variable, degrees: int) -> xr.Variable:
    from scipy.special import chdtrc, erfc

    # The general function would take a sixth of the time of a whole fit with one slope.
    return erfc((statistic / 2) ** 0.5) if degrees == 1 else chdtrc(degrees, statistic)


def in_fitting_chunks(table: xr.Dataset, most_values: int) -> xr.Dataset:
    extremes = table["block_extreme"]
    if extremes.chunks is None:
        return table
    sizes = {dim: max(chunks) for dim, chunks in extremes.chunksizes.items() if dim != "block"}
    chunks: dict[Hashable, Any] = {"block": -1}
    for dim, size in sizes.items():
        n_values = max(math.prod(sizes.values()) * extremes.sizes["block"], 1)
        part = even_size(size, size * most_values // n_values, n_threads())
        if part < size:
            sizes[dim] = chunks[dim] = part  # The same all along, as Zarr needs.
    lazy = {name: v for name, v in table.data_vars.variables.items() if v.chunks is not None}
    return table.assign(
        {name: v.chunk({d: chunks[d] for d in v.dims if d in chunks}) for name, v in lazy.items()}
    )
