"""Restate what a block table knows of each block as the events and bounds of the likelihood.

By default a block has one event, its extreme. Each other kind of observation is a function in
`KINDS`, which changes the events and bounds of the blocks that it applies to. Minima are negated
here, so that the kernels only ever see maxima.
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
class Observations:
    """The first three fields of `Samples`, while they are being put together."""

    events: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def set_bounds(
        self, where: np.ndarray, lower: np.ndarray | float, upper: np.ndarray | float
    ) -> None:
        has_bounds = self.upper.shape == where.shape  # Until then, the arrays have no blocks.
        self.lower = np.where(where, lower, self.lower if has_bounds else np.nan)
        self.upper = np.where(where, upper, self.upper if has_bounds else np.nan)


def _use_largest(observed: Observations, cells: Cells, model: Model, batch: slice) -> None:
    """A block's events are its several largest values."""
    observed.events = cells.take("block_peaks", batch, sign=model.sign)


def _apply_threshold(observed: Observations, cells: Cells, model: Model, batch: slice) -> None:
    """Only events above the threshold count, and the rest of the block lies below it.

    A block whose ranks are all taken may have had more peaks. So it gets no bound, and the rest of
    it is only known to lie below its last event.
    """
    threshold = thresholds(cells, model, batch)
    is_under = observed.events <= np.fmin(threshold, np.inf)[..., None]  # All are under a NaN.
    if is_under.any():
        observed.events = np.where(is_under, np.nan, observed.events)
    observed.set_bounds(np.isnan(observed.events[..., -1]), -np.inf, threshold)


def _apply_bounds(observed: Observations, cells: Cells, model: Model, batch: slice) -> None:
    """A block with no extreme may have bounds on it. Equal bounds are an exact value."""
    lower, upper = given_bounds(cells, model, batch)
    has_bound = (np.isfinite(lower) | np.isfinite(upper)) & np.isnan(observed.events[..., 0])
    is_exact = has_bound & (lower == upper)
    observed.events = np.array(observed.events)
    observed.events[..., 0][is_exact] = lower[is_exact]
    observed.set_bounds(has_bound & ~is_exact, lower, upper)


def _apply_floor(observed: Observations, cells: Cells, model: Model, batch: slice) -> None:
    """An extreme at the floor stands for "this value or less", so it becomes a bound."""
    lowest, highest = model.observable
    for is_beyond, lower, upper in (
        (observed.events[..., 0] <= lowest, -np.inf, lowest),
        (observed.events[..., 0] >= highest, highest, np.inf),
    ):
        observed.events = np.where(is_beyond[..., None], np.nan, observed.events)
        observed.set_bounds(is_beyond, lower, upper)


def _censor_low_outliers(observed: Observations, cells: Cells, model: Model, batch: slice) -> None:
    """A maximum at or below the cell's low threshold is known only to lie below it."""
    threshold = thresholds(cells, model, batch)
    is_low = observed.events[..., 0] <= threshold
    observed.events = np.where(is_low[..., None], np.nan, observed.events)
    observed.set_bounds(is_low, -np.inf, threshold)


# Each kind of observation, under the variables or the option that call for it. They apply in turn.
KINDS: dict[tuple[str, ...], Callable[[Observations, Cells, Model, slice], None]] = {
    ("block_peaks",): _use_largest,
    ("threshold",): _apply_threshold,
    ("block_lower", "block_upper"): _apply_bounds,
    ("low_outlier_threshold",): _censor_low_outliers,
    ("floor",): _apply_floor,
}


def samples_of(
    cells: Cells,
    model: Model,
    batch: slice,
    exposure: np.ndarray | None = None,
    weight: np.ndarray | None = None,
) -> Samples:
    """The samples of a batch of cells, in the form that the kernels take.

    The cells hold a fit. They may hold a block table instead, if `exposure` and `weight` are given.
    """
    maxima = cells.take("block_extreme", batch, sign=model.sign)
    observed = Observations(maxima[..., None], maxima[:, :0], maxima[:, :0])
    present = set(cells.arrays)
    if model.floor is not None:
        present.add("floor")
    for names, restate in KINDS.items():
        if present.intersection(names):
            restate(observed, cells, model, batch)
    return Samples(
        read_only(observed.events),
        read_only(observed.lower),
        read_only(observed.upper),
        cells.take("exposure", batch) if exposure is None else read_only(exposure),
        cells.take("weight", batch) if weight is None else read_only(weight),
        cells.stack([f"covariate_{name}" for name in model.covariates], batch, maxima.shape[1:]),
        cells.stack([f"at_{name}" for name in model.covariates], batch),
        *_prior(cells, model, batch),
    )


def thresholds(cells: Cells, model: Model, batch: slice) -> np.ndarray:
    """The thresholds on (cell, block), or an array with no blocks if there are none.

    They may differ between blocks, since each member of an ensemble may have its own. A fit to
    maxima may have a low threshold instead, which is NaN in a cell that needs none.
    """
    n_cells, n_blocks = cells.arrays["block_extreme"][batch].shape
    name = "threshold" if "threshold" in cells.arrays else "low_outlier_threshold"
    if name not in cells.arrays:
        return read_only(np.empty((n_cells, 0)))
    threshold = cells.take(name, batch, sign=model.sign)
    if name == "low_outlier_threshold":  # Nothing is known of a value beyond the floor either.
        threshold = np.maximum(threshold, model.observable[0])
    if threshold.ndim == 1:
        threshold = threshold[:, None]
    return read_only(np.broadcast_to(threshold, (n_cells, n_blocks)))


def given_bounds(cells: Cells, model: Model, batch: slice) -> tuple[np.ndarray, np.ndarray]:
    """The table's lower and upper bounds on the maxima, infinite where there is none."""
    absent = np.full(cells.arrays["block_extreme"][batch].shape, np.nan)
    ends = [
        cells.take(name, batch, sign=model.sign) if name in cells.arrays else absent
        for name in ("block_lower", "block_upper")
    ]
    lower, upper = ends[::-1] if model.is_minimum else ends
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf)


def _prior(cells: Cells, model: Model, batch: slice) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of each cell's own prior. A precision of 0 means that it has none."""
    if "prior_mean" not in cells.arrays:
        n_cells = batch.stop - batch.start
        return read_only(np.empty((n_cells, 0))), read_only(np.empty((n_cells, 0, 0)))
    mean = cells.take("prior_mean", batch) * model.signs
    mean[:, LOG_SIGMA] = np.exp(mean[:, LOG_SIGMA])
    precision = cells.take("prior_precision", batch) * np.outer(model.signs, model.signs)
    is_known = np.isfinite(mean).all(axis=1) & np.isfinite(precision).all(axis=(1, 2))
    return read_only(mean), read_only(np.where(is_known[:, None, None], precision, 0.0))


def events_per_cell(cells: Cells) -> int:
    """The events to allow for in each cell of a batch. Over a threshold, most ranks are empty."""
    most = math.prod(cells.arrays.get("block_peaks", cells.arrays["block_extreme"]).shape[1:])
    return most // 2 if "threshold" in cells.arrays else most
