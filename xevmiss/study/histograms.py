"""The sampling distributions of the return level, as in the paper's Figure 3."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xevmiss.core.messages import require_choice
from xevmiss.study.replicates import PERIOD, require_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, and a line style each, so that none relies on colour alone.
LINES = {
    "true": ("#000000", "-"),
    "penultimate": ("#009E73", "-."),
    "median": ("#0072B2", "--"),
    "mean": ("#D55E00", ":"),
}


def plot_histograms(results: xr.Dataset, scenario: str) -> "Figure":
    """One histogram of the estimated return levels for each method in the results of :func:`run`.

    Lines mark the true and the penultimate levels, and the estimates' median and mean. The panels
    share an axis that leaves out the most extreme 1% of all the estimates; each title counts those
    that are not shown, and the failed fits.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Examples
    --------
    >>> results = xevmiss.study.run("exponential", methods="adjust", replicates=20)
    >>> figure = xevmiss.study.plot_histograms(results, "exponential")
    """
    import matplotlib.pyplot as plt

    require_results(results)
    require_choice("scenario", scenario, results["scenario"].values.tolist())
    results = results.sel(scenario=scenario)
    n_panels = results.sizes["approach"]
    n_columns = min(n_panels, 2)
    n_rows = math.ceil(n_panels / n_columns)
    figure = plt.figure(figsize=(9, 1 + 2 * n_rows), layout="constrained")
    edges, first = _edges(results), None
    for k in range(n_panels):
        ax = figure.add_subplot(n_rows, n_columns, k + 1, sharex=first, sharey=first)
        _panel(ax, results.isel(approach=k), edges)
        first = first or ax
    figure.legend(handles=figure.axes[0].lines, loc="outside right upper", frameon=False)
    figure.suptitle(f"{scenario}: {results.sizes['replicate']:,} replicates")
    figure.supxlabel(f"estimated {PERIOD}-block return level")
    figure.supylabel("replicates")
    return figure


def _edges(results: xr.Dataset) -> np.ndarray:
    marks = [results["true_level"].item(), results["penultimate_level"].item()]
    ends = [*np.nanquantile(results["return_level"], [0.0005, 0.9905]), *marks]
    n_bins = int(np.clip(np.sqrt(results.sizes["replicate"]), 10, 60))
    return np.linspace(min(ends), max(ends), n_bins + 1)


def _panel(ax: "Axes", fits: xr.Dataset, edges: np.ndarray) -> None:
    levels = fits["return_level"].dropna("replicate").values
    counts = np.histogram(levels, edges)[0]
    ax.stairs(counts, edges, fill=True, color="0.8")
    marks = {name: fits[f"{name}_level"].item() for name in ("true", "penultimate")}
    if len(levels):
        marks |= {"median": np.median(levels), "mean": levels.mean()}
    for name, level in marks.items():
        ax.axvline(level, color=LINES[name][0], linestyle=LINES[name][1], label=name)
    margin = 0.02 * (edges[-1] - edges[0])
    ax.set_xlim(edges[0] - margin, edges[-1] + margin)
    n_failed, n_hidden = fits.sizes["replicate"] - len(levels), len(levels) - counts.sum()
    ax.set_title(
        f"{fits['approach'].item()} ({n_hidden:,} off the axis, {n_failed:,} failed)", size="medium"
    )
