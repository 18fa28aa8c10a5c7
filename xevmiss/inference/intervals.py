"""Estimate targets in every cell of a fit, each with its standard error and its interval.

`estimate_targets` is the one way in. It splits the cells into batches, finds the estimates and
their standard errors, and then calls the function in `LIMITS` for the kind of interval.

Those functions and their kernels know only maxima. For a fit to minima, the signs are changed here,
on the way in and on the way out.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np
import xarray as xr

from xevmiss.core.jit import read_only
from xevmiss.core.messages import warn
from xevmiss.core.parallel import Cells, apply_to_cells, batch_size, is_lazy, run_in_batches
from xevmiss.core.progress import Stage
from xevmiss.inference.bootstrap import bias_corrected_limits, bootstrap_cells, bootstrap_inputs
from xevmiss.inference.fitted_cells import Targets, delta_cells
from xevmiss.inference.options import (
    CovariateFields,
    Interval,
    IntervalMethod,
    OutputTypes,
    ServiceLife,
)
from xevmiss.inference.posterior import credible_limits
from xevmiss.inference.profile import profile_cells
from xevmiss.model.covariates import climate_field, climate_values
from xevmiss.model.fit import estimates_of
from xevmiss.model.observations import events_per_cell, samples_of
from xevmiss.model.specification import ALTERED_FIT_WARNING, Model, fitted_variables, model_of
from xevmiss.model.workspace import CHANGE, GUMBEL_VARIATE, LEVEL, LOG_RATIO, PARAMETER, SUPPORT

MOST_DRAWS_HELD = 10_000_000  # In memory at once, by one thread's bootstrap


@dataclass(frozen=True)
class IntervalBatch:
    """Some cells, what is asked of them, and their part of the results."""

    cells: Cells
    rows: slice
    model: Model
    interval: Interval
    targets: Targets
    out: dict[str, np.ndarray]

    @property
    def tails(self) -> np.ndarray:
        """The probability beyond each of a target's limits."""
        return (1 - np.broadcast_to(self.interval.confidence, self.targets.kinds.shape)) / 2

    @property
    def normal_score(self) -> np.ndarray:
        """The standard normal quantile of each target's upper limit."""
        return -np.array([NormalDist().inv_cdf(tail) for tail in self.tails])


def estimate_targets(
    fit: xr.Dataset,
    kinds: Iterable[int],
    arguments: xr.Variable,
    interval: Interval,
    at: CovariateFields | None = None,
    reference: CovariateFields | None = None,
    life: ServiceLife | None = None,
) -> dict[str, xr.Variable]:
    """Each target's `value`, `error`, `lower` and `upper`, along the dimension "target".

    `model/targets.py` lists the kinds and their arguments. The bootstrap adds `n_failed`, and the
    posterior adds `predictive` and `is_poor`. For minima, a GUMBEL_VARIATE or a LOG_RATIO is that
    of the negated value.

    With a `life`, every target must be a LEVEL or a GUMBEL_VARIATE. It is taken over those years,
    which count as one year with all of their blocks.
    """
    model = model_of(fit)
    if life:
        model = replace(model, blocks_per_year=model.blocks_per_year * life.n_years)
        # A cell that lacks the covariate of any year gets NaN here, and so gets no answer.
        at = {name: c.mean("life_year", skipna=False) for name, c in life.covariates.items()}
    at = at or resolve_climate(fit, None)
    is_prior = model.ungauged_scale is not None and interval.method == "posterior"
    inputs = fitted_variables(fit, with_blocks=interval.needs_blocks and not is_prior)
    inputs["arguments"] = arguments
    inputs |= {f"target_{name}": values.variable for name, values in at.items()}
    inputs |= {f"reference_{name}": values.variable for name, values in (reference or at).items()}
    if life:
        inputs |= {f"life_{name}": values.variable for name, values in life.covariates.items()}
    if interval.method == "posterior":
        inputs["status"] = fit.variables["status"]
    kinds = tuple(kinds)
    work = partial(_infer_cells, model=model, kinds=kinds, interval=interval)
    with Stage(f"Finding {interval.method} intervals" if interval.method else ""):
        found = apply_to_cells(work, inputs, _output_types(interval))
    if is_prior and is_lazy(inputs):  # A map's estimates and cautions need not wait for its limits.
        plain = estimate_targets(fit, kinds, arguments, Interval(None), at, reference, life)
        found |= {name: plain[name] for name in ("value", "error")}
        found["is_poor"] = xr.Variable((), False)
    return found


def resolve_climate(
    fit: xr.Dataset, given: object, option: str = "at", default: CovariateFields | None = None
) -> CovariateFields:
    """A value for every covariate. Those not given are the default's, or else the fit's own."""
    series = {name: fit.variables[f"covariate_{name}"] for name in model_of(fit).covariates}
    climate_values(given, list(series), option)
    rest = default or {name: xr.DataArray(fit.variables[f"at_{name}"]) for name in series}
    fields = {name: climate_field(name, series, given, option, fit) for name in series}
    return {name: rest[name] if field is None else field for name, field in fields.items()}


def limit_variables(
    name: str, answer: Mapping[str, xr.Variable], interval: Interval
) -> dict[str, xr.Variable]:
    """`NAME_lower` and `NAME_upper` if there is an interval, and the count of any failed refits."""
    if interval.method is None:
        return {}
    variables = {f"{name}_lower": answer["lower"], f"{name}_upper": answer["upper"]}
    if interval.method == "bootstrap":
        variables["n_bootstrap_failed"] = answer["n_failed"]
    return variables


# The cells of one chunk


def _output_types(interval: Interval) -> OutputTypes:
    outputs: OutputTypes
    outputs = dict.fromkeys(("value", "error", "lower", "upper"), (np.float64, ("target",)))
    if interval.method == "bootstrap":
        outputs["n_failed"] = np.int32, ()
    if interval.method == "posterior":
        outputs |= {"predictive": (np.float64, ("target",)), "is_poor": (np.bool_, ())}
    return outputs


def _infer_cells(
    cells: Cells, model: Model, kinds: tuple[int, ...], interval: Interval, *, threaded: bool
) -> dict[str, np.ndarray]:
    """The cells hold a fit, the targets' `arguments`, and the covariates that are asked about.

    Those are `target_NAME`, `reference_NAME` and, for a service life, `life_NAME`.
    """
    out = {
        name: cells.blank(len(kinds)) if axes else cells.blank(fill=0, dtype=dtype)
        for name, (dtype, axes) in _output_types(interval).items()
    }
    n_years = _years_of_life(cells, model)
    size = batch_size(max(len(kinds), n_years))
    if interval.needs_blocks and model.ungauged_scale:
        size = batch_size(len(kinds) + n_years, 200)
    elif interval.needs_blocks:
        # Costly intervals get smaller batches, by roughly how often each goes over the blocks.
        repeats: dict[IntervalMethod, int] = {
            "bootstrap": interval.n_bootstrap // 10,
            "posterior": 16 if n_years else 4,
        }
        n_terms = events_per_cell(cells) + n_years
        size = batch_size(n_terms, max(repeats.get(interval.method, 0), len(kinds)))
    work = partial(_infer_batch, cells, model, np.array(kinds), interval, out)
    run_in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _infer_batch(
    cells: Cells,
    model: Model,
    kinds: np.ndarray,
    interval: Interval,
    whole: dict[str, np.ndarray],
    rows: slice,
) -> None:
    out = {name: array[rows] for name, array in whole.items()}
    targets = _batch_targets(cells, model, kinds, rows)
    covariance = cells.take("covariance", rows)
    if model.is_minimum:
        covariance = read_only(covariance * np.outer(model.signs, model.signs))
    at = cells.stack([f"at_{name}" for name in model.covariates], rows)
    estimates = estimates_of(cells, model, rows)
    delta_cells(model.workspace(), estimates, at, covariance, targets, out["value"], out["error"])
    if interval.method:
        LIMITS[interval.method](IntervalBatch(cells, rows, model, interval, targets, out))
    answers = [out[name] for name in ("value", "lower", "upper", "predictive") if name in out]
    if model.floor is not None:
        for answer in answers:
            _hold_at_floor(answer, model, targets)
    if model.is_minimum:
        negated = _is_negated(model, targets)
        lower, upper = out["lower"], out["upper"]
        lower[negated], upper[negated] = upper[negated], lower[negated]
        for answer in answers:
            answer[negated] *= -1


def _batch_targets(cells: Cells, model: Model, kinds: np.ndarray, rows: slice) -> Targets:
    """The batch's targets. An argument that is a value of the data is negated for minima."""
    takes_value = np.isin(kinds, (GUMBEL_VARIATE, SUPPORT, LOG_RATIO, CHANGE))
    signs = np.where(takes_value, model.sign, 1.0)
    n_years = _years_of_life(cells, model)
    life = [f"life_{name}" for name in model.covariates if n_years]
    return Targets(
        read_only(kinds, np.int64),
        read_only(cells.take("arguments", rows) * signs),
        cells.stack([f"target_{name}" for name in model.covariates], rows),
        cells.stack([f"reference_{name}" for name in model.covariates], rows),
        cells.stack(life, rows, (n_years,)),
    )


def _years_of_life(cells: Cells, model: Model) -> int:
    """The number of years that have covariates of their own, or 0 if there is no service life."""
    names = {f"life_{name}" for name in model.covariates} & set(cells.arrays)
    return cells.arrays[names.pop()].shape[-1] if names else 0


def _is_negated(model: Model, targets: Targets) -> np.ndarray:
    """Where a target of the negated series must be negated back, on (cell, target)."""
    is_parameter = targets.kinds == PARAMETER
    is_location = np.isin(targets.arguments, np.flatnonzero(model.signs < 0))
    return np.isin(targets.kinds, (LEVEL, CHANGE)) | (is_parameter & is_location)


def _hold_at_floor(answer: np.ndarray, model: Model, targets: Targets) -> None:
    """No level lies beyond the floor, and no value beyond it is ever seen. mu is left as it is."""
    lowest, highest = model.observable
    arguments = targets.arguments
    is_level = (targets.kinds == LEVEL) & (arguments != 0)
    answer[is_level] = answer[is_level].clip(lowest, highest)
    is_answered = ~np.isnan(answer)
    for kind, below, above in ((GUMBEL_VARIATE, -np.inf, np.inf), (LOG_RATIO, 0.0, np.nan)):
        answer[(targets.kinds == kind) & is_answered & (arguments < lowest)] = below
        answer[(targets.kinds == kind) & is_answered & (arguments > highest)] = above


# The kinds of interval


def _delta_limits(batch: IntervalBatch) -> None:
    out = batch.out
    reach = batch.normal_score * out["error"]
    out["lower"][:], out["upper"][:] = out["value"] - reach, out["value"] + reach


def _profile_limits(batch: IntervalBatch) -> None:
    samples = samples_of(batch.cells, batch.model, batch.rows)
    estimates = estimates_of(batch.cells, batch.model, batch.rows)
    drops = read_only(batch.normal_score**2 / 2)
    work = batch.model.workspace(samples)
    lower, upper = batch.out["lower"], batch.out["upper"]
    n_altered = profile_cells(work, samples, estimates, batch.targets, drops, lower, upper)
    if n_altered:
        warn([ALTERED_FIT_WARNING])


def _bootstrap_limits(batch: IntervalBatch) -> None:
    """Targets whose draws would not all fit in memory take turns, each with the same refits."""
    out, interval = batch.out, batch.interval
    kinds, arguments, *climates = batch.targets
    n_at_once = max(MOST_DRAWS_HELD // (len(arguments) * interval.n_bootstrap), 1)
    for first in range(0, len(kinds), n_at_once):
        turn = slice(first, first + n_at_once)
        targets = Targets(kinds[turn], read_only(arguments[:, turn]), *climates)
        draws = np.full((*targets.arguments.shape, interval.n_bootstrap), np.nan)
        out["n_failed"][:] = 0
        inputs = bootstrap_inputs(batch.cells, batch.model, batch.rows, interval.seed)
        bootstrap_cells(*inputs, targets, draws, out["n_failed"])
        limits = bias_corrected_limits(draws, out["value"][:, turn], batch.normal_score[turn])
        out["lower"][:, turn], out["upper"][:, turn] = limits


def _posterior_limits(batch: IntervalBatch) -> None:
    find_limits = credible_limits
    if batch.model.ungauged_scale:  # Its module imports much of scipy, which is slow.
        from xevmiss.inference.prior_only import prior_limits as find_limits
    find_limits(batch.cells, batch.model, batch.rows, batch.targets, batch.tails, batch.out)


LIMITS: dict[str, Callable[[IntervalBatch], None]] = {
    "delta": _delta_limits,
    "profile": _profile_limits,
    "bootstrap": _bootstrap_limits,
    "posterior": _posterior_limits,
}
