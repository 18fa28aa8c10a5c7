"""`plot.mean_residual_life` and `plot.threshold_stability`, which help to choose a threshold."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xevmiss.blocks.block_options import BlockOptions
from xevmiss.blocks.peak_options import PEAK_CHOICES
from xevmiss.core.declaration import option_names
from xevmiss.core.places import Data
from xevmiss.fit_options import FitOptions
from xevmiss.report import threshold_choice
from xevmiss.report.fit_words import period_unit
from xevmiss.report.plot import canvas, captions, level_lines
from xevmiss.report.plot.canvas import BLUE, Drawn
from xevmiss.report.plot.curves import rising_numbers
from xevmiss.report.plot.styling import Look, split_points
from xevmiss.report.point_series import cells_in, open_series, series_at
from xevmiss.report.threshold_choice import Trials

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
        estimate = threshold_choice.mean_excess(trials, options.confidence)
        _draw(panel, trials, estimate, label, look)
        _label(panel, trials, "mean excess of the peaks", "Straight beyond a sound threshold")
    return _finish(axes, look, each, "mean residual life")


def threshold_stability(
    of_fits: Mapping[str, Any], data: Data, variable: Hashable | None, keywords: Mapping[str, Any]
) -> Drawn:
    look, options, each = _trials(of_fits, data, variable, keywords)
    found = [threshold_choice.stability(trials, options) for trials in each]
    axes = canvas.panels(look, len(each), 3, (4.4, 4.0))
    delta = captions.interval_name("delta", options.confidence)
    for row, trials, (shape, scale, levels) in zip(axes, each, found, strict=True):
        _draw(row[0], trials, shape, delta, look)
        _label(row[0], trials, "shape, xi", LEVEL_OFF, has_units=False)
        _draw(row[1], trials, scale, delta, look)
        _label(row[1], trials, "modified scale", LEVEL_OFF)
        table, style = trials.tables[0], {"marker": "o", "markersize": 3} | look.artist
        level_lines.draw(row[2], trials.thresholds, levels, table, options.interval_settings, style)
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
    each = [threshold_choice.trials(one, options, thresholds) for one in series_at(record, point)]
    return look, options, each


def _draw(ax: Axes, trials: Trials, estimate: np.ndarray, label: str, look: Look) -> None:
    """`estimate` has the rows value, lower and upper."""
    style = canvas.styled(DOTTED_LINE, look.artist, gid="estimate")
    ax.plot(trials.thresholds, estimate[0], **style)
    ends = estimate[1], estimate[2]
    level_lines.draw_wide_band(ax, trials.thresholds, ends, label, style["color"])


def _label(ax: Axes, trials: Trials, name: str, title: str, *, has_units: bool = True) -> None:
    table = trials.tables[0]
    x, y = (captions.with_units(table["block_extreme"], words) for words in ("threshold", name))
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
