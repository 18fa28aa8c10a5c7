"""The vectorisable exp and log, against extended precision."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from xevmiss.core import elementary

RNG = np.random.default_rng(0)
TINY = 10 ** RNG.uniform(-300, 0, 100_000)
RANGES = {
    "exp": np.concatenate([RNG.uniform(-708, 709, 300_000), RNG.uniform(-2, 2, 300_000), TINY]),
    "log": np.concatenate([10 ** RNG.uniform(-307, 308, 300_000), RNG.uniform(0.5, 2, 300_000)]),
    "log1p": np.concatenate([RNG.uniform(-1, 2, 300_000), TINY, -TINY, 1 / TINY, TINY**0.05 - 1]),
}


def over_array(function, x):
    @numba.njit(error_model="numpy")
    def loop(x, out):
        for i in range(len(x)):
            out[i] = function(x[i])
        return out

    return loop(x, np.empty_like(x))


@pytest.mark.parametrize("name", RANGES)
def test_is_within_three_ulp(name):
    x = RANGES[name]
    exact = getattr(np, name)(x.astype(np.longdouble))
    error = np.abs(over_array(getattr(elementary, name), x) - exact)
    assert np.max(error / np.spacing(np.abs(exact).astype(float))) <= 3


def test_exp_saturates_and_keeps_nan():
    low, high, nan = over_array(elementary.exp, np.array([-np.inf, 1e300, np.nan]))
    assert 0 < low < 1e-307
    assert 1e307 < high < np.inf
    assert np.isnan(nan)


@pytest.mark.slow
def test_is_as_exact_with_no_vector_extensions():
    command = [sys.executable, "-m", "pytest", __file__, "-k", "ulp", "-p", "no:cacheprovider"]
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "3 passed" in run.stdout, run.stdout


def test_single_precision_keeps_six_digits_even_near_zero():
    tiny = 10 ** RNG.uniform(-30, 0, 10_000)
    x = np.concatenate([RNG.uniform(-1, 3, 50_000), tiny, -0.99 * tiny]).astype("f4")
    for name, x_values in {"expm1": x, "log1p": np.append(x, (1 / tiny).astype("f4"))}.items():
        found = over_array(getattr(elementary, f"single_{name}"), x_values)
        np.testing.assert_allclose(found, getattr(np, name)(x_values.astype(float)), rtol=1e-6)
