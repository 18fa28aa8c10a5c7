"""The likelihood's kernel against NumPy and scipy, and its derivatives against differences."""

import numba
import numpy as np
import oracles
import pytest
from samples import gappy_maxima
from scipy import stats

from xevmiss.model import workspace
from xevmiss.model.likelihood import evaluate_likelihood, log_likelihood
from xevmiss.model.sample import Samples, load_cell
from xevmiss.model.specification import Model
from xevmiss.model.targets import evaluate_target

SHAPES = [-0.3, -0.0051, -0.0049, -1e-9, 0.0, 1e-12, 1e-4, 0.0049, 0.0051, 0.3]
TRENDS = [None, "location", "location_scale", "proportional"]
N_BLOCKS = 70  # More than one tile, and not a whole number of vectors


@numba.njit
def likelihood_at(work, samples, theta):
    cell = work.cells[0]
    load_cell(cell, work.terms, samples, 0, 3)
    cell.current.theta[: len(theta)] = theta
    return evaluate_likelihood(cell, work.terms, cell.current)


@numba.njit
def target_at(work, theta):
    evaluate_target(work.cells[0], theta)


class Problem:
    """One loaded cell. theta is in its standard units."""

    def __init__(self, trend, xi, prior=None):
        rng = np.random.default_rng(1)
        self.x, self.exposure = gappy_maxima(2, (N_BLOCKS,), xi=0.0)
        self.weight = rng.uniform(0.2, 1, N_BLOCKS)
        model = Model(trend=trend, covariates=("a", "b") if trend else (), shape_prior=prior)
        covariates = rng.normal(size=(1, len(model.covariates), N_BLOCKS))
        none, at = np.empty((1, 0)), np.zeros(covariates.shape[:2])
        x, exposure, weight = self.x[None, :, None], self.exposure[None], self.weight[None]
        self.samples = Samples(
            x, none, none, exposure, weight, covariates, at, none, np.empty((1, 0, 0))
        )
        self.covariates = covariates[0]
        self.work = model.workspace(self.samples)
        self.cell = self.work.cells[0]
        self.theta = np.append([0.1, 0.4, xi], rng.normal(0, 0.02, len(model.parameters) - 3))

    def read(self, name):
        point, n = self.cell[name], len(self.theta)
        return point["value"], point["gradient"][:n].copy(), point["hessian"][:n, :n].copy()

    def likelihood(self, theta):
        assert likelihood_at(self.work, self.samples, theta)
        return self.read("current")

    def target(self, theta):
        target_at(self.work, theta)
        return self.read("target")


def assert_derivatives(function, theta, step=1e-5):
    _, gradient, hessian = function(theta)
    for j, shift in enumerate(step * np.eye(len(theta))):
        above, below = function(theta + shift), function(theta - shift)
        for order, analytic in enumerate([gradient[j], hessian[j]]):
            numeric = (above[order] - below[order]) / (2 * step)
            np.testing.assert_allclose(analytic, numeric, rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize("xi", SHAPES)
def test_likelihood_is_scipys_with_the_papers_parameters(xi):
    problem = Problem(None, xi)
    value = problem.likelihood(problem.theta)[0]
    z = (problem.x - problem.cell["sample"]["centre"]) / problem.cell["sample"]["spread"]
    expected = oracles.scipy_log_likelihood(
        z, 0.1, np.exp(0.4), xi, problem.exposure, problem.weight
    )
    assert value + problem.weight @ np.log(problem.exposure) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("xi", SHAPES)
def test_plain_likelihood_is_scipys_with_the_papers_parameters(xi):
    problem = Problem(None, xi)
    arguments = problem.x, 10.0, 4.0, xi, problem.exposure, problem.weight
    expected = oracles.scipy_log_likelihood(*arguments)
    assert np.isfinite(expected)
    assert log_likelihood(*arguments) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("sigma", "xi"), [(1.0, -0.5), (1.0, 0.5), (-1.0, 0.0)])
def test_plain_likelihood_is_zero_outside_the_support(sigma, xi):
    assert log_likelihood(np.array([-3.0, 0.0, 3.0]), 0.0, sigma, xi, 1.0) == -np.inf


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("xi", SHAPES)
def test_kernel_is_the_plain_likelihood(trend, xi):
    problem = Problem(trend, xi)
    value = problem.likelihood(problem.theta)[0]
    centre, spread = problem.cell["sample"]["centre"], problem.cell["sample"]["spread"]
    mu, sigma = centre + spread * problem.theta[0], spread * np.exp(problem.theta[1])
    if trend:
        covariates = stats.zscore(problem.covariates, axis=1)
        change = problem.theta[3:].reshape(-1, 2) @ covariates
    if trend in ("location", "location_scale"):
        mu = mu + spread * change[0]
    if trend in ("location_scale", "proportional"):
        sigma = sigma * np.exp(change[-1])
    if trend == "proportional":
        mu = mu * np.exp(change[0])
    expected = log_likelihood(problem.x, mu, sigma, xi, problem.exposure, problem.weight)
    constant = problem.weight @ np.log(problem.exposure / spread)
    assert value + constant == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("xi", SHAPES)
def test_likelihood_derivatives(trend, xi):
    problem = Problem(trend, xi)
    assert_derivatives(problem.likelihood, problem.theta)


@pytest.mark.parametrize("prior", ["geophysical", (0.1, 0.15)])
def test_prior_derivatives(prior):
    problem = Problem(None, -0.2, prior)
    assert_derivatives(problem.likelihood, problem.theta)


@pytest.mark.parametrize("xi", [-0.2, 0.0, 0.001, 0.0051, 0.3])
@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(
    "kind", ["SIGMA", "LEVEL", "GUMBEL_VARIATE", "SUPPORT", "LOG_RATIO", "CHANGE"]
)
def test_target_derivatives(kind, trend, xi):
    problem = Problem(trend, xi)
    problem.likelihood(problem.theta)
    search = problem.cell["search"]
    search["kind"], search["argument"] = getattr(workspace, kind), 3.0
    search["climates"][:2] = [[1.2, -1.5], [0.3, 0.8]]
    assert_derivatives(problem.target, problem.theta)


def test_outside_the_support_is_refused():
    problem = Problem(None, -0.9)
    assert not likelihood_at(problem.work, problem.samples, np.array([0.0, -2.0, -0.9]))
