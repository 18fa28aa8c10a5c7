"""The posterior's weights in single precision, against those of the one likelihood."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gappy_maxima, table_of

import xevmiss
from xevmiss.inference import posterior

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
X, R = gappy_maxima(0, (6, 40), xi=np.linspace(-0.6, 0.7, 6)[:, None])
YEARS = {"year": 1951 + np.arange(40)}
TWO = {
    name: xr.DataArray(np.random.default_rng(k).random(40), YEARS) for k, name in enumerate("ab")
}
RAIN = xr.DataArray(
    np.random.default_rng(1).beta(1, 4, 7305), {"time": pd.date_range("2001", periods=7305)}
)
PLACED = table_of(X, R).assign_coords(lat=("cell", np.arange(6.0)), lon=("cell", np.zeros(6)))
MODELS = {
    "plain": (table_of(X, R), {}),
    "weighted": (table_of(X, R), {"method": "weight1"}),
    "Gumbel": (table_of(X[2], R[2]), {"shape": 0}),
    "geophysical": (table_of(X, R), {"shape_prior": "geophysical"}),
    "a threshold": (RAIN, {"threshold": 0.65}),
    "a threshold and a trend": (RAIN, {"threshold": 0.65, "covariates": "year"}),
    "a bound beyond the end": (
        xevmiss.from_blocks(np.append(X[0], np.nan), upper=np.append(X[0] * np.nan, 14.0)),
        {},
    ),
    "location": (table_of(X, R), {"covariates": TWO}),
    "location_scale": (table_of(X[2], R[2]), {"covariates": TWO, "trend": "location_scale"}),
    "far from zero": (table_of(X + 1e5, R), {"covariates": TWO, "trend": "proportional"}),
    "pooled": (PLACED, {"covariates": "year", "pool": "neighbours"}),
}
TOO_FINE = {
    "a steep trend": (table_of(X[2] + 1e5 * np.arange(40), R[2]), {"covariates": "year"}),
    "a fill value": (table_of(np.append(X[5], 1e6)), {}),
    "many blocks": (table_of(gappy_maxima(1, (2500,))[0]), {}),
}


def misplaced_weights(monkeypatch, data, options):
    """For each cell, how much weight its first round puts elsewhere than exact weights do."""
    kernel, misplaced = posterior.posterior_cells, []

    def compare(work, samples, targets, chosen, points, spreads, tolerances, _, out, moments):
        for cell in chosen:
            weights = []
            for n_kept in (len(targets.kinds), 0):  # To keep values for draws is to be exact.
                buffers = posterior._allocate(points, n_kept)
                arguments = points, spreads, tolerances, buffers, out, moments
                kernel(work, samples, targets, np.array([cell]), *arguments)
                weights.append(buffers.nodes.weight)
            assert weights[0].sum() == pytest.approx(1)
            misplaced.append(abs(weights[0] - weights[1]).sum())

    monkeypatch.setattr(posterior, "posterior_cells", compare)
    data.evmiss.fit(interval="posterior", return_periods=100, **options)
    return np.array(misplaced)


@pytest.mark.parametrize("name", MODELS)
def test_single_precision_gives_the_same_weights(monkeypatch, name):
    assert 0 < misplaced_weights(monkeypatch, *MODELS[name]).max() < 3e-5


@pytest.mark.parametrize("name", TOO_FINE)
def test_a_cell_that_needs_more_digits_gets_them(monkeypatch, name):
    assert misplaced_weights(monkeypatch, *TOO_FINE[name]).max() == 0
