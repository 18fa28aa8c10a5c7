"""`plot.mean_residual_life` and `plot.threshold_stability`, which help to choose a threshold."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri, stdtrit

from xevmiss.blocks.options import PEAK_CHOICES, BlockOptions
from xevmiss.blocks.peaks import MOST_ROOM
from xevmiss.blocks.table import record_table
from xevmiss.core.cf import read_attribute
from xevmiss.core.messages import warn
from xevmiss.core.options import option_names
from xevmiss.core.places import Data
from xevmiss.inference.points import place_of
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.record import Record
from xevmiss.model.fit import fit_blocks
from xevmiss.options import FitOptions
from xevmiss.report.plot import canvas, captions, panels
from xevmiss.report.plot.canvas import BLUE, Drawn, Look, split_points
from xevmiss.report.plot.curves import cells_in, open_series, rising_numbers, series_at
from xevmiss.report.words import period_unit

# MERGED: One series' peaks over each of several thresholds, just as a fit would take them.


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


# MERGED: `plot.mean_residual_life` and `plot.threshold_stability`, which help to choose a threshold.


RATE_TICKS = 6
LEVEL_OFF = "Flat beyond a sound threshold"
DOTTED_LINE = {"color": BLUE, "marker": "o", "markersize": 3}


def mean_residual_life(
    of_fits: Mapping[str, Any], data: Data, variable: Hashable | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, options, each = _trials(of_fits, data, variable, keywords)
    axes = canvas.panels(look, len(each), 1, (6.4, 4.6))
    for (panel,), trials in zip(axes, each, strict=True):
        label = f"{100 * options.confidence:g}% confidence interval of the mean"
        estimate = mean_excess(trials, options.confidence)
        _draw(panel, trials, estimate, label, look)
        _label(panel, trials, "mean excess of the peaks", "Straight beyond a sound threshold")
    return _finish(axes, look, each, "mean residual life")


def threshold_stability(
    of_fits: Mapping[str, Any], data: Data, variable: Hashable | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, options, each = _trials(of_fits, data, variable, keywords)
    found = [stability(trials, options) for trials in each]
    axes = canvas.panels(look, len(each), 3, (4.4, 4.0))
    delta = captions.interval_name("delta", options.confidence)
    for row, trials, (shape, scale, levels) in zip(axes, each, found, strict=True):
        _draw(row[0], trials, shape, delta, look)
        _label(row[0], trials, "shape, xi", LEVEL_OFF, has_units=False)
        _draw(row[1], trials, scale, delta, look)
        _label(row[1], trials, "modified scale", LEVEL_OFF)
        table, style = trials.tables[0], {"marker": "o", "markersize": 3} | look.artist
        panels.draw_level_lines(
            row[2], trials.thresholds, levels, table, options.interval_settings, style
        )
        _label(row[2], trials, "return level", "What the choice changes")
        if n_failed := int(np.isnan(shape[0]).sum()):
            canvas.add_notes(row[0], [f"There is no fit at {n_failed} of the thresholds."])
    return _finish(axes, look, each, "stability of the fit")


def _trials(
    of_fits: Mapping[str, Any], data: Data, variable: Hashable | None, given: Mapping[str, Any]
) -> tuple[Look, FitOptions, list[Trials]]:
    keywords = dict(given)
    for name in set(PEAK_CHOICES) & keywords.keys():
        raise ValueError(f"This plot tries many thresholds. Give thresholds=[...], not {name}=.")
    thresholds: Sequence[float] | np.ndarray | None = keywords.pop("thresholds")
    if thresholds is not None:
        thresholds = rising_numbers("thresholds", thresholds)
    names = option_names(BlockOptions)
    options = FitOptions(
        threshold=0.0, **of_fits, **{n: keywords.pop(n) for n in names if n in keywords}
    )
    record = open_series(data, variable, options)
    look, point = split_points(keywords, cells_in(record), options=["thresholds", *of_fits, *names])
    each = [trials(one, options, thresholds) for one in series_at(record, point)]
    return look, options, each


def _draw(ax: Axes, trials: Trials, estimate: np.ndarray, label: str, look: Look) -> None:
    """`estimate` has the rows value, lower and upper."""
    style = canvas.styled(DOTTED_LINE, look.artist, gid="estimate")
    ax.plot(trials.thresholds, estimate[0], **style)
    ends = estimate[1], estimate[2]
    panels.draw_wide_band(ax, trials.thresholds, ends, label, style["color"])


def _label(ax: Axes, trials: Trials, name: str, title: str, *, has_units: bool = True) -> None:
    table = trials.tables[0]
    x, y = (captions.axis_label(table["block_extreme"], words) for words in ("threshold", name))
    canvas.name_axes(ax, x, y if has_units else name, title)
    some = slice(None, None, -(-len(trials.thresholds) // RATE_TICKS))
    top = ax.secondary_xaxis("top")
    top.set_xticks(trials.thresholds[some], [f"{rate:.2g}" for rate in trials.rates[some]])
    top.set_xlabel(f"peaks in an observed {period_unit(table)}", fontsize="small")
    top.tick_params(labelsize="small")
    canvas.legend(ax)


def _finish(axes: np.ndarray, look: Look, each: list[Trials], words: str) -> Drawn:
    table = each[0].tables[0]
    season = captions.season_name(table)
    subject = f"{captions.quantity(table)}: {words}{season and f' in {season}'}"
    for row, trials in zip(axes, each, strict=True):
        canvas.add_notes(row[0], captions.flag_notes(trials.tables[0]))
    places = [trials.place for trials in each]
    return canvas.finish(axes, look, subject, places, main=0)
