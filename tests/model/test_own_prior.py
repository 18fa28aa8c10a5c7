"""A cell's own normal prior, and the blocks' scores from which one is learnt."""

import general_oracle as plain
import numpy as np
import oracles
import pytest
from samples import gappy_maxima, table_of

from xevmiss.core.parallel import apply_to_cells
from xevmiss.model.fit import block_scores
from xevmiss.model.specification import fitted_variables, model_of
from xevmiss.pipeline import refit

MAXIMA, EXPOSURE = gappy_maxima(8)
AGO = np.arange(-49, 1)
ROOT = np.array([[0.0, 0.0, 9.0, 0.0], [-0.8, 8.0, 1.0, 0.0], [0.0, 0.0, 0.0, 50.0]])


def each_block(sign, trend, mu, log_sigma, xi, slope=0.0):
    factor = np.exp(slope * AGO) if trend == "proportional" else 1.0
    mu = mu * factor if trend == "proportional" else mu + slope * AGO
    parts = np.broadcast_arrays(MAXIMA, sign * mu, np.exp(log_sigma) * factor, xi, EXPOSURE)
    return np.array([oracles.scipy_log_likelihood(*block) for block in zip(*parts, strict=True)])


def fitted(sign, trend):
    table = table_of(sign * MAXIMA, EXPOSURE, extreme="max" if sign > 0 else "min")
    return table.evmiss.fit(**{"covariates": "year", "trend": trend} if trend else {})


@pytest.mark.parametrize(("sign", "trend"), [(1, None), (-1, None), (-1, "location")])
def test_the_fit_maximises_the_penalised_likelihood(sign, trend):
    fit = fitted(sign, trend)
    names = fit.parameter.values.tolist()
    mean, root = np.array([sign * 10, 0.6, 0.2, 0.01])[: len(names)], ROOT[:, : len(names)]
    prior = {
        "prior_mean": ("parameter", mean),
        "prior_precision": (("parameter", "other_parameter"), root.T @ root),
    }
    fit = refit(fit.assign(prior))

    def objective(mu, sigma, *rest):
        point = np.array([mu, np.log(sigma), *rest])
        return each_block(sign, trend, *point).sum() - 0.5 * np.sum((root @ (point - mean)) ** 2)

    plain.assert_is_maximum(fit, objective, names)
    limits = fit.evmiss.confint(interval="bootstrap")
    assert (limits.xi_upper - limits.xi_lower) / fit.xi_se == pytest.approx(3.92, rel=0.2)


@pytest.mark.parametrize(("sign", "trend"), [(1, None), (-1, "location"), (1, "proportional")])
def test_scores_are_the_blocks_own_gradients(sign, trend):
    fit = fitted(sign, trend)
    point = np.array([float(fit[name]) for name in fit.parameter.values])
    point[1] = np.log(point[1])
    found = apply_to_cells(
        lambda cells, threaded: (
            block_scores(cells, model_of(fit), threaded=threaded) | {"mu": cells.blank()[0]}
        ),
        fitted_variables(fit, with_blocks=True),
        {"score": (float, ("parameter", "block")), "mu": (float, ())},
    )
    shifts = 1e-6 * np.eye(len(point))
    numeric = [
        (each_block(sign, trend, *point + s) - each_block(sign, trend, *point - s)) / 2e-6
        for s in shifts
    ]
    np.testing.assert_allclose(found["score"], numeric, rtol=1e-5, atol=1e-5)
