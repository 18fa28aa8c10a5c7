"""Targets, and how a kernel takes up a cell that has already been fitted.

A target is a function of the parameters that can be given an interval, such as a return level.
`model/targets.py` lists their kinds. Every kind of interval starts from what is here.

The estimate of a target g is its value at the fitted parameters. Its standard error is that of the
delta method, sqrt(g' V g'), where g' is its gradient and V the covariance of the parameters.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core import flags
from xevmiss.core.jit import compiled, entry_point, inlined, integer
from xevmiss.model.optimise import bilinear, maximise_from_current
from xevmiss.model.sample import (
    Samples,
    load_cell,
    restore_parameters,
    set_climate,
    set_life,
    set_target,
)
from xevmiss.model.targets import evaluate_target
from xevmiss.model.workspace import (
    LEVEL,
    LOG_SIGMA,
    PARAMETER,
    SIGMA,
    Cell,
    Workspace,
    n_covariates,
    n_parameters,
)


class Targets(NamedTuple):
    """What is asked of each cell."""

    kinds: np.ndarray  # on (target,)
    arguments: np.ndarray  # on (cell, target)
    at: np.ndarray  # on (cell, covariate): the climate in which the targets are wanted
    reference: np.ndarray  # on (cell, covariate): the climate that it is compared with
    life: np.ndarray  # on (cell, covariate, year): a service life, which may have no years


def parameter_targets(names: list[str]) -> tuple[list[int], xr.Variable]:
    """The kinds and arguments of the targets that are the parameters themselves.

    mu is asked for as the level whose Gumbel variate is 0, so that it follows the covariates.
    """
    kinds = [LEVEL, SIGMA] + [PARAMETER] * (len(names) - 2)
    return kinds, xr.Variable("target", np.arange(float(len(names))))


@entry_point
def delta_cells(
    work: Workspace,
    estimates: np.ndarray,
    at: np.ndarray,
    covariance: np.ndarray,
    targets: Targets,
    value: np.ndarray,
    error: np.ndarray,
) -> None:
    """Each target's estimate and delta-method standard error. This needs no blocks."""
    cell = work.cells[0]
    # With no blocks there is nothing to standardise, so the work is in the data's own units.
    cell.sample.centre, cell.sample.spread = 0.0, 1.0
    for index in range(len(value)):
        sigma = estimates[index, LOG_SIGMA]
        if math.isnan(sigma):
            continue
        for c in range(n_covariates(cell)):
            cell.sample.covariate_centre[c] = at[index, c]
            cell.sample.covariate_spread[c] = 1.0
        restore_parameters(cell, at[index], estimates[index])
        set_climates(cell, targets, index)
        for t in range(len(targets.kinds)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            value[index, t] = evaluate_target(cell, cell.current.theta)
            gradient = cell.target.gradient
            gradient[LOG_SIGMA] /= sigma  # The saved covariance is of sigma, not of log sigma.
            if math.isfinite(value[index, t]):
                variance = bilinear(gradient, covariance[index], gradient, n_parameters(cell))
                error[index, t] = math.sqrt(max(variance, 0.0))


@compiled
def resume(
    cell: Cell, terms: np.ndarray, samples: Samples, estimates: np.ndarray, index: int
) -> bool:
    """Load a fitted cell, and maximise again from its estimates to set `cell.optimum`."""
    cell.optimum.value = -math.inf
    return reload(cell, terms, samples, estimates, index) and maximise_from_current(cell, terms)


@inlined
def reload(
    cell: Cell, terms: np.ndarray, samples: Samples, estimates: np.ndarray, index: int
) -> bool:
    """Load a cell's blocks, with its estimates as the current point. False if it has no fit."""
    if math.isnan(estimates[index, LOG_SIGMA]):
        return False
    if load_cell(cell, terms, samples, index, integer(0)) != flags.OK:
        return False
    restore_parameters(cell, samples.at[index], estimates[index])
    return True


@inlined
def set_climates(cell: Cell, targets: Targets, index: int) -> None:
    set_climate(cell, 0, targets.at[index])
    set_climate(cell, 1, targets.reference[index])
    set_life(cell, targets.life[index])


@inlined
def is_answerable(cell: Cell) -> bool:
    """False if the target's argument or a covariate is missing, as at a hole in a field."""
    total = cell.search.argument
    for c in range(n_covariates(cell)):
        total += cell.search.climates[c, 0] + cell.search.climates[c, 1]
    return math.isfinite(total)
