"""One series' peaks over each of several thresholds, just as a fit would take them."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from xevmiss.blocks.peak_rule import MOST_ROOM
from xevmiss.blocks.windows import record_table
from xevmiss.core.messages import warn
from xevmiss.core.metadata import read_attribute
from xevmiss.fit_options import FitOptions
from xevmiss.inference.levels import level_variables, period_coordinate
from xevmiss.inference.points import place_of
from xevmiss.io.record import Record
from xevmiss.model.fitting import fit_blocks

N_THRESHOLDS = 24
MOST_PER_YEAR = 12  # The usual thresholds run from one with about so many peaks in a year,
FEWEST_PEAKS = 15  # to one with so many in all.


class Trials(NamedTuple):
    thresholds: np.ndarray
    tables: list[xr.Dataset]
    place: str

    @property
    def rates(self) -> np.ndarray:
        """The peaks in a fully observed year."""
        table = self.tables[0]
        blocks = float((table["n_observed"] / table["n_possible"] * table["in_record"]).sum())
        years = blocks / (read_attribute(table, "blocks_per_year") or 1)
        return np.array([len(_peaks(table)) for table in self.tables]) / years


def trials(record: Record, options: FitOptions, given: np.ndarray | None) -> Trials:
    if options.has_window_list:
        raise ValueError("Each window has its own threshold. Give one window at a time.")
    thresholds = _usual_thresholds(record, options) if given is None else given
    found = [
        record_table(record, options.changed(threshold=float(u)), options.method)
        for u in thresholds
    ]
    warn(found[0][1])
    tables = [table for table, _ in found]
    for threshold, table in zip(thresholds, tables, strict=True):
        if table["block_peaks"].isel(rank=-1).notnull().any() and table.sizes["rank"] >= MOST_ROOM:
            raise ValueError(
                f"The threshold {threshold:g} has over {MOST_ROOM} peaks in a block, which are no "
                "extremes. Give thresholds further into the tail, or leave them out."
            )
    if not any(len(_peaks(table)) > 1 for table in tables):
        raise ValueError(
            "No threshold has two peaks beyond it. Leave out thresholds=, to have them chosen."
        )
    return Trials(thresholds, tables, place_of(record.array))


def _usual_thresholds(record: Record, options: FitOptions) -> np.ndarray:
    table = record_table(record, options.changed(threshold=None, largest=MOST_PER_YEAR))[0]
    sign, peaks = _sign(table), _peaks(table)
    n_blocks = int((table["n_observed"] * table["in_record"] > 0).sum())
    years = n_blocks / (read_attribute(table, "blocks_per_year") or 1)
    ranked = np.sort(sign * peaks)[::-1][: math.ceil(MOST_PER_YEAR * years)]
    if len(ranked) <= FEWEST_PEAKS or ranked[FEWEST_PEAKS] <= np.quantile(ranked, 0.1):
        raise ValueError(
            f"The record has too few distinct peaks to choose a threshold: it needs over "
            f"{FEWEST_PEAKS}. Choose another point, or use a longer record."
        )
    return np.sort(sign * np.linspace(np.quantile(ranked, 0.1), ranked[FEWEST_PEAKS], N_THRESHOLDS))


def _sign(table: xr.Dataset) -> float:
    return -1.0 if read_attribute(table, "extreme") == "min" else 1.0


def _peaks(table: xr.Dataset) -> np.ndarray:
    peaks = table["block_peaks"].where(table["in_record"] == 1).values.astype(np.float64)
    return peaks[np.isfinite(peaks)]


def mean_excess(found: Trials, confidence: float) -> np.ndarray:
    """The mean, and its lower and upper limits, on (3, threshold)."""
    result = np.full((3, len(found.thresholds)), np.nan)
    for k, (threshold, table) in enumerate(zip(found.thresholds, found.tables, strict=True)):
        excess = np.abs(_peaks(table) - threshold)
        if len(excess) > 1:
            error = excess.std(ddof=1) / np.sqrt(len(excess))
            half = stdtrit(len(excess) - 1, (1 + confidence) / 2) * error
            result[:, k] = excess.mean() + np.array([0, -half, half])
    return result


def stability(found: Trials, options: FitOptions) -> tuple[np.ndarray, np.ndarray, xr.Dataset]:
    """xi and the modified scale, each on (3, threshold) as for `mean_excess`; and the levels.

    The modified scale is that of the excesses less xi times the threshold: sigma - xi mu.
    """
    fits = [fit_blocks(table, options) for table in found.tables]
    sign, reach = _sign(fits[0]), ndtri((1 + options.confidence) / 2) * np.array([[0], [-1], [1]])
    mu, sigma, xi = (np.array([float(fit[n]) for fit in fits]) for n in ("mu", "sigma", "xi"))
    covariance = np.array([fit["covariance"].values for fit in fits])
    gradient = np.column_stack([-sign * xi, np.ones(len(fits)), -sign * mu])
    scale_error = np.sqrt(np.einsum("ti,tij,tj->t", gradient, covariance, gradient))
    periods = period_coordinate(options.return_periods, fits[0])
    levels = [xr.Dataset(level_variables(fit, periods, options.interval_settings)) for fit in fits]
    return (
        xi + reach * np.sqrt(covariance[:, 2, 2]),
        sigma - xi * sign * mu + reach * scale_error,
        xr.concat(levels, "trial").assign_coords(return_period=periods),
    )
