"""The numbers in the paper and in Coles (2001)."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import quietly

import xevmiss


@pytest.fixture(scope="module")
def records(data):
    brest = pd.read_csv(data / "case_studies/brest_surge_maxima.csv", index_col="year")
    return {
        "brest": xevmiss.from_blocks(brest.maximum, brest.n_observed, brest.n_possible),
        "plymouth": xevmiss.read_table(data / "case_studies/OzonePlymouth.csv"),
    }


@pytest.mark.parametrize("column", range(8))
def test_tables_3_and_4(records, reference, column):
    row = pd.read_csv(reference / "case_studies.csv").iloc[column]
    max_missing = None if np.isnan(row.max_missing) else row.max_missing
    fit = quietly(records[row.data].evmiss.fit, method=row.method, max_missing=max_missing)
    assert fit.n_blocks == row.n_blocks
    assert fit.xi.item() == pytest.approx(row.xi, abs=1e-3)
    for name in ("mu", "sigma", "mu_se", "sigma_se", "xi_se", "log_likelihood"):
        assert fit[name].item() == pytest.approx(row[name], rel=2e-3)
    for period in (25, 50, 100):
        levels = fit.sel(return_period=period)
        for theirs, ours in {"level": "", "lower": "_lower", "upper": "_upper"}.items():
            expected = row[f"{theirs}_{period}"]
            assert levels[f"return_level{ours}"].item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("index", range(14))
def test_hard_cases(reference, index):
    case = json.loads((reference / "hard_samples.json").read_text())[index]
    table = xevmiss.from_blocks(case["maxima"], case.get("n_observed"), case.get("n_possible"))
    fit = quietly(table.evmiss.fit)
    assert fit.status.flag_meanings.split()[fit.status.item()] == case["status"]
    if case["status"] != "ok":
        assert fit[["mu", "sigma", "xi", "return_level_upper"]].to_array().isnull().all()
        return
    assert fit.mu.item() == pytest.approx(case["mu"], abs=1e-3 * case["sigma"])
    assert fit.sigma.item() == pytest.approx(case["sigma"], rel=1e-4, abs=0)
    assert fit.xi.item() == pytest.approx(case["xi"], abs=1e-4)


def test_coles_fremantle(data):
    record = pd.read_csv(data / "case_studies/fremantle.csv", index_col="Year").rename_axis("year")
    table = xevmiss.from_blocks(record.SeaLevel)
    fit = table.evmiss.fit(covariates="year")
    found = [fit[name].item() for name in ("mu_slope_year", "sigma", "xi")]
    assert found == pytest.approx([0.002032, 0.1243, -0.1253], rel=5e-4)
    both = table.evmiss.fit(covariates=["year", {"soi": record.SOI.to_xarray()}])
    assert both.mu_slope_soi.item() == pytest.approx(0.0545, abs=5e-5)
    scale = table.evmiss.fit(covariates="year", trend="location_scale")
    heights = [each.log_likelihood.item() for each in (fit, both, scale)]
    assert heights == pytest.approx([49.913, 53.899, 50.752], abs=5e-4)


@pytest.mark.parametrize(
    ("method", "sigma", "xi", "is_suspect"),
    [
        ("adjust", 2.59, -0.39, True),
        ("events", 1.57, -0.11, False),
        ("discard", 1.46, -0.06, False),
    ],
)
def test_amos(data, method, sigma, xi, is_suspect):
    with xr.open_dataset(data / "stations/ahccd_1950-2013.nc") as stations:
        fit = quietly(stations.tasmax.sel(location="Amos").evmiss.fit, method=method)
    assert [fit.sigma.item(), fit.xi.item()] == pytest.approx([sigma, xi], abs=0.006)
    assert bool(fit.cautions & 4) == is_suspect
