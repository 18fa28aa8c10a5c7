"""What a block table says of each block, in the one form that the likelihood takes.

A kind of observation is a function in `KINDS`, which restates some blocks as events and bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xevmiss.core.jit import read_only
from xevmiss.core.parallel import Cells
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA


@dataclass
class Known:
    """Of the maxima, or of the negated minima: see `Samples`."""

    events: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def bound(
        self, where: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
    ) -> None:
        had = (self.lower, self.upper) if self.upper.shape == where.shape else (np.nan, np.nan)
        self.lower, self.upper = np.where(where, lower, had[0]), np.where(where, upper, had[1])


def _largest(known: Known, cells: Cells, model: Model, batch: slice) -> None:
    known.events = cells.take("block_peaks", batch, sign=model.sign)


def _peaks(known: Known, cells: Cells, model: Model, batch: slice) -> None:
    """A block whose ranks are all taken may have had more peaks, so it ends at its last."""
    threshold = thresholds(cells, model, batch)
    known.events = np.where(known.events > threshold[..., None], known.events, np.nan)
    known.bound(np.isnan(known.events[..., -1]), -np.inf, threshold)


def _bounds(known: Known, cells: Cells, model: Model, batch: slice) -> None:
    lower, upper = given_bounds(cells, model, batch)
    has_bound = (np.isfinite(lower) | np.isfinite(upper)) & np.isnan(known.events[..., 0])
    is_exact = has_bound & (lower == upper)
    known.events = np.array(known.events)
    known.events[..., 0][is_exact] = lower[is_exact]
    known.bound(has_bound & ~is_exact, lower, upper)


def _floor(known: Known, cells: Cells, model: Model, batch: slice) -> None:
    """An extreme at the floor is "this or less"."""
    lowest, highest = model.observable
    for is_beyond, lower, upper in (
        (known.events[..., 0] <= lowest, -np.inf, lowest),
        (known.events[..., 0] >= highest, highest, np.inf),
    ):
        known.events = np.where(is_beyond[..., None], np.nan, known.events)
        known.bound(is_beyond, lower, upper)


# Each kind, after the variables or the option by which it is known.
KINDS: dict[tuple[str, ...], Callable[[Known, Cells, Model, slice], None]] = {
    ("block_peaks",): _largest,
    ("threshold",): _peaks,
    ("block_lower", "block_upper"): _bounds,
    ("floor",): _floor,
}


def samples_of(
    cells: Cells,
    model: Model,
    batch: slice,
    exposure: np.ndarray | None = None,
    weight: np.ndarray | None = None,
) -> Samples:
    """The cells hold a fit, or a block table whose exposures and weights are given apart."""
    maxima = cells.take("block_extreme", batch, sign=model.sign)
    known = Known(maxima[..., None], maxima[:, :0], maxima[:, :0])
    present = {*cells.arrays, *["floor"] * (model.floor is not None)}
    for names, restate in KINDS.items():
        if present.intersection(names):
            restate(known, cells, model, batch)
    return Samples(
        read_only(known.events),
        read_only(known.lower),
        read_only(known.upper),
        cells.take("exposure", batch) if exposure is None else read_only(exposure),
        cells.take("weight", batch) if weight is None else read_only(weight),
        cells.stack([f"covariate_{name}" for name in model.covariates], batch, maxima.shape[1:]),
        cells.stack([f"at_{name}" for name in model.covariates], batch),
        *_prior(cells, model, batch),
    )


def thresholds(cells: Cells, model: Model, batch: slice) -> np.ndarray:
    """On (cell, block), with no blocks if there is none. Members may each have their own."""
    n_cells, n_blocks = cells.arrays["block_extreme"][batch].shape
    if "threshold" not in cells.arrays:
        return read_only(np.empty((n_cells, 0)))
    threshold = cells.take("threshold", batch, sign=model.sign)
    return read_only(
        np.broadcast_to(
            threshold if threshold.ndim > 1 else threshold[:, None], (n_cells, n_blocks)
        )
    )


def given_bounds(cells: Cells, model: Model, batch: slice) -> tuple[np.ndarray, np.ndarray]:
    """Those of the maxima, infinite where there is none."""
    absent = np.full(cells.arrays["block_extreme"][batch].shape, np.nan)
    ends = [
        cells.take(name, batch, sign=model.sign) if name in cells.arrays else absent
        for name in ("block_lower", "block_upper")
    ]
    lower, upper = ends[::-1] if model.is_minimum else ends
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def _prior(cells: Cells, model: Model, batch: slice) -> tuple[np.ndarray, np.ndarray]:
    if "prior_mean" not in cells.arrays:
        n_cells = batch.stop - batch.start
        return read_only(np.empty((n_cells, 0))), read_only(np.empty((n_cells, 0, 0)))
    mean = cells.take("prior_mean", batch) * model.signs
    mean[:, LOG_SIGMA] = np.exp(mean[:, LOG_SIGMA])
    precision = cells.take("prior_precision", batch) * np.outer(model.signs, model.signs)
    is_known = np.isfinite(mean).all(axis=1) & np.isfinite(precision).all(axis=(1, 2))
    return read_only(mean), read_only(np.where(is_known[:, None, None], precision, 0.0))


def events_per_cell(cells: Cells) -> int:
    """The most that there is room for."""
    return math.prod(cells.arrays.get("block_peaks", cells.arrays["block_extreme"]).shape[1:])
