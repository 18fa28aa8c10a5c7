"""Join the blocks of an ensemble's members into one sample."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xevmiss.core.messages import choices

JOINED = "joined_block"


def require_members(members: Sequence[Hashable], table: xr.Dataset) -> None:
    dims = [dim for dim in table["block_extreme"].dims if dim not in ("block", "window")]
    for name in members:
        if name not in dims:
            remedy = choices(name, dims) if dims else "This has only its blocks: leave members out."
            raise ValueError(
                f"members= names {name!r}, which is no dimension of the cells. {remedy}"
            )


def joined_members(
    table: xr.Dataset, members: Sequence[Hashable], own_thresholds: bool
) -> xr.Dataset:
    """The table with one dimension of all members' blocks, which keep their years and labels.

    Its `block` is a plain count, since CF allows a coordinate no repeats.
    """
    sizes = {dim: table.sizes[dim] for dim in ("block", *members)}
    variables = {}
    for name, variable in table.variables.items():
        along = [dim for dim in members if dim in variable.dims]
        is_label = name in table.coords and set(variable.dims) <= set(sizes) and variable.dims
        if "block" in variable.dims or is_label or (name == "threshold" and own_thresholds):
            variables["block_label" if name == "block" else name] = _stacked(variable, sizes)
        elif not along:
            variables[name] = variable
        elif name == "cautions":
            variables[name] = _any_flags(variable, along)
        elif name == "threshold":
            variables[name] = variable.max(along, keep_attrs=True)
        elif str(name).startswith("at_"):
            variables[name] = variable.mean(along, keep_attrs=True)
    for variable in variables.values():
        variable.attrs = {
            k: v for k, v in variable.attrs.items() if k != "bounds" or v in variables
        }
    count = np.arange(np.prod(list(sizes.values())), dtype=np.int32)
    joined = xr.Dataset(variables, {"block": ("block", count, {"long_name": "block"})}, table.attrs)
    return joined.set_coords([n for n in (*table.coords, "block_label") if n in variables])


def _stacked(variable: xr.Variable, sizes: dict[Hashable, int]) -> xr.Variable:
    whole = variable.to_base_variable().set_dims({**variable.sizes, **sizes})
    if whole.chunks:
        whole = whole.chunk(dict.fromkeys(sizes, -1))
    stacked = whole.stack({JOINED: list(sizes)})
    dims = (*stacked.dims[:-1], "block")
    attrs = {key: value for key, value in variable.attrs.items() if key != "axis"}
    return xr.Variable(dims, stacked.data, attrs, variable.encoding)


def _any_flags(flags: xr.Variable, dims: list[Hashable]) -> xr.Variable:
    bits = xr.Variable("bit", 1 << np.arange(15))
    return (flags & bits).max(dims).sum("bit").astype(np.int16)
