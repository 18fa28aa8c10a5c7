"""The calls `blocks()` and `fit()`, for a raw record or a block table."""

from collections.abc import Hashable, Mapping
from dataclasses import fields
from typing import Any

import xarray as xr

from xevmiss.blocks.given import table_with_counts
from xevmiss.blocks.options import BlockOptions
from xevmiss.blocks.record import find_record
from xevmiss.blocks.table import block_table
from xevmiss.carried import describers
from xevmiss.fitting.covariates import named_covariates
from xevmiss.fitting.fit import TABLE, fit_blocks
from xevmiss.fitting.options import ModelOptions
from xevmiss.messages import choices, listed, require_known_options, warn
from xevmiss.results.climates import climate_values
from xevmiss.results.saved import require_readable
from xevmiss.stats.reduction import SECOND_PASSES

BLOCK_OPTIONS = [field.name for field in fields(BlockOptions)]
MODEL_OPTIONS = [field.name for field in fields(ModelOptions)]
COUNTS = ("n_observed", "n_possible")
Data = xr.Dataset | xr.DataArray


def blocks(data: Data, variable: Hashable | None, options: Mapping[str, Any]) -> xr.Dataset:
    require_known_options(options, BLOCK_OPTIONS, "blocks()")
    table, notes = _table(data, variable, options, method=None)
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
        used = [values.name for values in covariates.values() if values is not None]
        others = [name for name in data.data_vars if name not in {*used, *describers(data)}]
        if others and not has_counts(data):
            data = data.drop_vars(set(used) & set(data.data_vars))
    table, notes = _table(data, variable, block_options, model.method)
    result, cautions = fit_blocks(table, model, covariates)
    warn([*notes, *cautions])
    return result


def has_counts(data: Data) -> bool:
    """Whether the data is block extremes already, not a raw record."""
    return isinstance(data, xr.Dataset) and all(name in data.variables for name in COUNTS)


def _table(
    data: Data, variable: Hashable | None, given: Mapping[str, Any], method: str | None
) -> tuple[xr.Dataset, list[str]]:
    options = BlockOptions(**given)
    if not (isinstance(data, xr.Dataset) and has_counts(data)):
        return block_table(find_record(data, variable, options), options, method)
    if method in SECOND_PASSES:
        raise ValueError(
            f"method={method!r} needs the raw record, and this is a block table. Call "
            f".evmiss.fit(method={method!r}) on the record, or use method='adjust'."
        )
    is_ours = all(name in data for name in TABLE) and "quantity" in data["block_extreme"].attrs
    fixed = [name for name in given if is_ours or name not in ("dim", "extreme")]
    if is_ours and given.get("extreme") == data["block_extreme"].attrs["extreme"]:
        fixed.remove("extreme")
    if fixed:
        raise ValueError(
            f"This is a block table, so it is too late for {listed(fixed)}. Give block options "
            "with the raw record, or extreme= to xevmiss.from_blocks."
        )
    if is_ours:
        require_readable(data)
        return data, []
    return table_with_counts(data, _extremes_in(data, variable), options.dim, options.extreme), []


def _extremes_in(data: xr.Dataset, variable: Hashable | None) -> Hashable:
    taken = {*COUNTS, "in_record", *describers(data)}
    names = [name for name in data.data_vars if name not in taken]
    if variable is None and len(names) == 1:
        return names[0]
    if variable not in names:
        raise ValueError(f"Name the block extremes with variable=. {choices(variable, names)}")
    return variable
