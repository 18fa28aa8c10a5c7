"""The block table of a record."""

from functools import partial

import dask.array
import numpy as np
import xarray as xr

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.first_pass import survey
from xevmiss.blocks.part_blocks import left_out_names
from xevmiss.blocks.peak_options import USUAL_SEPARATION
from xevmiss.blocks.peak_rule import peak_rule, threshold_field
from xevmiss.blocks.plan import Plan, plan_blocks
from xevmiss.blocks.reduction import SECOND_PASSES, reduce_record
from xevmiss.blocks.series import reduce
from xevmiss.blocks.slabs import as_slabs
from xevmiss.blocks.spans import Span
from xevmiss.blocks.sweep import Slabs
from xevmiss.core.messages import warn
from xevmiss.core.metadata import labelled_table, require_free_names
from xevmiss.io.record import Record

MONTH = Span(months=1)


def block_table(
    record: Record,
    options: BlockOptions,
    method: str | None = None,
    plan: Plan | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The table, with `from_record` if the method needs a second pass; and notes to warn with."""
    plan = plan or plan_blocks(record, options)
    rule = peak_rule(record, options, plan, method)
    threshold = threshold_field(record, options)
    source = _source(record, options, plan, method)
    arrays = reduce_record(source, plan.layout, plan.recipe, method, rule, threshold)
    coarser = arrays.pop("coarser")
    notes = []
    if plan.grid and not options.step_span:
        spacing = _coarser_on_axis(plan)
        if isinstance(coarser, np.ndarray):
            spacing = max(spacing, int(coarser.max()))
        elif spacing == 1:
            announce = partial(_announce, plan.grid.span)
            extreme = arrays["block_extreme"]
            arrays["block_extreme"] = extreme.map_blocks(
                announce, coarser[..., None], meta=extreme._meta
            )
        span = plan.grid.span
        notes = _coarser_notes(span, MONTH if _has_monthly_year(plan) else span.times(spacing))
    dims = (*(dim for dim in record.array.dims if dim != record.dim), "block", "rank")
    variables = {name: xr.Variable(dims[: array.ndim], array) for name, array in arrays.items()}
    n_possible = plan.layout.n_possible[plan.layout.in_table].astype(np.int32)
    variables["n_possible"] = xr.Variable("block", n_possible)
    attributes = plan.attributes | {"part_blocks": left_out_names(plan)}
    if rule:
        require_free_names([*record.carried.variables, *dims[:-2]], ["rank"])
        attributes["separation"] = (
            USUAL_SEPARATION if options.separation is None else options.separation
        )
    table = labelled_table(variables, plan.coordinates, record.array, record.carried, attributes)
    return table, notes


def _source(
    record: Record, options: BlockOptions, plan: Plan, method: str | None
) -> dask.array.Array | Slabs:
    variable = record.array.variable
    if plan.order is not None:
        is_reversed = np.all(np.diff(plan.order) == -1)
        variable = variable.isel({record.dim: slice(None, None, -1) if is_reversed else plan.order})
    if variable.chunks:
        return variable.transpose(..., record.dim).data
    makes_copies = plan.recipe.makes_copies or options.step_span or options.has_peaks
    return as_slabs(variable, record.dim, bool(makes_copies) or method in SECOND_PASSES)


def _coarser_on_axis(plan: Plan) -> int:
    """The widest regular spacing of the stamps through a whole block, in steps."""
    steps = plan.layout.row_step
    if steps[-1] - steps[0] < len(steps):
        return 1
    bounds = np.unique([0, *np.searchsorted(steps, plan.layout.block_start), len(steps)])
    ones = np.ones((1, len(steps), 1))
    return int(survey(ones, steps, bounds, reduce(ones, bounds).count)[2].max())


def _has_monthly_year(plan: Plan) -> bool:
    """Twelve stamps in a row a month apart, which is no whole number of days."""
    steps = plan.layout.row_step
    if plan.grid is None or plan.grid.days > 1 or steps[-1] - steps[0] < len(steps):
        return False
    days = np.diff(steps) * plan.grid.days
    others = np.flatnonzero((days < 27.5) | (days > 31.5))
    return bool(np.diff(others, prepend=-1, append=len(days)).max() >= 12)


def _coarser_notes(span: Span, coarser: Span) -> list[str]:
    if str(coarser) == str(span):
        return []
    return [
        f"Whole blocks were sampled every '{coarser}', in a record whose step is "
        f"'{span}'. They count as mostly missing, which overcorrects their extremes. "
        f"Count at the coarser step with step='{coarser}'."
    ]


def _announce(span: Span, extreme: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    warn(_coarser_notes(span, span.times(int(coarser.max(initial=1)))))
    return extreme
