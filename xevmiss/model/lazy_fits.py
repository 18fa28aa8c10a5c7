"""How a lazy fit is cut into tasks."""

import math
from collections.abc import Hashable
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xevmiss.core.threads import even_size, n_threads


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


def in_fitting_chunks(table: xr.Dataset, most_values: int) -> xr.Dataset:
    extremes = table["block_extreme"]
    if extremes.chunks is None:
        return table
    sizes = {dim: max(chunks) for dim, chunks in extremes.chunksizes.items() if dim != "block"}
    chunks: dict[Hashable, Any] = {"block": -1}
    for dim, size in sizes.items():
        n_values = max(
            math.prod(sizes.values()) * extremes.sizes["block"] * table.sizes.get("rank", 1), 1
        )
        part = even_size(size, size * most_values // n_values, n_threads())
        if part < size:
            sizes[dim] = chunks[dim] = part  # The same all along, as Zarr needs.
    lazy = {name: v for name, v in table.data_vars.variables.items() if v.chunks is not None}
    return table.assign(
        {name: v.chunk({d: chunks[d] for d in v.dims if d in chunks}) for name, v in lazy.items()}
    )
