"""From a block table to estimates, a status and cautions in every cell."""

from dataclasses import replace
from functools import partial

import numpy as np

from xevmiss.blocks.fill_values import fill_value_caution
from xevmiss.core import statuses
from xevmiss.core.cells import Cells, batch_size
from xevmiss.core.compilation import read_only
from xevmiss.core.threads import in_batches
from xevmiss.model import cautions, gap_caution
from xevmiss.model.kernels.codes import LOG_SIGMA, MU, XI
from xevmiss.model.kernels.fit_cells import Fits, fit_cells, fit_cells_by_moments, score_cells
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.screening import Screened, screen_blocks
from xevmiss.model.methods import exposure_and_weight, exposure_at_risk, least_exposure
from xevmiss.model.observations import events_per_cell, given_bounds, samples_of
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
    "n_peaks": (np.int32, ()),
    "missing_fraction": (np.float64, ()),
    "status": (np.int8, ()),
    "cautions": (np.int16, ()),
    "exposure": (np.float64, ("block",)),
    "weight": (np.float64, ("block",)),
}


def fit_table(cells: Cells, model: Model, *, threaded: bool) -> dict[str, np.ndarray]:
    """The `OUTPUTS`. The cells hold a block table, and `covariate_NAME` and `at_NAME`."""
    out = _outputs(model, cells.size, cells.arrays["block_extreme"].shape[-1])
    work = partial(_fit_batch, cells, model, out)
    in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def block_scores(cells: Cells, model: Model, *, threaded: bool) -> dict[str, np.ndarray]:
    """`score` on (..., parameter, block), at the parameters that the cells of a fit hold.

    It is the gradient of each block's log-likelihood, with log sigma for sigma, and with no prior.
    """
    scores = cells.blank(len(model.parameters), cells.arrays["weight"].shape[-1])

    def work(batch: slice) -> None:
        samples = samples_of(cells, model, batch)
        score_cells(
            model.workspace(samples), samples, estimates_of(cells, model, batch), scores[batch]
        )
        scores[batch] *= model.signs[:, None]

    in_batches(work, cells.size, batch_size(events_per_cell(cells)), threaded=threaded)
    return {"score": cells.restore(scores)}


def estimates_of(cells: Cells, model: Model, batch: slice) -> np.ndarray:
    """Those of the maxima, on (cell, parameter)."""
    return read_only(cells.stack(model.parameters, batch) * model.signs)


def _outputs(model: Model, n_cells: int, n_blocks: int) -> dict[str, np.ndarray]:
    size = len(model.parameters)
    sizes = {"block": n_blocks, "parameter": size, "other_parameter": size}
    return {
        name: np.empty((n_cells, *(sizes[axis] for axis in axes)), dtype)
        for name, (dtype, axes) in OUTPUTS.items()
    }


def _fit_batch(cells: Cells, model: Model, whole: dict[str, np.ndarray], batch: slice) -> None:
    out = {name: array[batch] for name, array in whole.items()}
    extreme = cells.take("block_extreme", batch)
    screened = _screen(cells, model, batch, extreme, out)
    from_record = cells.take("from_record", batch) if "from_record" in cells.arrays else None
    exposure, out["weight"][:] = exposure_and_weight(
        model.method, screened.share, screened.usable, from_record, "threshold" in cells.arrays
    )
    out["exposure"][:] = exposure_at_risk(exposure, model.gap_risk)
    samples = samples_of(cells, model, batch, out["exposure"], out["weight"])
    is_used = samples.weight > 0 if model.trend or "block_peaks" in cells.arrays else None
    if "block_peaks" in cells.arrays:
        out["n_peaks"][:] = (np.isfinite(samples.events).sum(axis=2) * is_used).sum(axis=1)

    out["status"][:] = statuses.OK
    if model.trend == "proportional":
        out["status"][((extreme <= 0) & is_used).any(axis=1)] = statuses.NOT_POSITIVE
    out["status"][~np.isfinite(samples.at).all(axis=1)] = statuses.BAD_COVARIATE
    fits = _estimate(model, samples, out)
    is_suspect = _gaps_matter(cells, model, batch, samples, fits)
    if extreme.shape[1]:
        out["status"][np.isnan(screened.best_share)] = statuses.NO_DATA
    out["cautions"][:] = (
        cells.take("cautions", batch, np.int16)
        | statuses.GAPS_SUSPECT * is_suspect
        | _cautions(samples, screened, out["estimates"], model)
    )
    if "season" in cells.arrays:
        is_seasonal = cautions.follows_seasons(extreme, samples.weight, cells.arrays["season"][0])
        out["cautions"] |= np.int16(statuses.SEASONAL_BLOCKS) * is_seasonal


def _cautions(
    samples: Samples, screened: Screened, estimates: np.ndarray, model: Model
) -> np.ndarray:
    xi, largest = estimates[:, XI], screened.lowest if model.is_minimum else screened.highest
    rise = model.sign * (largest - estimates[:, MU]) / estimates[:, LOG_SIGMA]
    flags = (
        fill_value_caution(screened.lowest, screened.highest)
        | statuses.SHORT_TAIL * (xi <= -0.5)
        | statuses.HEAVY_TAIL * (xi > 0.5)
        | statuses.NO_COMPLETE_BLOCK * (screened.best_share < cautions.WELL_OBSERVED - 1e-12)
    )
    if not samples.upper.size:  # Historical floods stand far above a short gauged record.
        flags |= statuses.FAR_OUTSIDE * cautions.has_outlier(
            rise, samples.events[..., 0], samples.weight
        )
    return flags


def _screen(
    cells: Cells, model: Model, batch: slice, extreme: np.ndarray, out: dict[str, np.ndarray]
) -> Screened:
    if {"block_lower", "block_upper"} & set(cells.arrays):  # A bound stands in for its extreme.
        lower, upper = given_bounds(cells, model, batch)
        bound = model.sign * np.where(np.isfinite(lower), lower, upper)
        extreme = read_only(np.where(np.isnan(extreme), bound, extreme))
    by_cell = np.empty((3, len(extreme)))
    screened = Screened(out["exposure"], out["weight"], out["missing_fraction"], *by_cell)
    counts = cells.take("n_observed", batch), cells.take_distinct("n_possible", batch)
    in_record = cells.take_distinct("in_record", batch, np.int8)
    if not screen_blocks(extreme, *counts, in_record, float(model.max_missing), screened):
        raise ValueError(BAD_COUNTS)
    return screened


def _gaps_matter(
    cells: Cells, model: Model, batch: slice, samples: Samples, fits: Fits
) -> np.ndarray:
    if model.method != "adjust" or "seasonal_exposure" not in cells.arrays:
        return fits.gap_statistic > gap_caution.CRITICAL_FOR_TABLE
    seasonal = exposure_at_risk(cells.arrays["seasonal_exposure"][batch], model.gap_risk)
    least = least_exposure("threshold" in cells.arrays)
    is_moved = gap_caution.is_moved_by_seasons(
        samples, fits, seasonal, least, partial(_refit, model)
    )
    return is_moved | gap_caution.is_unlike_random(samples, fits)


def _refit(model: Model, samples: Samples) -> Fits:
    out = _outputs(model, *samples.weight.shape)
    out["status"][:] = statuses.OK
    return _estimate(replace(model, method="events", min_blocks=1), samples, out)


def _estimate(model: Model, samples: Samples, out: dict[str, np.ndarray]) -> Fits:
    """Fill in the estimates of the cells whose status is OK so far."""
    for name in ("estimates", "covariance", "log_likelihood", "trend_statistic"):
        out[name].fill(np.nan)
    gap_statistic = np.zeros(len(samples.at))
    fits = Fits(**{name: out[name] for name in Fits._fields[:-1]}, gap_statistic=gap_statistic)
    if model.estimator == "lmoments":
        fit_cells_by_moments(model.workspace(samples), samples, model.min_blocks, fits)
    else:
        fit_cells(
            model.workspace(samples), samples, model.min_blocks, model.method == "adjust", fits
        )
    if model.is_minimum:
        out["estimates"] *= model.signs
        out["covariance"] *= np.outer(model.signs, model.signs)
    return fits
