"""The reduction's vector loops and their tails, against numpy."""

import numpy as np
import pytest

from xevmiss.blocks.series import reduce


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_inner", [1, 3, 2100])
def test_every_length_of_segment(n_inner, dtype):
    rng = np.random.default_rng(0)
    bounds = np.cumsum([0, 1, 2, 7, 8, 9, 17, 63, 64, 65, 127, 128, 129, 365])
    values = rng.normal(size=(2, bounds[-1], n_inner)).astype(dtype)
    odd = [np.nan, np.inf, -np.inf, np.finfo(dtype).max, np.finfo(dtype).min]
    values = np.where(rng.random(values.shape) < 0.3, rng.choice(odd, values.shape), values)
    values = values.astype(dtype)
    values[0] = np.where(np.abs(values[0]) > 10, np.nan, values[0])
    observed = np.where(np.isfinite(values), values, np.nan)
    found = reduce(values, bounds)
    np.testing.assert_array_equal(found.highest, np.fmax.reduceat(observed, bounds[:-1], axis=1))
    np.testing.assert_array_equal(found.lowest, np.fmin.reduceat(observed, bounds[:-1], axis=1))
    counts = np.add.reduceat(np.isfinite(values), bounds[:-1], axis=1, dtype=int)
    np.testing.assert_array_equal(found.count, counts)
