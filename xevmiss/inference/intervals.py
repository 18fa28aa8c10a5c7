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
from xevmiss.core.messages import warn
from xevmiss.core.statuses import NO_MAXIMUM, OK
from xevmiss.core.threads import in_batches
from xevmiss.inference.credible import credible_limits
from xevmiss.inference.kernels.interval_cells import Targets, delta_cells, profile_cells
from xevmiss.inference.questions import Interval, IntervalMethod
from xevmiss.inference.resampling import bootstrap_draws, percentiles
from xevmiss.model.estimation import estimates_of
from xevmiss.model.formats import ALTERED
from xevmiss.model.kernels import codes
from xevmiss.model.observations import events_per_cell, samples_of
from xevmiss.model.specification import Model

MOST_DRAWS_HELD = 10_000_000  # By one thread's bootstrap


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
    def tails(self) -> np.ndarray:
        """The probability beyond each of a target's limits."""
        return (1 - np.broadcast_to(self.interval.confidence, self.targets.kinds.shape)) / 2

    @property
    def normal_score(self) -> np.ndarray:
        """That of each target's upper limit."""
        return -np.array([NormalDist().inv_cdf(tail) for tail in self.tails])


def _delta(batch: Batch) -> None:
    out, reach = batch.out, batch.normal_score * batch.out["error"]
    out["lower"][:], out["upper"][:] = out["value"] - reach, out["value"] + reach


def _profile(batch: Batch) -> None:
    fit = batch.cells, batch.model, batch.rows
    samples, drops = samples_of(*fit), read_only(batch.normal_score**2 / 2)
    work, limits = batch.model.workspace(samples), (batch.out["lower"], batch.out["upper"])
    if profile_cells(work, samples, estimates_of(*fit), batch.targets, drops, *limits):
        warn([ALTERED])


def _bootstrap(batch: Batch) -> None:
    """Targets whose draws would not all fit in memory take turns, each with the same refits."""
    out, interval, (kinds, arguments, *climates) = batch.out, batch.interval, batch.targets
    fit, sampling = (batch.cells, batch.model, batch.rows), (interval.n_bootstrap, interval.seed)
    n_at_once = max(MOST_DRAWS_HELD // (len(arguments) * interval.n_bootstrap), 1)
    for first in range(0, len(kinds), n_at_once):
        own, out["n_failed"][:] = slice(first, first + n_at_once), 0
        targets = Targets(kinds[own], read_only(arguments[:, own]), *climates)
        draws = bootstrap_draws(*fit, targets, *sampling, out["n_failed"])
        limits = percentiles(draws, out["value"][:, own], batch.normal_score[own])
        out["lower"][:, own], out["upper"][:, own] = limits


def _posterior(batch: Batch) -> None:
    samples = samples_of(batch.cells, batch.model, batch.rows)
    is_wanted = has_posterior(batch.cells, batch.rows)
    credible_limits(batch.model, samples, is_wanted, batch.targets, batch.tails, batch.out)


def has_posterior(cells: Cells, rows: slice) -> np.ndarray:
    return np.isin(cells.arrays["status"][rows], (OK, NO_MAXIMUM))


LIMITS: dict[str, Callable[[Batch], None]] = {
    "delta": _delta,
    "profile": _profile,
    "bootstrap": _bootstrap,
    "posterior": _posterior,
}


def outputs_of(interval: Interval) -> dict[str, tuple[type, tuple[str, ...]]]:
    """Each result's type, and its axes after those of the cells."""
    outputs: dict[str, tuple[type, tuple[str, ...]]]
    outputs = dict.fromkeys(("value", "error", "lower", "upper"), (np.float64, ("target",)))
    if interval.method == "bootstrap":
        outputs["n_failed"] = np.int32, ()
    if interval.method == "posterior":
        outputs |= {"predictive": (np.float64, ("target",)), "is_poor": (np.bool_, ())}
    return outputs


def infer(
    cells: Cells, model: Model, kinds: tuple[int, ...], interval: Interval, *, threaded: bool
) -> dict[str, np.ndarray]:
    """The results that `outputs_of` names.

    The cells hold a fit, the targets' `arguments`, and their climates `target_NAME` and
    `reference_NAME`. For minima, a VARIATE or LOG_RATIO is that of the negated value.
    """
    out = {
        name: cells.blank(len(kinds)) if axes else cells.blank(fill=0, dtype=dtype)
        for name, (dtype, axes) in outputs_of(interval).items()
    }
    size = batch_size(len(kinds))
    if interval.needs_blocks:
        repeats: dict[IntervalMethod, int] = {
            "bootstrap": interval.n_bootstrap // 10,
            "posterior": 16,
        }
        size = batch_size(events_per_cell(cells), max(repeats.get(interval.method, 0), len(kinds)))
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
    covariance = cells.take("covariance", rows)
    if model.is_minimum:
        covariance = read_only(covariance * np.outer(model.signs, model.signs))
    at = cells.stack([f"at_{name}" for name in model.covariates], rows)
    estimates = estimates_of(cells, model, rows)
    delta_cells(model.workspace(), estimates, at, covariance, targets, out["value"], out["error"])
    if interval.method:
        LIMITS[interval.method](Batch(cells, rows, model, interval, targets, out))
    answers = [out[name] for name in ("value", "lower", "upper", "predictive") if name in out]
    for answer in answers if model.floor is not None else ():
        _hold_at_floor(answer, model, targets)
    if model.is_minimum:
        flips, lower, upper = _flips(model, targets), out["lower"], out["upper"]
        lower[flips], upper[flips] = upper[flips], lower[flips]
        for answer in answers:
            answer[flips] *= -1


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
