"""Tests of fit and of trend in every cell, with the false discovery rate held over the grid.

The test of fit is Anderson and Darling's. Let u_1 <= ... <= u_n be the probabilities that the fit
gives to the observations, which for a block with exposure r is G**r. Then

    A**2 = -n - sum((2 i - 1) log(u_i) + (2 n + 1 - 2 i) log(1 - u_i)) / n

The parameters were fitted to the same data, so the usual tables do not apply. The p-value is the
rank of A**2 among those of the parametric bootstrap's refits.

The test of no trend is a likelihood ratio test, whose p-value the fit already holds.

Among thousands of cells, some have small p-values by chance. So `significant` is decided for all
cells together, by Benjamini and Hochberg's procedure.
"""

import math
from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.cf import require_blocks
from xevmiss.core.jit import compiled, entry_point
from xevmiss.core.messages import fraction, whole_number
from xevmiss.core.parallel import Cells, apply_to_cells, batch_size, run_in_batches
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import as_result
from xevmiss.inference.bootstrap import Resample, bootstrap_inputs, random_stream, refit, set_truth
from xevmiss.inference.options import OutputTypes, as_refits
from xevmiss.model.likelihood import evaluate_likelihood
from xevmiss.model.observations import events_per_cell
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.workspace import (
    BOUND,
    INTENSITY,
    LOG_EXPOSURE,
    RANK,
    VARIATE,
    XI,
    Cell,
    Workspace,
)

OUTPUTS: OutputTypes = {
    "statistic": (np.float64, ()),
    "p_value": (np.float64, ()),
    "n_bootstrap_failed": (np.int32, ()),
}


@shows_progress("Testing the fit")
def goodness_of_fit(
    fit: xr.Dataset, false_discovery_rate: float, n_bootstrap: int, seed: int
) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    n_bootstrap = as_refits("n_bootstrap", n_bootstrap)
    seed = whole_number("seed", seed, 0)
    if any(name in fit for name in ("block_lower", "block_upper")):
        raise ValueError(
            "A fit with bounds cannot be tested, as its bootstrap cannot know which blocks would "
            "have had them. Test a fit to the fully gauged years, or look at plot.diagnostics()."
        )
    work = partial(_test_cells, model=model_of(fit), n_bootstrap=n_bootstrap, seed=seed)
    found = apply_to_cells(work, fitted_variables(fit, with_blocks=True), OUTPUTS)
    n_failed = found.pop("n_bootstrap_failed")
    found["significant"] = _control_false_discoveries(found["p_value"], rate)
    options = {"false_discovery_rate": rate, "n_bootstrap": n_bootstrap, "seed": seed}
    return as_result(fit, found | {"n_bootstrap_failed": n_failed}, options)


def trend_test(fit: xr.Dataset, false_discovery_rate: float) -> xr.Dataset:
    rate = fraction("false_discovery_rate", false_discovery_rate, 0.05)
    require_blocks(fit, "trend_test()")
    if not model_of(fit).covariates:
        raise ValueError("This fit has no trend. Fit with covariates, such as covariates='year'.")
    if "trend_p_value" not in fit:
        raise ValueError("This fit has lost its variable 'trend_p_value'. Use the whole fit.")
    p_value = fit.variables["trend_p_value"]
    options = {name: fit.attrs[name] for name in ("covariates", "trend")}
    result = as_result(
        fit,
        {"p_value": p_value, "significant": _control_false_discoveries(p_value, rate)},
        {"false_discovery_rate": rate, **options},
    )
    result["p_value"].attrs["long_name"] = p_value.attrs["long_name"]
    result["significant"].attrs["long_name"] = (
        "whether there is a trend, at the false discovery rate"
    )
    return result


# The false discovery rate


def _control_false_discoveries(p_value: xr.Variable, rate: float) -> xr.Variable:
    """Whether each test is significant. All cells are judged together, so they form one chunk."""
    return xr.apply_ufunc(
        partial(_benjamini_hochberg, rate=rate),
        p_value.chunk(-1) if p_value.chunks else p_value,
        dask="parallelized",
        output_dtypes=[bool],
    )


def _benjamini_hochberg(p_values: np.ndarray, rate: float) -> np.ndarray:
    """Benjamini and Hochberg's procedure, over the cells that have a p-value."""
    from scipy.stats import false_discovery_control

    p_values = np.asarray(p_values)
    is_tested = ~np.isnan(p_values)
    found = np.zeros(p_values.shape, bool)
    if is_tested.any():
        found[is_tested] = false_discovery_control(p_values[is_tested]) <= rate
    return found


# The Anderson-Darling test


def _test_cells(
    cells: Cells, model: Model, n_bootstrap: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    statistic = cells.blank()
    p_value = cells.blank()
    n_failed = cells.blank(fill=0, dtype=np.int32)

    def work(rows: slice) -> None:
        inputs = bootstrap_inputs(cells, model, rows, seed)
        anderson_darling_cells(*inputs, n_bootstrap, statistic[rows], p_value[rows], n_failed[rows])

    size = batch_size(events_per_cell(cells), n_bootstrap // 10 + 1)
    run_in_batches(work, cells.size, size, threaded=threaded)
    out = {"statistic": statistic, "p_value": p_value, "n_bootstrap_failed": n_failed}
    return {name: cells.restore(array) for name, array in out.items()}


@entry_point
def anderson_darling_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    resample: Resample,
    by_moments: bool | None,
    n_replicates: int,
    statistic: np.ndarray,
    p_value: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """Set the statistic of each fit, and its p-value among the statistics of the refits."""
    cell, terms = work.cells[0], work.terms
    for index in range(len(statistic)):
        if not (
            set_truth(cell, terms, samples, estimates, index, resample, by_moments)
            and cell.sample.n_events
        ):
            continue
        stream = random_stream(cell, terms, resample.seed)
        statistic[index] = _anderson_darling(cell, terms)
        n_as_large = 0
        for replicate in range(n_replicates):
            if refit(cell, terms, samples, index, resample, stream, replicate, by_moments):
                n_as_large += _anderson_darling(cell, terms) >= statistic[index]
            else:
                n_failed[index] += 1
        p_value[index] = (1 + n_as_large) / (1 + n_replicates - n_failed[index])


@compiled
def _anderson_darling(cell: Cell, terms: np.ndarray) -> float:
    """A**2 at the best point. Ranks are counted without a sort, and ties share theirs."""
    evaluate_likelihood(cell, terms, cell.optimum)
    intensity = terms[INTENSITY]  # -log u for each event
    n = cell.sample.n_events
    for i in range(n):
        if not cell.sample.is_maxima:
            intensity[i] = _peak_neg_log_cdf(terms, i)
        if math.isnan(terms[VARIATE, i]):  # L-moments can leave a value outside the support.
            intensity[i] = 1e-12 if cell.optimum.theta[XI] < 0.0 else -math.log(1e-12)
    total = 0.0
    for i in range(n):
        below = tied = 0
        for j in range(n):
            below += intensity[j] > intensity[i]
            tied += intensity[j] == intensity[i]
        share = (2 * below + tied) / n  # (2 i - 1) / n at rank i
        total += share * intensity[i] - (2.0 - share) * math.log(-math.expm1(-intensity[i]))
    return total - n


@compiled
def _peak_neg_log_cdf(terms: np.ndarray, i: int) -> float:
    """-log u for an event of a fit to peaks or to the r largest.

    Over a threshold, u is the chance that a peak is smaller. Without one, it is the chance that the
    block's event of the same rank is smaller, which is a Poisson probability.
    """
    if terms[BOUND, i] >= 0.0:
        return -math.log(-math.expm1(terms[VARIATE, int(terms[BOUND, i])] - terms[VARIATE, i]))
    mean = math.exp(terms[LOG_EXPOSURE, i] - terms[VARIATE, i])  # of the number of larger events
    term = total = 1.0
    for k in range(1, int(terms[RANK, i]) + 1):
        term *= mean / k
        total += term
    return max(mean - math.log(total), 1e-15)
