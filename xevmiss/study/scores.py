"""Score the results of the simulation study, and set them beside those of the paper.

`summarise` gives every statistic in one table, `report` lays that out as the paper does, and
`plot_histograms` draws its Figure 3.

Each statistic has a Monte Carlo standard error. To first order a statistic is the mean of one term
for each replicate, its influence, so its standard error is that of this mean.
"""

import math
from collections.abc import Callable, Iterator
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy import format_float_positional as positional

from xevmiss.core.flags import CAUTIONS
from xevmiss.core.messages import require_choice
from xevmiss.study.simulation import FULL, PERIOD, require_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KEYS = ["scenario", "approach", "quantity", "statistic"]
PARAMETERS = ("mu", "sigma", "xi")
PAPER_REPLICATES = 10_000
STANDARD_ERRORS_ALLOWED = 4
# For the level of the method "discard", these statistics rest on a few wild fits. A standard error
# does not bound them, so they are not compared with the paper.
MOMENTS = ["bias", "sd", "rmse", "mae"]


class Estimate(NamedTuple):
    value: float
    se: float


Statistic = Callable[[np.ndarray], Estimate]
Row = tuple[str, str, Estimate]  # A quantity, the name of a statistic, and its estimate

# Statistics of a sample of errors


def measure(statistic: Statistic, errors: np.ndarray) -> Estimate:
    """The statistic over the replicates that have a fit."""
    errors = errors[~np.isnan(errors)]
    return statistic(errors) if len(errors) > 1 else Estimate(np.nan, np.nan)


def mean(errors: np.ndarray) -> Estimate:
    return _with_standard_error(errors.mean(), errors)


def sd(errors: np.ndarray) -> Estimate:
    return _square_root(_with_standard_error(errors.var(ddof=1), (errors - errors.mean()) ** 2))


def rmse(errors: np.ndarray) -> Estimate:
    return _square_root(mean(errors**2))


def mae(errors: np.ndarray) -> Estimate:
    return mean(np.abs(errors))


def median(errors: np.ndarray) -> Estimate:
    return _with_standard_error(*_quantile(errors, 0.5))


def iqr(errors: np.ndarray) -> Estimate:
    low, low_influence = _quantile(errors, 0.25)
    high, high_influence = _quantile(errors, 0.75)
    return _with_standard_error(high - low, high_influence - low_influence)


def _quantile(errors: np.ndarray, p: float) -> tuple[float, np.ndarray]:
    """A quantile and its influence. The spacing of nearby quantiles gives the density."""
    width = min(0.5 * len(errors) ** (-1 / 3), 0.2)
    below, value, above = np.quantile(errors, [p - width, p, p + width])
    return value, (errors > value) * (above - below) / (2 * width)


def _with_standard_error(value: float | np.floating, influence: np.ndarray) -> Estimate:
    return Estimate(float(value), float(influence.std(ddof=1) / np.sqrt(len(influence))))


def _square_root(square: Estimate) -> Estimate:
    root = square.value**0.5
    return Estimate(root, square.se / (2 * root) if root else 0.0)


PARAMETER_STATISTICS: dict[str, Statistic] = {"bias": mean, "sd": sd, "rmse": rmse}
OF_LEVELS: dict[str, Statistic] = {
    "bias": mean,
    "median_bias": median,
    "sd": sd,
    "iqr": iqr,
    "rmse": rmse,
    "mae": mae,
}

# The table of all statistics


def summarise(results: xr.Dataset) -> pd.DataFrame:
    """The statistics of the paper's tables, for the results of :func:`run`.

    As in the paper, a parameter's error is from the ``"full"`` fit of the same record, and the
    return level's is from the true level. Failed fits are counted, and left out of the rest.

    Returns
    -------
    pandas.DataFrame
        Indexed by scenario, approach, quantity and statistic. The quantities are ``mu``, ``sigma``,
        ``xi``, ``return_level``, and ``fits``, whose statistics are ``n_failed`` and, for
        ``"adjust"``, the share with ``gaps_suspect``. The columns are `value`; its Monte Carlo
        standard error, `se`; the published value, `paper`; and `tolerance`, which is four combined
        standard errors plus the paper's rounding. The last two are NaN where they do not apply.

    Examples
    --------
    >>> results = xevmiss.study.run("exponential", methods="adjust", replicates=20)
    >>> "paper" in xevmiss.study.summarise(results)
    True
    """
    require_results(results)
    if FULL not in results["approach"]:
        raise ValueError(f"Errors are measured from the method {FULL!r}, so keep it in results.")
    rows = [
        (scenario, method, quantity, statistic, *estimate)
        for scenario in results["scenario"].values.tolist()
        for method in results["approach"].values.tolist()
        for quantity, statistic, estimate in _method_rows(results.sel(scenario=scenario), method)
    ]
    table = pd.DataFrame(rows, columns=[*KEYS, "value", "se"])
    # Sorted, so that pandas can look up part of the index.
    return _add_published(table, results.sizes["replicate"]).set_index(KEYS).sort_index()


def _method_rows(results: xr.Dataset, method: str) -> Iterator[Row]:
    fits, full = results.sel(approach=method), results.sel(approach=FULL)
    if method != FULL:
        for name in PARAMETERS:
            errors = fits[name].values - full[name].values
            for key, statistic in PARAMETER_STATISTICS.items():
                yield name, key, measure(statistic, errors)
    yield from _level_rows(fits)
    yield from _count_rows(fits, method)


def _level_rows(fits: xr.Dataset) -> Iterator[Row]:
    truth = fits["true_level"].item()
    errors = fits["return_level"].values - truth
    yield from (("return_level", key, measure(f, errors)) for key, f in OF_LEVELS.items())
    covers = (fits["return_level_lower"] <= truth) & (truth <= fits["return_level_upper"])
    yield "return_level", "coverage", measure(mean, covers.where(fits["status"] == 0).values)


def _count_rows(fits: xr.Dataset, method: str) -> Iterator[Row]:
    has_failed = fits["status"].values != 0
    yield "fits", "n_failed", Estimate(has_failed.sum(), mean(has_failed).se * has_failed.size)
    if method == "adjust":
        is_suspect = fits["cautions"].values & CAUTIONS["gaps_suspect"].code > 0
        yield "fits", "gaps_suspect", measure(mean, np.where(has_failed, np.nan, is_suspect))


def published() -> pd.DataFrame:
    """The published `paper` and `paper_se`, and the most that printing can have rounded off."""
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#", dtype={"paper": str})
    decimals = table["paper"].str.partition(".")[2].str.len()
    return table.assign(paper=table["paper"].astype(float), rounding=0.5 * 10.0**-decimals)


def _add_published(table: pd.DataFrame, replicates: int) -> pd.DataFrame:
    table = table.merge(published(), how="left", on=KEYS)
    # The max-autoregressive table has no standard errors. Ours show what they must have been.
    paper_se = table["paper_se"].fillna(table["se"] * np.sqrt(replicates / PAPER_REPLICATES))
    tolerance = STANDARD_ERRORS_ALLOWED * np.hypot(table["se"], paper_se) + table["rounding"]
    is_discarded_level = (table["approach"] == "discard") & (table["quantity"] == "return_level")
    is_wild = is_discarded_level & table["statistic"].isin(MOMENTS)
    return table.assign(tolerance=tolerance.mask(is_wild)).drop(columns=["paper_se", "rounding"])


def outside_tolerance(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[(summary["value"] - summary["paper"]).abs() > summary["tolerance"]]


# The table as text

PARAMETER_COLUMNS = {f"{s} {p}": (p, s) for s in PARAMETER_STATISTICS for p in PARAMETERS}
LEVEL_COLUMNS = {s.replace("_", " "): ("return_level", s) for s in (*OF_LEVELS, "coverage")}
LEVEL_COLUMNS["failed"] = ("fits", "n_failed")
MOST_DECIMALS = 5
LEGEND = (
    "Under each method's row, 'se' is the Monte Carlo standard error, and 'paper' is from Simpson\n"
    "and Northrop (2026). A * marks a difference of over four combined standard errors plus the\n"
    "paper's rounding. The bias, sd, rmse and mae of discard's level rest on a few wild fits, and\n"
    "are not compared. With few replicates the standard errors are rough, so expect a few marks."
)


def report(results: xr.Dataset) -> str:
    """The tables of :func:`summarise` as text, laid out like the paper's, with its values.

    Returns
    -------
    str
        The tables, to be printed.

    Examples
    --------
    >>> results = xevmiss.study.run("exponential", methods="adjust", replicates=20)
    >>> print(xevmiss.study.report(results))
    20 replicates of each scenario...
    """
    summary = summarise(results)
    outside = outside_tolerance(summary)
    summary["mark"] = pd.Series("*", outside.index).reindex(summary.index, fill_value=" ")
    parts = [f"{results.sizes['replicate']:,} replicates of each scenario.\n{LEGEND}"]
    for name in results["scenario"].values:
        parts += _scenario_sections(summary.loc[name], results.sel(scenario=name))
    if n_compared := summary["tolerance"].count():
        parts.append(f"{n_compared - len(outside)} of {n_compared} entries agree with the paper.")
    return "\n\n".join(parts)


def _scenario_sections(summary: pd.DataFrame, results: xr.Dataset) -> list[str]:
    name = results["scenario"].item()
    methods = results["approach"].values.tolist()
    true, penultimate = results["true_level"].item(), results["penultimate_level"].item()
    titles = {
        "parameters, less those of the full record": PARAMETER_COLUMNS,
        f"{PERIOD}-block level, less the true {true:.4g} (penultimate {penultimate:.4g})": (
            LEVEL_COLUMNS
        ),
    }
    tables = {title: _format_table(summary, methods, columns) for title, columns in titles.items()}
    sections = [f"{name}: {title}\n{table}" for title, table in tables.items() if table]
    if "adjust" in methods:
        share = summary.loc[("adjust", "fits", "gaps_suspect"), "value"]
        sections.append(f"{name}: the gap check fired in {share:.1%} of adjust's fits.")
    return sections


def _format_table(
    summary: pd.DataFrame, methods: list[str], columns: dict[str, tuple[str, str]]
) -> str:
    rows: list[list[str]] = []
    for method in methods:
        keys = [(method, *key) for key in columns.values()]
        if keys[0] in summary.index:
            rows += _table_rows(method, summary.loc[keys])
    header = ["", *(f"{name} " for name in columns)]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        " ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in [header, *rows]
    ]
    return "\n".join(lines) if rows else ""


def _table_rows(method: str, entries: pd.DataFrame) -> list[list[str]]:
    rows = [[method], ["  se"], ["  paper"]]
    for (_, _, statistic), entry in entries.iterrows():
        decimals = 0 if statistic == "n_failed" else decimals_for(entry["se"])
        rows[0].append(f"{entry['value']:.{decimals}f}{entry['mark']}")
        rows[1].append(f"{entry['se']:.{decimals}f} ")
        rows[2].append(
            "" if math.isnan(entry["paper"]) else f"{positional(entry['paper'], trim='-')} "
        )
    return rows if entries["paper"].count() else rows[:2]


def decimals_for(se: float) -> int:
    """Enough to show the standard error's first digit, and its second if the first is small."""
    return min(max(math.ceil(-math.log10(se / 3)), 0), MOST_DECIMALS) if se > 0 else 3


# The histograms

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
    edges = _bin_edges(results)
    first = None
    for k in range(n_panels):
        ax = figure.add_subplot(n_rows, n_columns, k + 1, sharex=first, sharey=first)
        _draw_histogram(ax, results.isel(approach=k), edges)
        first = first or ax
    figure.legend(handles=figure.axes[0].lines, loc="outside right upper", frameon=False)
    figure.suptitle(f"{scenario}: {results.sizes['replicate']:,} replicates")
    figure.supxlabel(f"estimated {PERIOD}-block return level")
    figure.supylabel("replicates")
    return figure


def _bin_edges(results: xr.Dataset) -> np.ndarray:
    marks = [results["true_level"].item(), results["penultimate_level"].item()]
    ends = [*np.nanquantile(results["return_level"], [0.0005, 0.9905]), *marks]
    n_bins = int(np.clip(np.sqrt(results.sizes["replicate"]), 10, 60))
    return np.linspace(min(ends), max(ends), n_bins + 1)


def _draw_histogram(ax: "Axes", fits: xr.Dataset, edges: np.ndarray) -> None:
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
