"""The gap check, against a plain fit of G^(r^g)."""

import numpy as np
import oracles
import pytest
import xarray as xr
from samples import quietly, table_of
from scipy import stats

from xevmiss.model import cautions


def plain_statistic(fit):
    used = fit.where(fit.weight > 0).dropna("block", subset=["block_extreme"])
    x, r = used.block_extreme.values.astype(float), used.exposure.values

    def objective(p):
        return oracles.log_likelihood(x, *p[:3], r ** p[3])

    best = oracles.maximise(objective, [fit.mu, fit.sigma, fit.xi, 1.0])[1]
    return 2 * (best - fit.log_likelihood.item())


def test_flags_the_cells_whose_plain_statistic_is_significant():
    rng = np.random.default_rng(0)
    share = np.where(rng.random((60, 50)) < 0.5, 1, rng.integers(150, 365, (60, 50)) / 365)
    x = oracles.simulate(rng, share.shape, exposure=share ** np.linspace(0, 5, 60)[:, None])
    fit = quietly(table_of(x, share).evmiss.fit, interval=None)
    statistic = np.array([plain_statistic(fit.isel(cell=k)) for k in range(60)])
    expected = statistic > stats.chi2.ppf(0.99, 1)
    assert 10 < expected.sum() < 50
    np.testing.assert_array_equal(fit.cautions & 4 > 0, expected)


@pytest.mark.parametrize(("critical", "is_flagged"), [(23.65, True), (23.75, False)])
def test_the_statistic_at_amos_is_23_7(data, monkeypatch, critical, is_flagged):
    monkeypatch.setattr(cautions, "CRITICAL_FOR_TABLE", critical)
    with xr.open_dataset(data / "stations/ahccd_1950-2013.nc") as stations:
        table = stations.tasmax.sel(location="Amos").evmiss.blocks()
    fit = quietly(table.drop_vars("seasonal_exposure").evmiss.fit, interval=None)
    assert bool(fit.cautions & 4) == is_flagged
