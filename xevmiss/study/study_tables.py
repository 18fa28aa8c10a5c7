"""The study's tables, as text."""

import math

import pandas as pd
import xarray as xr
from numpy import format_float_positional as positional

from xevmiss.study.replicates import PERIOD
from xevmiss.study.scores import PARAMETERS, outside_tolerance, summarise
from xevmiss.study.statistics import OF_LEVELS, OF_PARAMETERS

PARAMETER_COLUMNS = {f"{s} {p}": (p, s) for s in OF_PARAMETERS for p in PARAMETERS}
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
        parts += _sections(summary.loc[name], results.sel(scenario=name))
    if n_compared := summary["tolerance"].count():
        parts.append(f"{n_compared - len(outside)} of {n_compared} entries agree with the paper.")
    return "\n\n".join(parts)


def _sections(summary: pd.DataFrame, results: xr.Dataset) -> list[str]:
    name, methods = results["scenario"].item(), results["approach"].values.tolist()
    true, penultimate = results["true_level"].item(), results["penultimate_level"].item()
    titles = {
        "parameters, less those of the full record": PARAMETER_COLUMNS,
        f"{PERIOD}-block level, less the true {true:.4g} (penultimate {penultimate:.4g})": (
            LEVEL_COLUMNS
        ),
    }
    tables = {title: _table(summary, methods, columns) for title, columns in titles.items()}
    sections = [f"{name}: {title}\n{table}" for title, table in tables.items() if table]
    if "adjust" in methods:
        share = summary.loc[("adjust", "fits", "gaps_suspect"), "value"]
        sections.append(f"{name}: the gap check fired in {share:.1%} of adjust's fits.")
    return sections


def _table(summary: pd.DataFrame, methods: list[str], columns: dict[str, tuple[str, str]]) -> str:
    rows: list[list[str]] = []
    for method in methods:
        keys = [(method, *key) for key in columns.values()]
        if keys[0] in summary.index:
            rows += _rows(method, summary.loc[keys])
    header = ["", *(f"{name} " for name in columns)]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        " ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in [header, *rows]
    ]
    return "\n".join(lines) if rows else ""


def _rows(method: str, entries: pd.DataFrame) -> list[list[str]]:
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
