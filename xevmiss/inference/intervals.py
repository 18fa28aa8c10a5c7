"""Estimates and intervals for functions of the parameters, in cells that have been fitted.

A kind of interval is a function in `LIMITS`. It works on the maxima, or the negated minima.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np

from xevmiss.core.cells import Cells, batch_size
from xevmiss.core.compilation import read_only
from xevmiss.core.threads import in_batches
from xevmiss.inference.kernels.interval_cells import Targets, delta_cells, profile_cells
from xevmiss.inference.questions import Interval
from xevmiss.inference.resampling import anderson_darling as anderson_darling
from xevmiss.inference.resampling import bootstrap_draws, percentiles
from xevmiss.model.estimation import estimates_of
from xevmiss.model.kernels import codes
from xevmiss.model.observations import events_per_cell, samples_of
from xevmiss.model.specification import Model


@dataclass(frozen=True)
class Batch:
    """Some cells, what is asked of them, and their part of the results."""

    cells: Cells
    rows: slice
    model: Model
    interval: Interval
    targets: Targets
    out: dict[str, np.ndarray]

    @property
    def normal_score(self) -> np.ndarray:
        """That of each target's upper limit."""
        tails = (1 - np.broadcast_to(self.interval.confidence, self.targets.kinds.shape)) / 2
        return -np.array([NormalDist().inv_cdf(tail) for tail in tails])


def _delta(batch: Batch) -> None:
    out, reach = batch.out, batch.normal_score * batch.out["error"]
    out["lower"][:], out["upper"][:] = out["value"] - reach, out["value"] + reach


def _profile(batch: Batch) -> None:
    fit = batch.cells, batch.model, batch.rows
    samples, drops = samples_of(*fit), read_only(batch.normal_score**2 / 2)
    work, limits = batch.model.workspace(samples), (batch.out["lower"], batch.out["upper"])
    profile_cells(work, samples, estimates_of(*fit), batch.targets, drops, *limits)


def _bootstrap(batch: Batch) -> None:
    out, interval = batch.out, batch.interval
    fit = batch.cells, batch.model, batch.rows
    draws = bootstrap_draws(
        *fit, batch.targets, interval.n_bootstrap, interval.seed, out["n_failed"]
    )
    out["lower"][:], out["upper"][:] = percentiles(draws, out["value"], batch.normal_score)


LIMITS: dict[str, Callable[[Batch], None]] = {
    "delta": _delta,
    "profile": _profile,
    "bootstrap": _bootstrap,
}


def infer(
    cells: Cells, model: Model, kinds: tuple[int, ...], interval: Interval, *, threaded: bool
) -> dict[str, np.ndarray]:
    """`value`, `error`, `lower` and `upper` on (..., target), and the bootstrap's `n_failed`.

    The cells hold a fit, the targets' `arguments`, and their climates `target_NAME` and
    `reference_NAME`. For minima, a VARIATE or LOG_RATIO is that of the negated value.
    """
    out = {name: cells.blank(len(kinds)) for name in ("value", "error", "lower", "upper")}
    out["n_failed"] = cells.blank(fill=0, dtype=np.int32)
    size = batch_size(len(kinds))
    if interval.needs_blocks:
        repeats = interval.n_bootstrap // 10 if interval.method == "bootstrap" else len(kinds)
        size = batch_size(events_per_cell(cells), max(repeats, 1))
    work = partial(_infer_batch, cells, model, np.array(kinds), interval, out)
    in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _infer_batch(
    cells: Cells,
    model: Model,
    kinds: np.ndarray,
    interval: Interval,
    whole: dict[str, np.ndarray],
    rows: slice,
) -> None:
    out, targets = {name: a[rows] for name, a in whole.items()}, _targets(cells, model, kinds, rows)
    value, lower, upper = out["value"], out["lower"], out["upper"]
    covariance = cells.take("covariance", rows)
    if model.is_minimum:
        covariance = read_only(covariance * np.outer(model.signs, model.signs))
    at = cells.stack([f"at_{name}" for name in model.covariates], rows)
    estimates = estimates_of(cells, model, rows)
    delta_cells(model.workspace(), estimates, at, covariance, targets, value, out["error"])
    if interval.method:
        LIMITS[interval.method](Batch(cells, rows, model, interval, targets, out))
    for answer in (value, lower, upper) if model.floor is not None else ():
        _hold_at_floor(answer, model, targets)
    if model.is_minimum:
        flips = _flips(model, targets)
        value[flips], lower[flips], upper[flips] = -value[flips], -upper[flips], -lower[flips]


def _hold_at_floor(answer: np.ndarray, model: Model, targets: Targets) -> None:
    """No level lies beyond the floor, and no value beyond it is ever seen. mu is left as it is."""
    (lowest, highest), arguments = model.observable, targets.arguments
    is_level = (targets.kinds == codes.LEVEL) & (arguments != 0)
    answer[is_level] = answer[is_level].clip(lowest, highest)
    is_answered = ~np.isnan(answer)
    for kind, below, above in ((codes.VARIATE, -np.inf, np.inf), (codes.LOG_RATIO, 0.0, np.nan)):
        answer[(targets.kinds == kind) & is_answered & (arguments < lowest)] = below
        answer[(targets.kinds == kind) & is_answered & (arguments > highest)] = above


def _flips(model: Model, targets: Targets) -> np.ndarray:
    """Where a target of the negated series must be negated back, on (cell, target)."""
    is_parameter = targets.kinds == codes.PARAMETER
    is_location = np.isin(targets.arguments, np.flatnonzero(model.signs < 0))
    return np.isin(targets.kinds, (codes.LEVEL, codes.CHANGE)) | (is_parameter & is_location)


def _targets(cells: Cells, model: Model, kinds: np.ndarray, batch: slice) -> Targets:
    signs = np.where(kinds >= codes.VARIATE, model.sign, 1.0)
    return Targets(
        read_only(kinds, np.int64),
        read_only(cells.take("arguments", batch) * signs),
        cells.stack([f"target_{name}" for name in model.covariates], batch),
        cells.stack([f"reference_{name}" for name in model.covariates], batch),
    )
