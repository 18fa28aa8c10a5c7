"""The checks of given counts, bounds and ranks. Lazy ones are checked as they are computed."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.messages import warn


def checked_counts(
    observed: xr.Variable, possible: xr.Variable, is_known: xr.Variable, dim: Hashable
) -> tuple[xr.Variable, xr.Variable]:
    """Counts, with 0 for NaN. The fit checks lazy ones itself."""
    observed, possible = (n.fillna(0) if n.dtype.kind == "f" else n for n in (observed, possible))
    faults = {
        "n_observed is negative": observed < 0,
        "n_possible is negative or infinite": (possible < 0) | (possible == np.inf),
        "n_observed is above n_possible": observed > possible,
        "n_observed is 0 or missing, although there is an extreme or a bound,": (observed == 0)
        & is_known,
    }
    for fault, where in faults.items():
        if not where.chunks and where.values.any():
            block = np.argwhere(where.values)[0][where.get_axis_num(dim)]
            raise ValueError(
                f"{fault} in {where.values.sum()} blocks, first at position {block}. The counts "
                "must satisfy 0 <= n_observed <= n_possible; a block with none has a NaN extreme, "
                "and one whose bound holds for all of it has n_observed = n_possible."
            )
    return observed, possible


def checked_ranks(values: xr.Variable, rank_dim: Hashable, extreme: str) -> xr.Variable:
    earlier, later = (values.isel({rank_dim: part}) for part in (slice(-1), slice(1, None)))
    is_beyond = later > earlier if extreme == "max" else later < earlier
    order, other = ("largest", "min") if extreme == "max" else ("smallest", "max")
    return refused_where(
        (is_beyond | (earlier.isnull() & later.notnull())).any([rank_dim]),
        values,
        f"The values along {rank_dim!r} must run from the {order}, with any NaN last. Sort each "
        f"block's, or give extreme={other!r} if that is what they are. If a block lacks one of "
        f"its {order} values, keep only those before it.",
    )


def checked_bounds(
    extremes: xr.Variable, lower: xr.Variable, upper: xr.Variable, dim: Hashable
) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
    """The extremes, with those whose bounds meet; and the bounds of the others."""
    for name, bound in {"lower": lower, "upper": upper}.items():
        is_unused = extremes.notnull() & (abs(bound) < np.inf) & (bound != extremes)
        # One bound for all blocks is meant for those with no extreme.
        if dim in bound.dims and not is_unused.chunks and is_unused.values.any():
            warn(
                [
                    f"{name} is given for {is_unused.values.sum()} blocks that have an extreme, "
                    "which is taken as exact. Where only the bound is known, make the extreme NaN."
                ]
            )
    lower = refused_where(
        extremes.isnull() & ((lower > upper) | (lower == np.inf) | (upper == -np.inf)),
        lower,
        "lower is above upper for some blocks. Each is in the data's own sign, for minima too: "
        "the extreme is at least lower, and at most upper.",
    )
    lower, upper = (bound.where(abs(bound) < np.inf) for bound in (lower, upper))
    extremes = extremes.fillna(lower.where(lower == upper))
    lower, upper = (b.set_dims(extremes.sizes).where(extremes.isnull()) for b in (lower, upper))
    return extremes, lower, upper


def refused_where(is_wrong: xr.Variable, values: xr.Variable, message: str) -> xr.Variable:
    """The values, unless any is wrong."""
    if not is_wrong.chunks:
        _refuse(message, is_wrong.values)
        return values
    passed = is_wrong.data.map_blocks(partial(_refuse, message), meta=is_wrong.data._meta)
    return values.where(is_wrong.copy(data=passed))


def _refuse(message: str, is_wrong: np.ndarray) -> np.ndarray:
    if np.any(is_wrong):
        raise ValueError(message)
    return ~is_wrong
