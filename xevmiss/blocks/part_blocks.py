"""The part blocks at the ends of a record, which a fit leaves out."""

import numpy as np

from xevmiss.blocks.plan import Plan
from xevmiss.core.statuses import EXTREME_LEFT_OUT


def left_out_caution(maxima: np.ndarray, in_record: np.ndarray) -> np.ndarray:
    """For each cell whose highest value is left out. An empty block's maximum is `-inf`."""
    is_used = in_record == 1
    if is_used.all():
        return np.zeros(maxima.shape[:-1], np.int16)
    used = np.where(is_used, maxima, -np.inf).max(axis=-1)
    return np.asarray(
        ((maxima.max(axis=-1) > used) & (used > -np.inf)) * np.int16(EXTREME_LEFT_OUT)
    )


def left_out_names(plan: Plan) -> str | None:
    """Those that the time axis touches but the table lacks: by year, or else by first step."""
    layout, grid = plan.layout, plan.grid
    blocks = np.delete(np.arange(len(layout.n_possible)), layout.in_table)
    if grid is None or not len(blocks):
        names = [f"the block from step {step}" for step in layout.first_steps[blocks]]
    elif plan.attributes["blocks_per_year"] == 1:
        months = grid.calendar.month_of(grid.start_of(layout.last_steps[blocks]))
        names = [str(month // 12) for month in months]
    else:
        ticks = grid.start_of(layout.first_steps[blocks])
        names = [f"the block from {grid.calendar.describe(tick)}" for tick in ticks]
    return ", ".join(names) or None
