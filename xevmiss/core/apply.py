"""Apply a function of plain cells to labelled variables, lazily if any of them is lazy."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.core.cells import Cells

# Dimensions that belong to one cell, and so are never split among tasks.
OWN_DIMS = ("block", "rank", "parameter", "other_parameter", "target")


def is_lazy(variables: Mapping[Any, xr.Variable]) -> bool:
    return any(variable.chunks is not None for variable in variables.values())


def apply_to_cells(
    function: Callable[..., dict[str, np.ndarray]],
    inputs: Mapping[str, xr.Variable],
    outputs: Mapping[str, tuple[type, tuple[str, ...]]],
    new_sizes: Mapping[Hashable, int] | None = None,
) -> dict[str, xr.Variable]:
    """Call `function(cells, threaded=...)` once for each chunk. Outputs give dtype and own dims."""
    own = {name: [dim for dim in OWN_DIMS if dim in v.dims] for name, v in inputs.items()}
    lazy = is_lazy(inputs)
    variables = _chunked_alike(inputs) if lazy else list(inputs.values())
    n_own = {name: len(dims) for name, dims in own.items()}
    results = xr.apply_ufunc(
        partial(_on_arrays, function, n_own, tuple(outputs), not lazy),
        *variables,
        input_core_dims=list(own.values()),
        output_core_dims=[dims for _, dims in outputs.values()],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": dict(new_sizes or {}),
            "meta": tuple(np.empty(0, dtype) for dtype, _ in outputs.values()),
        },
    )
    return dict(zip(outputs, results, strict=True))


def _chunked_alike(inputs: Mapping[str, xr.Variable]) -> list[xr.Variable]:
    chunks: dict[Hashable, Any] = dict.fromkeys(OWN_DIMS, -1)
    for variable in inputs.values():
        chunks = dict(variable.chunksizes) | chunks
    return [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in inputs.values()]


def _on_arrays(
    function: Callable[..., dict[str, np.ndarray]],
    n_own: dict[str, int],
    outputs: tuple[str, ...],
    threaded: bool,
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    results = function(Cells(dict(zip(n_own, arrays, strict=True)), n_own), threaded=threaded)
    return tuple(results[name] for name in outputs)
