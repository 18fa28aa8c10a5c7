"""Estimates and intervals for functions of the parameters, in cells that have been fitted."""

from functools import partial
from statistics import NormalDist

import numpy as np

from xevmiss.core.cells import Cells, batch_size
from xevmiss.core.compilation import read_only
from xevmiss.core.threads import in_batches
from xevmiss.inference.kernels.bootstrap import anderson_darling_cells, bootstrap_cells
from xevmiss.inference.kernels.interval_cells import Fitted, Targets, delta_cells, profile_cells
from xevmiss.inference.questions import Interval
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.specification import Model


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
        size = batch_size(cells.arrays["weight"].shape[-1], max(repeats, 1))
    work = partial(_infer_batch, cells, model, np.array(kinds), interval, out)
    in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def anderson_darling(
    cells: Cells, model: Model, n_bootstrap: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    """`statistic`, its bootstrap `p_value`, and `n_failed`."""
    n_blocks = cells.arrays["weight"].shape[-1]
    out = {"statistic": cells.blank(), "p_value": cells.blank()}
    out["n_failed"] = cells.blank(fill=0, dtype=np.int32)

    def work(batch: slice) -> None:
        fit = _samples(cells, model, batch), _fitted(cells, model, batch)
        results = (array[batch] for array in out.values())
        anderson_darling_cells(model.workspace(n_blocks), *fit, seed, n_bootstrap, *results)

    in_batches(work, cells.size, batch_size(n_blocks, n_bootstrap // 10 + 1), threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _infer_batch(
    cells: Cells,
    model: Model,
    kinds: np.ndarray,
    interval: Interval,
    whole: dict[str, np.ndarray],
    batch: slice,
) -> None:
    value, error, lower, upper, n_failed = (array[batch] for array in whole.values())
    fitted, targets = _fitted(cells, model, batch), _targets(cells, model, kinds, batch)
    covariance = cells.take("covariance", batch)
    if model.is_minimum:
        covariance = read_only(covariance * np.outer(model.signs, model.signs))
    delta_cells(model.workspace(0), fitted, covariance, targets, value, error)
    tail = (1 - np.broadcast_to(interval.confidence, kinds.shape)) / 2
    score = -np.array([NormalDist().inv_cdf(p) for p in tail])
    if interval.method == "delta":
        lower[:], upper[:] = value - score * error, value + score * error
    elif interval.needs_blocks:
        samples = _samples(cells, model, batch)
        common = model.workspace(samples.extreme.shape[1]), samples, fitted, targets
        if interval.method == "profile":
            profile_cells(*common, read_only(score**2 / 2), lower, upper)
        else:
            draws = np.full((*value.shape, interval.n_bootstrap), np.nan)
            bootstrap_cells(*common, interval.seed, draws, n_failed)
            lower[:], upper[:] = _percentiles(draws, value, score)
    if model.is_minimum:
        flips = _flips(model, targets)
        value[flips], lower[flips], upper[flips] = -value[flips], -upper[flips], -lower[flips]


def _flips(model: Model, targets: Targets) -> np.ndarray:
    """Where a target of the negated series must be negated back, on (cell, target)."""
    is_parameter = targets.kinds == codes.PARAMETER
    is_location = np.isin(targets.arguments, np.flatnonzero(model.signs < 0))
    return np.isin(targets.kinds, (codes.LEVEL, codes.CHANGE)) | (is_parameter & is_location)


def _percentiles(
    draws: np.ndarray, estimate: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Efron's bias-corrected percentiles of the draws that are not NaN.

    The plain ones double the estimate's bias. Draws may be infinite, so no two are averaged.
    """
    from scipy.special import ndtr, ndtri

    draws.sort(axis=-1)
    n = (~np.isnan(draws)).sum(axis=-1, keepdims=True)
    below = np.add(draws < estimate[..., None], draws <= estimate[..., None], dtype=np.int8)
    share = (below.sum(axis=-1, keepdims=True) + 1) / (2 * n + 2)
    # An estimate that is infinite or undefined has no bias to speak of.
    bias = np.where(np.isfinite(estimate[..., None]), ndtri(share), 0.0)
    ranks = np.rint((n + 1) * ndtr(2 * bias + np.outer(score, [-1, 1]))).astype(np.int64)
    limits = np.take_along_axis(draws, np.clip(ranks, 1, n) - 1, axis=-1)
    return limits[..., 0], limits[..., 1]


def _fitted(cells: Cells, model: Model, batch: slice) -> Fitted:
    estimates = read_only(cells.stack(model.parameters, batch) * model.signs)
    return Fitted(estimates, cells.stack([f"at_{name}" for name in model.covariates], batch))


def _samples(cells: Cells, model: Model, batch: slice) -> Samples:
    maxima = cells.take("block_extreme", batch, sign=model.sign)
    covariates = cells.stack([f"covariate_{c}" for c in model.covariates], batch, maxima.shape[1:])
    return Samples(maxima, cells.take("exposure", batch), cells.take("weight", batch), covariates)


def _targets(cells: Cells, model: Model, kinds: np.ndarray, batch: slice) -> Targets:
    signs = np.where(kinds >= codes.VARIATE, model.sign, 1.0)
    return Targets(
        read_only(kinds, np.int64),
        read_only(cells.take("arguments", batch) * signs),
        cells.stack([f"target_{name}" for name in model.covariates], batch),
        cells.stack([f"reference_{name}" for name in model.covariates], batch),
    )
