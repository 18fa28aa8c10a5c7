"""Two plots that help to choose a threshold for peaks.

If the excesses over one threshold have a generalised Pareto distribution, so do those over any
higher threshold u, with the same shape xi. Then the mean excess is linear in u, and both xi and the
modified scale, sigma_u - xi u, are constant. Each plot shows from which threshold on that holds.
The peaks over each threshold are the very ones that a fit would take.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri, stdtrit

from xevmiss.blocks.options import PEAK_CHOICES, BlockOptions
from xevmiss.blocks.peaks import MAX_RANKS
from xevmiss.blocks.table import block_table
from xevmiss.core.cf import read_attribute, sign_of
from xevmiss.core.coordinates import Data
from xevmiss.core.messages import warn
from xevmiss.core.options import option_names, shows_options
from xevmiss.inference.options import Periods
from xevmiss.inference.points import describe_place
from xevmiss.inference.return_levels import level_variables, period_coordinate
from xevmiss.io.record import Record
from xevmiss.model.fit import fit_blocks
from xevmiss.options import FitOptions
from xevmiss.report import words
from xevmiss.report.plot import canvas, panels
from xevmiss.report.plot.canvas import BLUE, Appearance, DrawnAxes
from xevmiss.report.plot.curves import as_axis_values, records_at

# By default there are N_THRESHOLDS. They run from one that leaves nearly MOST_PEAKS_PER_YEAR, to
# one that leaves FEWEST_PEAKS in the whole record.
N_THRESHOLDS = 24
MOST_PEAKS_PER_YEAR = 12
FEWEST_PEAKS = 15
N_RATE_TICKS = 6
DOT_STYLE: dict[str, Any] = {"marker": "o", "markersize": 3}
FLAT_TITLE = "Flat beyond a sound threshold"
SIDES = np.array([0, -1, 1])  # The half-widths to add for an estimate, its lower and upper limit


class ThresholdTrials(NamedTuple):
    """One series' block table at each of several thresholds."""

    thresholds: np.ndarray
    tables: list[xr.Dataset]
    place: str

    @property
    def rates(self) -> np.ndarray:
        """The number of peaks over each threshold in a fully observed year."""
        table = self.tables[0]
        blocks = float((table["n_observed"] / table["n_possible"] * table["in_record"]).sum())
        years = blocks / (read_attribute(table, "blocks_per_year") or 1)
        return np.array([len(_peak_values(table)) for table in self.tables]) / years


@shows_options(BlockOptions, without=PEAK_CHOICES)
def plot_mean_residual_life(
    data: Data,
    /,
    variable: Hashable | None = None,
    *,
    thresholds: Sequence[float] | None = None,
    confidence: float = 0.95,
    **keywords: Any,
) -> DrawnAxes:
    """The mean excess of a raw record's peaks over each threshold.

    Above a threshold that is high enough, it is a straight line. Choose the lowest such.

    Parameters
    ----------
    thresholds
        By default, 24 that leave from about ten peaks a year to fifteen in all.
    keywords
        As for :meth:`gaps`, and `separation`. The peaks are those that `fit()` would take.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several points.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> time = xr.date_range("1991-01-01", "2020-12-31")
    >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
    >>> rain.evmiss.plot.mean_residual_life(thresholds=[15, 20, 25, 30]).get_xlabel()
    'threshold'
    """
    fit_keywords = {"confidence": confidence}
    appearance, options, by_point = _trials_at(data, variable, thresholds, fit_keywords, keywords)
    axes = canvas.panel_axes(appearance, len(by_point), 1, (6.4, 4.6))
    label = f"{100 * options.confidence:g}% confidence interval of the mean"
    for (ax,), trials in zip(axes, by_point, strict=True):
        _draw_estimate(ax, trials, _mean_excess(trials, options.confidence), label, appearance)
        _label_panel(ax, trials, "mean excess of the peaks", "Straight beyond a sound threshold")
    return _finish(axes, appearance, by_point, "mean residual life")


@shows_options(BlockOptions, without=PEAK_CHOICES)
def plot_threshold_stability(
    data: Data,
    /,
    variable: Hashable | None = None,
    *,
    thresholds: Sequence[float] | None = None,
    return_periods: Periods = 100,
    method: Literal["adjust", "events", "naive", "discard"] = "adjust",
    confidence: float = 0.95,
    **keywords: Any,
) -> DrawnAxes:
    """The shape, the modified scale and the level that a fit gives at each threshold.

    Above a threshold that is high enough, they change by no more than their bands allow. The
    modified scale is that of the excesses less `xi` times the threshold. The options are as
    for :meth:`mean_residual_life` and for `fit()`.

    Returns
    -------
    numpy.ndarray
        Three Axes, or three for each point.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xevmiss
    >>> time = xr.date_range("1991-01-01", "2020-12-31")
    >>> rain = xr.DataArray(np.random.default_rng(0).gamma(0.5, 8, len(time)), {"time": time})
    >>> axes = rain.evmiss.plot.threshold_stability(thresholds=[15, 20, 25, 30])
    >>> [ax.get_ylabel() for ax in axes]
    ['shape, xi', 'modified scale', 'return level']
    """
    fit_keywords = {"return_periods": return_periods, "method": method, "confidence": confidence}
    appearance, options, by_point = _trials_at(data, variable, thresholds, fit_keywords, keywords)
    estimates = [_fit_each_threshold(trials, options) for trials in by_point]
    axes = canvas.panel_axes(appearance, len(by_point), 3, (4.4, 4.0))
    label = words.interval_name("delta", options.confidence)
    for row, trials, (shape, scale, levels) in zip(axes, by_point, estimates, strict=True):
        _draw_estimate(row[0], trials, shape, label, appearance)
        _label_panel(row[0], trials, "shape, xi", FLAT_TITLE, has_units=False)
        _draw_estimate(row[1], trials, scale, label, appearance)
        _label_panel(row[1], trials, "modified scale", FLAT_TITLE)
        interval, style = options.interval_settings, DOT_STYLE | appearance.artist
        panels.draw_level_lines(
            row[2], trials.thresholds, levels, trials.tables[0], interval, style
        )
        _label_panel(row[2], trials, "return level", "What the choice changes")
        if n_failed := int(np.isnan(shape[0]).sum()):
            canvas.add_notes(row[0], [f"There is no fit at {n_failed} of the thresholds."])
    return _finish(axes, appearance, by_point, "stability of the fit")


# The peaks over each threshold


def _trials_at(
    data: Data,
    variable: Hashable | None,
    thresholds: Sequence[float] | None,
    fit_keywords: Mapping[str, Any],
    keywords: dict[str, Any],
) -> tuple[Appearance, FitOptions, list[ThresholdTrials]]:
    """Sort the keywords, and try the thresholds at each point."""
    for name in PEAK_CHOICES:
        if name in keywords:
            raise ValueError(
                f"This plot tries many thresholds. Give thresholds=[...], not {name}=."
            )
    given = None if thresholds is None else as_axis_values("thresholds", thresholds)
    names = option_names(BlockOptions)
    # Each trial replaces this threshold. It is given so that the options are checked for peaks.
    options = FitOptions(threshold=0.0, **fit_keywords, **canvas.pop_keywords(keywords, names))
    known = ["thresholds", *fit_keywords, *names]
    appearance, records = records_at(data, variable, options, keywords, known)
    return appearance, options, [_try_thresholds(record, options, given) for record in records]


def _try_thresholds(
    record: Record, options: FitOptions, given: np.ndarray | None
) -> ThresholdTrials:
    if options.has_window_list:
        raise ValueError("Each window has its own threshold. Give one window at a time.")
    thresholds = _default_thresholds(record, options) if given is None else given
    tables: list[xr.Dataset] = []
    for threshold in thresholds:
        changed = options.changed(threshold=float(threshold))
        table, notes = block_table(record, changed, options.method)
        if not tables:  # The notes are about the record, so they are given only once.
            warn(notes)
        if table["block_peaks"].isel(rank=-1).notnull().any() and table.sizes["rank"] >= MAX_RANKS:
            raise ValueError(
                f"The threshold {threshold:g} has over {MAX_RANKS} peaks in a block, which are no "
                "extremes. Give thresholds further into the tail, or leave them out."
            )
        tables.append(table)
    if not any(len(_peak_values(table)) > 1 for table in tables):
        raise ValueError(
            "No threshold has two peaks beyond it. Leave out thresholds=, to have them chosen."
        )
    return ThresholdTrials(thresholds, tables, describe_place(record.array))


def _default_thresholds(record: Record, options: FitOptions) -> np.ndarray:
    table = block_table(record, options.changed(threshold=None, largest=MOST_PEAKS_PER_YEAR))[0]
    sign = sign_of(read_attribute(table, "extreme"))
    n_blocks = int((table["n_observed"] * table["in_record"] > 0).sum())
    years = n_blocks / (read_attribute(table, "blocks_per_year") or 1)
    ranked = np.sort(sign * _peak_values(table))[::-1][: math.ceil(MOST_PEAKS_PER_YEAR * years)]
    if len(ranked) <= FEWEST_PEAKS or ranked[FEWEST_PEAKS] <= np.quantile(ranked, 0.1):
        raise ValueError(
            f"The record has too few distinct peaks to choose a threshold: it needs over "
            f"{FEWEST_PEAKS}. Choose another point, or use a longer record."
        )
    return np.sort(sign * np.linspace(np.quantile(ranked, 0.1), ranked[FEWEST_PEAKS], N_THRESHOLDS))


def _peak_values(table: xr.Dataset) -> np.ndarray:
    peaks = table["block_peaks"].where(table["in_record"] == 1).values.astype(np.float64)
    return peaks[np.isfinite(peaks)]


# The estimates at each threshold. Each has three rows: its value, lower limit and upper limit.


def _mean_excess(trials: ThresholdTrials, confidence: float) -> np.ndarray:
    """The mean excess, with Student's interval."""
    result = np.full((3, len(trials.thresholds)), np.nan)
    for k, (threshold, table) in enumerate(zip(trials.thresholds, trials.tables, strict=True)):
        excess = np.abs(_peak_values(table) - threshold)
        if len(excess) > 1:
            error = excess.std(ddof=1) / np.sqrt(len(excess))
            half_width = stdtrit(len(excess) - 1, (1 + confidence) / 2) * error
            result[:, k] = excess.mean() + SIDES * half_width
    return result


def _fit_each_threshold(
    trials: ThresholdTrials, options: FitOptions
) -> tuple[np.ndarray, np.ndarray, xr.Dataset]:
    """The shape and the modified scale, with limits by the delta method; and the return levels.

    The excesses have the scale sigma_u = sigma + xi (u - mu), in the parameters of the GEV. So the
    modified scale is sigma - xi mu, where mu is that of the negated values for minima.
    """
    fits = [fit_blocks(table, options) for table in trials.tables]
    sign = sign_of(read_attribute(fits[0], "extreme"))
    mu, sigma, xi = (np.array([float(fit[n]) for fit in fits]) for n in ("mu", "sigma", "xi"))
    covariance = np.array([fit["covariance"].values for fit in fits])
    z = ndtri((1 + options.confidence) / 2) * SIDES[:, None]
    shape = xi + z * np.sqrt(covariance[:, 2, 2])
    gradient = np.column_stack([-sign * xi, np.ones(len(fits)), -sign * mu])
    scale_error = np.sqrt(np.einsum("ti,tij,tj->t", gradient, covariance, gradient))
    scale = sigma - xi * sign * mu + z * scale_error
    periods = period_coordinate(options.return_periods, fits[0])
    levels = [xr.Dataset(level_variables(fit, periods, options.interval_settings)) for fit in fits]
    return shape, scale, xr.concat(levels, "trial").assign_coords(return_period=periods)


# Drawing


def _draw_estimate(
    ax: Axes, trials: ThresholdTrials, estimate: np.ndarray, label: str, appearance: Appearance
) -> None:
    value, lower, upper = estimate
    style = canvas.merge_styles(DOT_STYLE, {"color": BLUE, "gid": "estimate"}, appearance.artist)
    ax.plot(trials.thresholds, value, **style)
    panels.draw_clipped_band(ax, trials.thresholds, lower, upper, label, style["color"])


def _label_panel(
    ax: Axes, trials: ThresholdTrials, name: str, title: str, *, has_units: bool = True
) -> None:
    """Label the axes, and give the rate of peaks along the top."""
    table = trials.tables[0]
    x_label = words.axis_label(table["block_extreme"], "threshold")
    y_label = words.axis_label(table["block_extreme"], name) if has_units else name
    canvas.label_axes(ax, x_label, y_label, title)
    step = math.ceil(len(trials.thresholds) / N_RATE_TICKS)
    top = ax.secondary_xaxis("top")
    top.set_xticks(trials.thresholds[::step], [f"{rate:.2g}" for rate in trials.rates[::step]])
    top.set_xlabel(f"peaks in an observed {words.period_unit(table)}", fontsize="small")
    top.tick_params(labelsize="small")
    canvas.add_legend(ax)


def _finish(
    axes: np.ndarray, appearance: Appearance, by_point: list[ThresholdTrials], topic: str
) -> DrawnAxes:
    for row, trials in zip(axes, by_point, strict=True):
        canvas.add_notes(row[0], words.cell_notes(trials.tables[0]))
    title = words.record_title(by_point[0].tables[0], topic)
    places = [trials.place for trials in by_point]
    return canvas.finish_plot(axes, appearance, title, places, y_panel=0)
