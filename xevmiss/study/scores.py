"""Every statistic of the study in one table, beside the paper's."""

from collections.abc import Iterator
from importlib.resources import files

import numpy as np
import pandas as pd
import xarray as xr

from xevmiss.core.statuses import CAUTIONS
from xevmiss.study.replicates import FULL, require_results
from xevmiss.study.statistics import OF_LEVELS, OF_PARAMETERS, Estimate, mean, measure

KEYS = ["scenario", "approach", "quantity", "statistic"]
PARAMETERS = ("mu", "sigma", "xi")
PAPER_REPLICATES = 10_000
STANDARD_ERRORS_ALLOWED = 4
# For discard's level these rest on a few wild fits, so a standard error does not bound them.
MOMENTS = ["bias", "sd", "rmse", "mae"]

Row = tuple[str, str, Estimate]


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
        for quantity, statistic, estimate in _rows(results.sel(scenario=scenario), method)
    ]
    table = pd.DataFrame(rows, columns=[*KEYS, "value", "se"])
    # Sorted, so that pandas can look up part of the index.
    return _beside_paper(table, results.sizes["replicate"]).set_index(KEYS).sort_index()


def _rows(results: xr.Dataset, method: str) -> Iterator[Row]:
    fits, full = results.sel(approach=method), results.sel(approach=FULL)
    for name in PARAMETERS if method != FULL else ():
        errors = fits[name].values - full[name].values
        yield from ((name, key, measure(f, errors)) for key, f in OF_PARAMETERS.items())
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
    """The paper's `paper` and `paper_se`, and the most that printing them can have rounded off."""
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#", dtype={"paper": str})
    decimals = table["paper"].str.partition(".")[2].str.len()
    return table.assign(paper=table["paper"].astype(float), rounding=0.5 * 10.0**-decimals)


def _beside_paper(table: pd.DataFrame, replicates: int) -> pd.DataFrame:
    table = table.merge(published(), how="left", on=KEYS)
    # The max-autoregressive table has no standard errors. Ours show what they must have been.
    paper_se = table["paper_se"].fillna(table["se"] * np.sqrt(replicates / PAPER_REPLICATES))
    tolerance = STANDARD_ERRORS_ALLOWED * np.hypot(table["se"], paper_se) + table["rounding"]
    is_discarded_level = (table["approach"] == "discard") & (table["quantity"] == "return_level")
    is_wild = is_discarded_level & table["statistic"].isin(MOMENTS)
    return table.assign(tolerance=tolerance.mask(is_wild)).drop(columns=["paper_se", "rounding"])


def outside_tolerance(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[(summary["value"] - summary["paper"]).abs() > summary["tolerance"]]
