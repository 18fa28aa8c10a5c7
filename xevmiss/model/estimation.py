"""From a block table to estimates, a status and cautions in every cell."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xevmiss.blocks.fill_values import fill_value_caution
from xevmiss.core import statuses
from xevmiss.core.cells import Cells, batch_size
from xevmiss.core.compilation import read_only
from xevmiss.core.threads import in_batches
from xevmiss.model import cautions
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.fit_cells import Fits, fit_cells
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.screening import Screened, screen_blocks
from xevmiss.model.methods import exposure_and_weight
from xevmiss.model.specification import Model

BAD_COUNTS = (
    "The counts are impossible: n_observed must lie between 0 and n_possible, and be positive "
    "wherever there is an extreme. Correct them, or set the extreme to NaN."
)

# Each result's type, and its axes after those of the cells.
OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "estimates": (np.float64, ("parameter",)),
    "covariance": (np.float64, ("parameter", "other_parameter")),
    "log_likelihood": (np.float64, ()),
    "trend_statistic": (np.float64, ()),
    "n_blocks": (np.int32, ()),
    "missing_fraction": (np.float64, ()),
    "status": (np.int8, ()),
    "cautions": (np.int16, ()),
    "exposure": (np.float64, ("block",)),
    "weight": (np.float64, ("block",)),
}


@dataclass(frozen=True)
class Selection:
    """Which blocks are used, and how."""

    method: str
    max_missing: float
    min_blocks: int


def fit_table(
    cells: Cells, model: Model, selection: Selection, *, threaded: bool
) -> dict[str, np.ndarray]:
    """The `OUTPUTS`. The cells hold a block table, and `covariate_NAME` and `at_NAME`."""
    n_blocks, size = cells.arrays["block_extreme"].shape[-1], len(model.parameters)
    sizes = {"block": n_blocks, "parameter": size, "other_parameter": size}
    out = {
        name: np.empty((cells.size, *(sizes[axis] for axis in axes)), dtype)
        for name, (dtype, axes) in OUTPUTS.items()
    }
    work = partial(_fit_batch, cells, model, selection, out)
    in_batches(work, cells.size, batch_size(n_blocks), threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _fit_batch(
    cells: Cells, model: Model, selection: Selection, whole: dict[str, np.ndarray], batch: slice
) -> None:
    out = {name: array[batch] for name, array in whole.items()}
    extreme = cells.take("block_extreme", batch)
    screened = _screen(cells, batch, extreme, selection.max_missing, out)
    from_record = cells.take("from_record", batch) if "from_record" in cells.arrays else None
    out["exposure"][:], out["weight"][:] = exposure_and_weight(
        selection.method, screened.share, screened.usable, from_record
    )
    covariates = cells.stack([f"covariate_{c}" for c in model.covariates], batch, extreme.shape[1:])
    at = cells.stack([f"at_{name}" for name in model.covariates], batch)
    maxima = read_only(-extreme) if model.is_minimum else extreme
    samples = Samples(maxima, read_only(out["exposure"]), read_only(out["weight"]), covariates)

    out["status"][:] = statuses.OK
    if model.trend == "proportional":
        out["status"][((extreme <= 0) & (samples.weight > 0)).any(axis=1)] = statuses.NOT_POSITIVE
    out["status"][~np.isfinite(at).all(axis=1)] = statuses.BAD_COVARIATE
    gap_statistic = _estimate(samples, at, model, selection, out)
    if extreme.shape[1]:
        out["status"][np.isnan(screened.best_share)] = statuses.NO_DATA

    xi = out["estimates"][:, codes.XI]
    outside = cautions.is_extrapolated(at, covariates, samples.weight[:, None]) if at.size else at
    out["cautions"][:] = (
        cells.take("cautions", batch, np.int16)
        | fill_value_caution(screened.lowest, screened.highest)
        | statuses.SHORT_TAIL * (xi <= -0.5)
        | statuses.HEAVY_TAIL * (xi > 0.5)
        | statuses.GAPS_SUSPECT * (gap_statistic > cautions.GAP_CHECK_CRITICAL)
        | statuses.NO_COMPLETE_BLOCK * (screened.best_share < cautions.WELL_OBSERVED - 1e-12)
        | statuses.EXTRAPOLATED * (outside.any(axis=1) & (out["status"] == statuses.OK))
    )


def _screen(
    cells: Cells, batch: slice, extreme: np.ndarray, max_missing: float, out: dict[str, np.ndarray]
) -> Screened:
    by_cell = np.empty((3, len(extreme)))
    screened = Screened(out["exposure"], out["weight"], out["missing_fraction"], *by_cell)
    counts = cells.take("n_observed", batch), cells.take_distinct("n_possible", batch)
    in_record = cells.take_distinct("in_record", batch, np.int8)
    if not screen_blocks(extreme, *counts, in_record, float(max_missing), screened):
        raise ValueError(BAD_COUNTS)
    return screened


def _estimate(
    samples: Samples, at: np.ndarray, model: Model, selection: Selection, out: dict[str, np.ndarray]
) -> np.ndarray:
    """Fill in the estimates, and return the gap check's statistic."""
    for name in ("estimates", "covariance", "log_likelihood", "trend_statistic"):
        out[name].fill(np.nan)
    fits = Fits(**{name: out[name] for name in Fits._fields[:-1]}, gap_statistic=np.zeros(len(at)))
    work = model.workspace(samples.extreme.shape[1])
    fit_cells(work, samples, at, selection.min_blocks, selection.method == "adjust", fits)
    if model.is_minimum:
        out["estimates"] *= model.signs
        out["covariance"] *= np.outer(model.signs, model.signs)
    return fits.gap_statistic
