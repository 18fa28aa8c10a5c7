"""The stages that give a table its `block_peaks` and `threshold`."""

from functools import partial
from typing import Any

import numpy as np

from xevmiss.blocks.exceedances import (
    Exceedances,
    find_exceedances,
    merge_exceedances,
    ranked_exceedances,
)
from xevmiss.blocks.largest_peaks import (
    LocalPeaks,
    find_local_peaks,
    merge_local_peaks,
    ranked_local_peaks,
)
from xevmiss.blocks.layout import Layout
from xevmiss.blocks.passes import Search
from xevmiss.blocks.peak_rate import candidates, threshold_for_rate
from xevmiss.blocks.peak_rule import PeakRule
from xevmiss.blocks.sweep import Sweep


def peak_search(rule: PeakRule, threshold: str | None) -> Search:
    """For the events over the threshold that this stage holds, or else for the largest."""
    if threshold:
        return Search(partial(find_exceedances, rule), partial(merge_exceedances, rule), threshold)
    return Search(partial(find_local_peaks, rule), partial(merge_local_peaks, rule))


def chosen_threshold(sweep: Sweep, rule: PeakRule, layout: Layout, table: str, found: str) -> str:
    stage = sweep.then("candidates", partial(candidates, rule, layout.n_possible), table, found)
    return sweep.across("threshold", partial(threshold_for_rate, rule), stage, rule.member_axes)


def peak_fields(sweep: Sweep, rule: PeakRule, table: str, found: str, threshold: str | None) -> str:
    if threshold:
        return sweep.then("peaks", partial(_over_threshold, rule), table, found, threshold)
    return sweep.then("peaks", partial(_largest, rule), table, found)


def _over_threshold(
    rule: PeakRule, table: dict[str, Any], found: Exceedances, threshold: np.ndarray
) -> dict[str, np.ndarray]:
    shape = table["n_observed"].shape
    return {
        "block_peaks": _for_table(rule, ranked_exceedances(rule, shape[-1], found), shape),
        "threshold": np.array(np.broadcast_to(threshold, shape[:-1])),
    }


def _largest(rule: PeakRule, table: dict[str, Any], found: LocalPeaks) -> dict[str, np.ndarray]:
    """A block's extreme is always its first event, even if a higher value lies just outside it."""
    shape = table["n_observed"].shape
    ranked, _ = ranked_local_peaks(rule, shape[-1], found)
    maxima = rule.sign * table["block_extreme"].reshape(-1, shape[-1]).T
    is_absent = ~(ranked[..., 0] >= maxima)
    ranked[is_absent] = np.column_stack([maxima[is_absent], ranked[is_absent][:, :-1]])
    return {"block_peaks": _for_table(rule, ranked, shape)}


def _for_table(rule: PeakRule, ranked: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if rule.sign < 0:
        np.negative(ranked, out=ranked)
    return np.moveaxis(ranked, 0, 1).reshape(*shape, rule.room)
