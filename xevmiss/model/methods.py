"""A method is only a rule for each block's exposure and weight."""

from typing import Any, Literal, get_args

import numpy as np

Method = Literal["adjust", "naive", "discard", "weight1", "weight2", "events"]
METHODS: tuple[Method, ...] = get_args(Method)
DISCARD_ABOVE = 0.1
# With less exposure, a block's extreme comes from the body of the distribution, not its tail.
LEAST_EVENT_EXPOSURE = 0.25


def exposure_and_weight(
    method: str,
    share: np.ndarray,
    usable: np.ndarray,
    from_record: np.ndarray | None,
    has_threshold: bool,
) -> tuple[np.ndarray | float, np.ndarray]:
    """`share` is n_i / n, and `from_record` is what the method found in the raw record."""
    if method == "adjust":
        return share, usable
    if method == "weight1":
        return 1.0, usable * share
    if from_record is None:
        return 1.0, usable
    if method == "weight2":
        return 1.0, usable * from_record
    return from_record, usable * (from_record >= least_exposure(has_threshold))


def least_exposure(has_threshold: bool) -> float:
    """Peaks over a threshold come from the tail, however little of their block was seen."""
    return float(np.finfo(float).tiny) if has_threshold else LEAST_EVENT_EXPOSURE


def exposure_at_risk(exposure: Any, gap_risk: float) -> Any:
    """The share of a block's extremes that fall on observed steps, if gaps attract them."""
    return exposure if gap_risk == 1 else exposure / (exposure + gap_risk * (1 - exposure))
