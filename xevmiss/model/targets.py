"""Targets: the functions of the parameters that are given intervals, with their derivatives.

| kind           | argument         | value                                                   |
|----------------|------------------|---------------------------------------------------------|
| PARAMETER      | its index        | xi or a slope                                           |
| SIGMA          |                  | sigma                                                   |
| LEVEL          | a Gumbel variate | the return level, which is mu if the variate is 0       |
| GUMBEL_VARIATE | a data value     | its Gumbel variate, which gives its return period       |
| SUPPORT        | a data value     | 1 + xi z, which is positive where the value is possible |
| LOG_RATIO      | a data value     | the log of its yearly chance over that in the reference |
| CHANGE         | a data value     | the value, less the one that is as rare in the reference|

`cell.search` says which target is wanted. A *climate* is a value for each covariate. Column 0 of
`cell.search.climates` is the climate in which the target is taken, and column 1 is the reference.
A LEVEL, a GUMBEL_VARIATE or a SUPPORT may instead be taken over a service life (service_life.py).
"""

import math

import numpy as np

from xevmiss.core.elementary import exp
from xevmiss.core.jit import compiled, inlined, integer
from xevmiss.model.gev import (
    ZERO_JET,
    Jet,
    JetInZ,
    add_scaled,
    compose,
    jet_in_parameters,
    quantile,
    rescale_jet,
    variate,
    variate_derivatives,
)
from xevmiss.model.likelihood import add_tile, set_from_jet, set_tile_parameters, store_jet
from xevmiss.model.service_life import choose_severest_year, evaluate_over_life
from xevmiss.model.workspace import (
    CHANGE,
    LEVEL,
    LOG_RATIO,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    PARAMETER,
    SIGMA,
    SUPPORT,
    XI,
    Cell,
    clear_point,
    has_covariates,
    has_life,
    n_parameters,
)


@compiled
def evaluate_target(cell: Cell, theta: np.ndarray) -> float:
    """Set `cell.target` at theta, and return its value."""
    target, xi = cell.target, theta[XI]
    if cell.search.kind == PARAMETER:
        j = int(cell.search.argument)
        clear_point(target, n_parameters(cell))
        target.value = theta[j]
        target.gradient[j] = 1.0
        return target.value
    if not has_covariates(cell) or n_parameters(cell) == N_GEV_PARAMETERS:
        set_from_jet(target, _target_jet(cell, theta[MU], theta[LOG_SIGMA], xi))
        return target.value
    if has_life(cell):
        if cell.search.kind != SUPPORT:
            return evaluate_over_life(cell, theta)
        choose_severest_year(cell, theta)
    clear_point(target, n_parameters(cell))
    set_climate_parameters(cell, theta)
    if cell.search.kind == CHANGE:
        _store_change(cell)
    else:
        store_jet(cell, 0, _target_jet(cell, cell.tile.mu[0], cell.tile.log_sigma[0], xi))
        store_jet(cell, 1, ZERO_JET)
    if cell.search.kind == LOG_RATIO:
        reference = _target_jet(cell, cell.tile.mu[1], cell.tile.log_sigma[1], xi)
        store_jet(cell, 1, add_scaled(ZERO_JET, -1.0, reference))
    add_tile(cell, integer(2), target, integer(1))
    return target.value


@inlined
def set_climate_parameters(cell: Cell, theta: np.ndarray) -> None:
    """Set mu and log sigma in the two climates, as the first two terms of the tile."""
    set_tile_parameters(cell, theta, cell.search.climates[:], integer(0), integer(0), integer(2))


@compiled
def _target_jet(cell: Cell, mu: float, log_sigma: float, xi: float) -> Jet:
    """The target and its derivatives in one climate's mu, log sigma and xi."""
    sigma = exp(log_sigma)
    if cell.search.kind == SIGMA:
        return sigma, 0.0, sigma, 0.0, 0.0, 0.0, 0.0, sigma, 0.0, 0.0
    if cell.search.kind == LEVEL:
        z, z_x, z_xx = quantile(cell.search.argument, xi)
        rise, rise_x = sigma * z, sigma * z_x
        return mu + rise, 1.0, rise, rise_x, 0.0, 0.0, 0.0, rise, rise_x, sigma * z_xx
    z = (cell.search.argument - mu) / sigma
    if cell.search.kind == SUPPORT:
        standard = 1.0 + xi * z, xi, z, 0.0, 1.0, 0.0
    elif xi * z <= -1.0:
        standard = math.copysign(math.inf, z), 0.0, 0.0, 0.0, 0.0, 0.0
    else:
        standard = variate_derivatives(variate(z, xi), z, xi)
    if cell.search.kind == LOG_RATIO:
        standard = _log_yearly_chance(standard, cell.model.blocks_per_year)
    return rescale_jet(jet_in_parameters(standard, z), 1.0 / sigma)


@inlined
def _log_yearly_chance(inner: JetInZ, blocks_per_year: float) -> JetInZ:
    """log(1 - G^k) with k blocks a year, from the Gumbel variate and its derivatives."""
    log_intensity = math.log(blocks_per_year) - inner[0]
    if log_intensity < -30.0:
        return compose(log_intensity, -1.0, 0.0, inner)
    intensity = exp(min(log_intensity, 6.0))
    share = intensity / math.expm1(intensity)
    curvature = share * (1.0 - intensity - share)
    return compose(math.log(-math.expm1(-intensity)), -share, curvature, inner)


@inlined
def _store_change(cell: Cell) -> None:
    """Store the jets of value - (mu + sigma z), one for each climate.

    z is the standard value in the first climate, and mu and sigma are those of the reference.
    """
    over_sigma, sigma = exp(-cell.tile.log_sigma[0]), exp(cell.tile.log_sigma[1])
    z = (cell.search.argument - cell.tile.mu[0]) * over_sigma
    store_jet(
        cell, 0, rescale_jet(jet_in_parameters((0.0, -sigma, 0.0, 0.0, 0.0, 0.0), z), over_sigma)
    )
    rise = sigma * z
    change = cell.search.argument - cell.tile.mu[1] - rise
    store_jet(cell, 1, (change, -1.0, -rise, 0.0, 0.0, 0.0, 0.0, -rise, 0.0, 0.0))
    # The product sigma z also has second derivatives that involve both climates at once.
    for j in range(n_parameters(cell)):
        z_j = -cell.tile.d_mu[j, 0] * over_sigma - z * cell.tile.d_log_sigma[j, 0]
        for k in range(n_parameters(cell)):
            cross = z_j * sigma * cell.tile.d_log_sigma[k, 1]
            cell.target.hessian[j, k] -= cross
            cell.target.hessian[k, j] -= cross
