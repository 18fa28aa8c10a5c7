"""The calls `blocks()` and `fit()`, for a raw record or a block table."""

from collections.abc import Hashable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from xevmiss.blocks.calendars import loaded
from xevmiss.blocks.given import table_with_counts
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.record import find_record
from xevmiss.blocks.table import block_table
from xevmiss.carried import describers
from xevmiss.fitting.covariates import fill_value_notes, named_covariates
from xevmiss.fitting.fit import TABLE, fit_blocks
from xevmiss.fitting.options import ModelOptions
from xevmiss.messages import choices, listed, require_known_options, warn
from xevmiss.results.climates import climate_values
from xevmiss.results.saved import require_readable
from xevmiss.stats.reduction import SECOND_PASSES

BLOCK_OPTIONS = [field.name for field in fields(BlockOptions)]
MODEL_OPTIONS = [field.name for field in fields(ModelOptions)]
COUNTS = ("n_observed", "n_possible")
WITHOUT_COUNTS = (
    "These are a table's block extremes without their counts, so every block counts as complete. "
    "Call .evmiss.fit() on the whole table."
)
Data = xr.Dataset | xr.DataArray


def blocks(data: Data, variable: Hashable | None, options: Mapping[str, Any]) -> xr.Dataset:
    require_known_options(options, BLOCK_OPTIONS, "blocks()")
    if isinstance(data, xr.Dataset) and has_counts(data):
        return _given_table(data, variable, options, method=None)
    settings = BlockOptions(**options)
    table, notes = block_table(find_record(data, variable, settings), settings)
    warn(notes)
    return table


def fit(data: Data, variable: Hashable | None, options: Mapping[str, Any]) -> xr.Dataset:
    require_known_options(options, [*BLOCK_OPTIONS, *MODEL_OPTIONS], "fit()")
    model = ModelOptions(**{name: options[name] for name in options if name in MODEL_OPTIONS})
    covariates = named_covariates(model.covariates, data)
    if model.trend is not None and not covariates:
        raise ValueError(f"trend={model.trend!r} needs covariates, such as covariates='year'.")
    climate_values(model.at, list(covariates), "at")
    block_options = {name: options[name] for name in options if name in BLOCK_OPTIONS}
    if isinstance(data, xr.Dataset) and variable is None:
        data = _without_covariates(data, [c for c in covariates.values() if c is not None])
    _require_both_counts(data)
    notes: list[str] = []
    if isinstance(data, xr.Dataset) and has_counts(data):
        table = _given_table(data, variable, block_options, model.method)
    else:
        settings = BlockOptions(**block_options)
        record = find_record(data, variable, settings)
        covariates = {n: c if c is None else record.dated(c) for n, c in covariates.items()}
        table, notes = block_table(record, settings, model.method)
        if record.dim == "block" and {"quantity", "extreme"} <= set(record.array.attrs):
            notes.append(WITHOUT_COUNTS)
    result, cautions = fit_blocks(
        table if table.sizes["block"] else _in_memory(table), model, covariates
    )
    warn([*notes, *fill_value_notes(covariates), *cautions])
    return result


def has_counts(data: Data) -> bool:
    """Whether the data is block extremes already, not a raw record."""
    return isinstance(data, xr.Dataset) and all(name in data.variables for name in COUNTS)


def _require_both_counts(data: Data) -> None:
    for present, absent in (COUNTS, COUNTS[::-1]) if isinstance(data, xr.Dataset) else ():
        if present in data.variables and absent not in data.variables:
            raise ValueError(
                f"There is a variable {present!r} but no {absent!r}. A block table needs both. If "
                f"this is a raw record, remove it with .drop_vars({present!r})."
            )


def _in_memory(table: xr.Dataset) -> xr.Dataset:
    """A table with no blocks has nothing to compute, and dask cannot work along none."""
    lazy = {n: table[n].variable for n in (*TABLE, "cautions", "from_record") if n in table}
    return table.assign(
        {n: v.copy(data=np.zeros(v.shape, v.dtype)) for n, v in lazy.items() if v.chunks}
    )


def _without_covariates(data: xr.Dataset, covariates: list[xr.DataArray]) -> xr.Dataset:
    """Variables that are given as covariates are not the one to fit, if there is another."""
    variables = {n: v for n, v in data.data_vars.variables.items() if n not in describers(data)}
    used = [name for name, v in variables.items() if any(c.variable is v for c in covariates)]
    dims = {dim for name in used for dim in variables[name].dims}
    others = [n for n, v in variables.items() if n not in used and dims & set(v.dims)]
    return data.drop_vars(used) if others and not _is_ours(data) else data


def _is_ours(data: xr.Dataset) -> bool:
    return all(name in data for name in TABLE) and "quantity" in data["block_extreme"].attrs


def _given_table(
    data: xr.Dataset, variable: Hashable | None, given: Mapping[str, Any], method: str | None
) -> xr.Dataset:
    options, is_ours = BlockOptions(**given), _is_ours(data)
    if method in SECOND_PASSES:
        raise ValueError(
            f"method={method!r} needs the raw record, and this is a block table. Call "
            f".evmiss.fit(method={method!r}) on the record, or use method='adjust'."
        )
    fixed = [name for name in given if is_ours or name not in ("dim", "extreme")]
    if is_ours and given.get("extreme") == data["block_extreme"].attrs["extreme"]:
        fixed.remove("extreme")
    if fixed:
        raise ValueError(
            f"This is a block table, so it is too late for {listed(fixed)}. Give block options "
            "with the raw record, or extreme= to xevmiss.from_blocks."
        )
    if is_ours:
        return _own_table(data, variable)
    if all(name in data for name in TABLE) and "extreme" not in given:
        raise ValueError(
            "This block table has lost the attributes that say what it holds. Use it as xevmiss "
            "gave it, or else say extreme='max' or extreme='min'."
        )
    return table_with_counts(data, _extremes_in(data, variable), options.dim, options.extreme)


def _own_table(data: xr.Dataset, variable: Hashable | None) -> xr.Dataset:
    require_readable(data)
    if variable not in (None, "block_extreme"):
        raise ValueError(f"This is a block table, with no variable {variable!r}. Leave that out.")
    lazy = [name for name, c in data.coords.items() if c.dims == ("block",) and c.chunks]
    data = data.assign_coords({name: loaded(data[name]) for name in lazy})
    # Masking or joining tables leaves NaN in their counts and flags.
    types = {"in_record": np.int8, "cautions": np.int16}
    spoilt = [n for n in (*COUNTS, *types) if n in data and data[n].dtype.kind == "f"]
    return data.assign({n: data[n].fillna(0).astype(types.get(n, data[n].dtype)) for n in spoilt})


def _extremes_in(data: xr.Dataset, variable: Hashable | None) -> Hashable:
    taken = {*COUNTS, "in_record", "cautions", *describers(data)}
    names = [name for name in data.data_vars if name not in taken]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in names:
        raise ValueError(f"Name the block extremes with variable=. {choices(variable, names)}")
    return variable
