"""Quantiles by partial sorting, against a plain version that sorts every node."""

import numba
import numpy as np
import pytest
from scipy.special import logit

from xevmiss.inference.weighted_quantiles import LEEWAY, WINDOW, allocate_sorting, lower_quantile

pytestmark = pytest.mark.slow


@numba.njit
def quantile(values, sign, weight, share, work):
    return lower_quantile(values, sign, weight, share, work)


def plain_quantile(values, weight, share):
    counts = (weight > 0) & ~np.isnan(values)
    order = np.argsort(values[counts], kind="stable")
    values, weight = values[counts][order], weight[counts][order] / weight[counts].sum()
    middle = np.cumsum(weight) - weight / 2
    x = logit(middle.clip(max=1 - 1e-16)) - logit(share)
    near = abs(x) < WINDOW
    if near.sum() < 10 or not np.isfinite(values[near]).all():
        return values[np.cumsum(weight) >= share][0]
    w = (1 - (x[near] / WINDOW) ** 2) * (weight / (middle * (1 - middle)))[near]
    smooth = np.polyfit(x[near], values[near], 2, w=np.sqrt(w))[-1]
    return smooth.clip(values[max((x < -LEEWAY).sum() - 1, 0)], values[x > LEEWAY][0])


@pytest.mark.parametrize("seed", range(60))
def test_it_is_the_quantile_of_all_the_nodes_in_order(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([40, 768, 8192])
    values = np.sinh(rng.normal(0, rng.choice([0.1, 1, 10]), n)) + rng.choice([0, 3])
    values = np.sort(values) if seed % 5 == 0 else values
    weight = np.exp(rng.normal(0, rng.choice([0, 1, 2.5]), n)) * (rng.random(n) > 0.1)
    for odd in (np.nan, np.inf, -np.inf):
        values[rng.random(n) < rng.choice([0, 0, 0.004, 0.3])] = odd
    work = allocate_sorting(n)
    for sign in (1.0, -1.0):
        for share in (0.00051, 0.0251, 0.251):
            found = quantile(values, sign, weight / weight.sum(), share, work)[0]
            assert found == pytest.approx(plain_quantile(sign * values, weight, share), rel=1e-7)


@pytest.mark.parametrize("n_tied", [0, 500, 1000])
def test_the_error_is_binomial_however_many_nodes_tie(n_tied):
    values = np.where(np.arange(1000) < n_tied, -np.inf, np.arange(1000.0))
    error = quantile(values, 1.0, np.full(1000, 1e-3), 0.0999, allocate_sorting(1000))[2]
    assert error == pytest.approx(100**-0.5, rel=2e-3)


def test_with_no_values_the_quantile_is_minus_infinity():
    assert quantile(np.full(50, np.nan), 1.0, np.ones(50), 0.1, allocate_sorting(50))[0] == -np.inf
