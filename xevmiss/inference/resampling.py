"""The parametric bootstrap's intervals, and its test of fit."""

import numpy as np

from xevmiss.core.cells import Cells, batch_size
from xevmiss.core.threads import in_batches
from xevmiss.inference.kernels.anderson_darling import anderson_darling_cells
from xevmiss.inference.kernels.bootstrap import bootstrap_cells
from xevmiss.inference.kernels.interval_cells import Targets
from xevmiss.inference.kernels.redrawing import Redrawn
from xevmiss.model.estimation import estimates_of
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.workspace import Workspace
from xevmiss.model.observations import events_per_cell, samples_of, thresholds
from xevmiss.model.specification import Model


def bootstrap_draws(
    cells: Cells,
    model: Model,
    batch: slice,
    targets: Targets,
    n_bootstrap: int,
    seed: int,
    n_failed: np.ndarray,
) -> np.ndarray:
    """Each target in each refit, on (cell, target, replicate), with NaN where it failed."""
    draws = np.full((*targets.arguments.shape, n_bootstrap), np.nan)
    bootstrap_cells(*_resampler(cells, model, batch, seed), targets, draws, n_failed)
    return draws


def anderson_darling(
    cells: Cells, model: Model, n_bootstrap: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    """`statistic`, its bootstrap `p_value`, and `n_failed`."""
    out = {"statistic": cells.blank(), "p_value": cells.blank()}
    out["n_failed"] = cells.blank(fill=0, dtype=np.int32)

    def work(batch: slice) -> None:
        results = (array[batch] for array in out.values())
        anderson_darling_cells(*_resampler(cells, model, batch, seed), n_bootstrap, *results)

    size = batch_size(events_per_cell(cells), n_bootstrap // 10 + 1)
    in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _resampler(
    cells: Cells, model: Model, batch: slice, seed: int
) -> tuple[Workspace, Samples, np.ndarray, Redrawn, bool | None]:
    samples = samples_of(cells, model, batch)
    redrawn = Redrawn(
        np.array(samples.events[:1]),
        np.array(samples.lower[:1]),
        np.array(samples.upper[:1]),
        np.empty((4, samples.weight.shape[1])),
        np.empty(len(model.parameters)),
        thresholds(cells, model, batch),
        *model.observable,
        seed,
    )
    by_moments = True if model.estimator == "lmoments" else None
    return model.workspace(samples), samples, estimates_of(cells, model, batch), redrawn, by_moments


def percentiles(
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
