"""Estimates and intervals for functions of the parameters, in cells that have been fitted.

A kind of interval is a function in `LIMITS`. It works on the maxima, or the negated minima.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist

import numpy as np
import xarray as xr

from xevmiss.core.cf import described, global_attributes
from xevmiss.core.coordinates import bounds_and_mappings
from xevmiss.core.flags import NO_MAXIMUM, OK
from xevmiss.core.jit import read_only
from xevmiss.core.messages import warn
from xevmiss.core.parallel import Cells, apply_to_cells, batch_size, in_batches
from xevmiss.inference.bootstrap import bootstrap_draws, percentiles
from xevmiss.inference.cautions import answer_cautions
from xevmiss.inference.fitted_cells import Targets, delta_cells, profile_cells
from xevmiss.inference.options import Interval, IntervalMethod
from xevmiss.inference.posterior import credible_limits
from xevmiss.model.covariates import climate_field, climate_values
from xevmiss.model.fit import estimates_of
from xevmiss.model.observations import events_per_cell, samples_of
from xevmiss.model.specification import ALTERED, Model, fitted_variables, model_of
from xevmiss.model.workspace import CHANGE, GUMBEL_VARIATE, LEVEL, LOG_RATIO, PARAMETER

# MERGED: Estimates and intervals for functions of the parameters, in cells that have been fitted.
#
# A kind of interval is a function in `LIMITS`. It works on the maxima, or the negated minima.


MOST_DRAWS_HELD = 10_000_000  # By one thread's bootstrap


@dataclass(frozen=True)
class Batch:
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
        """That of each target's upper limit."""
        return -np.array([NormalDist().inv_cdf(tail) for tail in self.tails])


def _delta(batch: Batch) -> None:
    out, reach = batch.out, batch.normal_score * batch.out["error"]
    out["lower"][:], out["upper"][:] = out["value"] - reach, out["value"] + reach


def _profile(batch: Batch) -> None:
    fit = batch.cells, batch.model, batch.rows
    samples, drops = samples_of(*fit), read_only(batch.normal_score**2 / 2)
    work, limits = batch.model.workspace(samples), (batch.out["lower"], batch.out["upper"])
    if profile_cells(work, samples, estimates_of(*fit), batch.targets, drops, *limits):
        warn([ALTERED])


def _bootstrap(batch: Batch) -> None:
    """Targets whose draws would not all fit in memory take turns, each with the same refits."""
    out, interval, (kinds, arguments, *climates) = batch.out, batch.interval, batch.targets
    fit, sampling = (batch.cells, batch.model, batch.rows), (interval.n_bootstrap, interval.seed)
    n_at_once = max(MOST_DRAWS_HELD // (len(arguments) * interval.n_bootstrap), 1)
    for first in range(0, len(kinds), n_at_once):
        own, out["n_failed"][:] = slice(first, first + n_at_once), 0
        targets = Targets(kinds[own], read_only(arguments[:, own]), *climates)
        draws = bootstrap_draws(*fit, targets, *sampling, out["n_failed"])
        limits = percentiles(draws, out["value"][:, own], batch.normal_score[own])
        out["lower"][:, own], out["upper"][:, own] = limits


def _posterior(batch: Batch) -> None:
    samples = samples_of(batch.cells, batch.model, batch.rows)
    is_wanted = has_posterior(batch.cells, batch.rows)
    credible_limits(batch.model, samples, is_wanted, batch.targets, batch.tails, batch.out)


def has_posterior(cells: Cells, rows: slice) -> np.ndarray:
    return np.isin(cells.arrays["status"][rows], (OK, NO_MAXIMUM))


LIMITS: dict[str, Callable[[Batch], None]] = {
    "delta": _delta,
    "profile": _profile,
    "bootstrap": _bootstrap,
    "posterior": _posterior,
}


def outputs_of(interval: Interval) -> dict[str, tuple[type, tuple[str, ...]]]:
    """Each result's type, and its axes after those of the cells."""
    outputs: dict[str, tuple[type, tuple[str, ...]]]
    outputs = dict.fromkeys(("value", "error", "lower", "upper"), (np.float64, ("target",)))
    if interval.method == "bootstrap":
        outputs["n_failed"] = np.int32, ()
    if interval.method == "posterior":
        outputs |= {"predictive": (np.float64, ("target",)), "is_poor": (np.bool_, ())}
    return outputs


def infer(
    cells: Cells, model: Model, kinds: tuple[int, ...], interval: Interval, *, threaded: bool
) -> dict[str, np.ndarray]:
    """The results that `outputs_of` names.

    The cells hold a fit, the targets' `arguments`, and their climates `target_NAME` and
    `reference_NAME`. For minima, a VARIATE or LOG_RATIO is that of the negated value.
    """
    out = {
        name: cells.blank(len(kinds)) if axes else cells.blank(fill=0, dtype=dtype)
        for name, (dtype, axes) in outputs_of(interval).items()
    }
    size = batch_size(len(kinds))
    if interval.needs_blocks:
        repeats: dict[IntervalMethod, int] = {
            "bootstrap": interval.n_bootstrap // 10,
            "posterior": 16,
        }
        size = batch_size(events_per_cell(cells), max(repeats.get(interval.method, 0), len(kinds)))
    work = partial(_infer_batch, cells, model, np.array(kinds), interval, out)
    in_batches(work, cells.size, size, threaded=threaded)
    return {name: cells.restore(array) for name, array in out.items()}


def _infer_batch(
    cells: Cells,
    model: Model,
    kinds: np.ndarray,
    interval: Interval,
    whole: dict[str, np.ndarray],
    rows: slice,
) -> None:
    out, targets = {name: a[rows] for name, a in whole.items()}, _targets(cells, model, kinds, rows)
    covariance = cells.take("covariance", rows)
    if model.is_minimum:
        covariance = read_only(covariance * np.outer(model.signs, model.signs))
    at = cells.stack([f"at_{name}" for name in model.covariates], rows)
    estimates = estimates_of(cells, model, rows)
    delta_cells(model.workspace(), estimates, at, covariance, targets, out["value"], out["error"])
    if interval.method:
        LIMITS[interval.method](Batch(cells, rows, model, interval, targets, out))
    answers = [out[name] for name in ("value", "lower", "upper", "predictive") if name in out]
    for answer in answers if model.floor is not None else ():
        _hold_at_floor(answer, model, targets)
    if model.is_minimum:
        flips, lower, upper = _flips(model, targets), out["lower"], out["upper"]
        lower[flips], upper[flips] = upper[flips], lower[flips]
        for answer in answers:
            answer[flips] *= -1


def _hold_at_floor(answer: np.ndarray, model: Model, targets: Targets) -> None:
    """No level lies beyond the floor, and no value beyond it is ever seen. mu is left as it is."""
    (lowest, highest), arguments = model.observable, targets.arguments
    is_level = (targets.kinds == LEVEL) & (arguments != 0)
    answer[is_level] = answer[is_level].clip(lowest, highest)
    is_answered = ~np.isnan(answer)
    for kind, below, above in ((GUMBEL_VARIATE, -np.inf, np.inf), (LOG_RATIO, 0.0, np.nan)):
        answer[(targets.kinds == kind) & is_answered & (arguments < lowest)] = below
        answer[(targets.kinds == kind) & is_answered & (arguments > highest)] = above


def _flips(model: Model, targets: Targets) -> np.ndarray:
    """Where a target of the negated series must be negated back, on (cell, target)."""
    is_parameter = targets.kinds == PARAMETER
    is_location = np.isin(targets.arguments, np.flatnonzero(model.signs < 0))
    return np.isin(targets.kinds, (LEVEL, CHANGE)) | (is_parameter & is_location)


def _targets(cells: Cells, model: Model, kinds: np.ndarray, batch: slice) -> Targets:
    signs = np.where(kinds >= GUMBEL_VARIATE, model.sign, 1.0)
    return Targets(
        read_only(kinds, np.int64),
        read_only(cells.take("arguments", batch) * signs),
        cells.stack([f"target_{name}" for name in model.covariates], batch),
        cells.stack([f"reference_{name}" for name in model.covariates], batch),
    )


# MERGED: Ask a fit for targets: functions of its parameters, each with an interval.


CovariateFields = Mapping[str, xr.DataArray]


def climate(
    fit: xr.Dataset, given: object, option: str = "at", default: CovariateFields | None = None
) -> CovariateFields:
    """A value for every covariate. Those not given are the default's, or else the fit's own."""
    series = {name: fit.variables[f"covariate_{name}"] for name in model_of(fit).covariates}
    climate_values(given, list(series), option)
    rest = default or {name: xr.DataArray(fit.variables[f"at_{name}"]) for name in series}
    fields = {name: climate_field(name, series, given, option, fit) for name in series}
    return {name: rest[name] if field is None else field for name, field in fields.items()}


def ask(
    fit: xr.Dataset,
    kinds: Iterable[int],
    arguments: xr.Variable,
    interval: Interval,
    at: CovariateFields | None = None,
    reference: CovariateFields | None = None,
) -> dict[str, xr.Variable]:
    """What `intervals.infer` gives, with the targets of kernels/targets.py on "target"."""
    at = at or climate(fit, None)
    inputs = fitted_variables(fit, with_blocks=interval.needs_blocks) | {"arguments": arguments}
    inputs |= {f"target_{name}": values.variable for name, values in at.items()}
    inputs |= {f"reference_{name}": values.variable for name, values in (reference or at).items()}
    work = partial(infer, model=model_of(fit), kinds=tuple(kinds), interval=interval)
    inputs |= {"status": fit.variables["status"]} if interval.method == "posterior" else {}
    return apply_to_cells(work, inputs, outputs_of(interval))


def with_limits(
    name: str, answer: Mapping[str, xr.Variable], interval: Interval
) -> dict[str, xr.Variable]:
    """The limits of an answer, and the count of failed refits, as far as the interval has them."""
    limits = {f"{name}_{end}": answer[end] for end in ("lower", "upper") if interval.method}
    return limits | (
        {"n_bootstrap_failed": answer["n_failed"]} if interval.method == "bootstrap" else {}
    )


def as_result(
    fit: xr.Dataset,
    variables: Mapping[str, xr.Variable],
    options: Mapping[str, object] | Interval,
    climates: Iterable[CovariateFields] = (),
    fields: Iterable[xr.DataArray] = (),
) -> xr.Dataset:
    """A Dataset on the fit's cells. With covariates, `cautions` marks extrapolation."""
    climates = [values for values in climates if values]
    if climates and "cautions" not in variables:
        variables = {**variables, "cautions": answer_cautions(fit, climates)}
    cell_dims = set(fit["status"].dims)
    kept = {
        n: c for n, c in fit.coords.items() if set(c.dims) <= cell_dims and n != "return_period"
    }
    extras = [name for name in fit.variables if name in bounds_and_mappings(fit)]
    result = (
        fit[extras]
        .drop_vars(set(fit[extras].coords) - {*kept, *extras})
        .assign_coords(fit["status"].coords)
    )
    result = result.drop_vars("return_period", errors="ignore").assign(described(variables, fit))
    for field in [*fields, *(values for each in climates for values in each.values())]:
        new = {
            n: c.variable for n, c in field.coords.items() if c.dims and not set(c.dims) & cell_dims
        }
        result = result.assign_coords(new)
    if isinstance(options, Interval):
        options = options.attributes
    result.attrs = global_attributes(options)
    return result
