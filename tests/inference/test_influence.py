import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import fitted, gev_table, network_table, scipy_gev
from scipy import integrate, stats

import xevmiss
from xevmiss.inference.influence import NEAR_GUMBEL, expected_information, score


def scipy_score(value, theta, log_density, step=1e-6):
    shifts = step * np.eye(len(theta))
    return np.array(
        [
            (log_density(value, theta + h) - log_density(value, theta - h)) / (2 * step)
            for h in shifts
        ]
    )


def gev_log_density(value, theta):
    return stats.genextreme.logpdf(value, -theta[2], theta[0], theta[1])


@pytest.mark.parametrize("xi", [-0.45, -0.1, 0.0, 1e-7, 0.3, 1.2])
def test_score_against_differences_of_scipy(xi):
    variates = np.linspace(-1.5, 5, 9)
    values = stats.genextreme.ppf(np.exp(-np.exp(-variates)), -xi, 3, 2)
    wanted = scipy_score(values, np.array([3, 2, xi]), gev_log_density)
    assert_allclose(score(variates, 2.0, xi), wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "xi", [-0.45, -0.2, -NEAR_GUMBEL, -0.004, 0.0, 1e-9, 0.0149, 0.0151, 0.1, 0.5, 1.5]
)
def test_expected_information_against_numerical_integration(xi):
    def integrand(variate):
        gradient = score(np.array(variate), 1.0, xi)
        return np.outer(gradient, gradient) * stats.gumbel_r.pdf(variate)

    wanted = integrate.quad_vec(integrand, -5, 400, points=[0, 5, 30], epsrel=1e-11)[0]
    assert_allclose(expected_information(xi), wanted, rtol=1e-7, atol=1e-7)


def numerical_influence(fit, quantiles, prior_information=0.0):
    """From scipy's density alone: quadrature for the information, and differences for the rest."""
    names, sign = list(fit["parameter"].values), -1 if fit.attrs["extreme"] == "min" else 1
    theta = np.array([float(fit[name]) for name in names])

    def gev(theta, x):
        p = dict(zip(names, theta, strict=True))
        growth = np.exp(p.get("relative_slope_year", 0) * x)
        mu = (p["mu"] + p.get("mu_slope_year", 0) * x) * growth
        sigma = p["sigma"] * np.exp(p.get("log_sigma_slope_year", 0) * x) * growth
        return stats.genextreme(-p["xi"], sign * mu, sigma)

    def scores(z, x):
        values = gev(theta, x).ppf(stats.norm.cdf(z))
        return scipy_score(values, theta, lambda v, t: gev(t, x).logpdf(v), 1e-7)

    z, weight = np.linspace(-7, 7, 281), fit["weight"].values
    offsets = (fit["year"] - fit.get("at_year", 0)).values[:, None]
    each = scores(z, offsets)
    total = np.einsum("ibz,jbz,z,b->ij", each, each, stats.norm.pdf(z) * 0.05, weight)
    total[2, 2] += prior_information
    curves = np.linalg.solve(total / weight.sum(), scores(quantiles, 0.0))
    chance = (1 - 1 / 50) ** (1 / fit.attrs["blocks_per_year"])
    gradient = scipy_score(None, theta, lambda _, t: sign * gev(t, 0.0).ppf(chance))
    return dict(zip(names, curves, strict=True)) | {"return_level": gradient @ curves}


@pytest.mark.parametrize(
    ("blocks", "options"),
    [
        ({}, {}),
        ({"extreme": "min", "per_year": 12}, {}),
        ({}, {"shape_prior": (0.0, 0.05), "method": "weight1"}),
        ({}, {"shape_prior": "geophysical"}),
        ({"drift": 0.1}, {"covariates": "year", "method": "weight1"}),
        ({"drift": 0.1, "extreme": "min"}, {"covariates": "year", "trend": "location_scale"}),
        ({"drift": 0.1}, {"covariates": "year", "trend": "proportional", "at": 1970}),
    ],
)
def test_curves_against_a_numerical_version(blocks, options):
    fit = fitted(gev_table(**blocks), **options)
    prior = {
        None: np.zeros_like,
        "geophysical": lambda xi: stats.beta.logpdf(0.5 - xi, 6, 9),
        (0.0, 0.05): stats.norm(0, 0.05).logpdf,
    }[options.get("shape_prior")]
    curvature = np.diff(prior(float(fit["xi"]) + np.array([-1e-4, 0, 1e-4])), 2)[0] / 1e-8
    quantiles = np.array([-3.0, -1.0, 0.0, 0.5, 3.0])
    curves = fit.evmiss.influence(return_periods=50).sel(normal_quantile=quantiles).squeeze()
    for name, wanted in numerical_influence(fit, quantiles, -curvature).items():
        assert_allclose(curves[name], wanted, rtol=1e-4, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("extreme", ["max", "min"])
def test_one_more_block_moves_a_long_record_by_its_influence(extreme):
    n, sign = 20_000, 1 if extreme == "max" else -1
    values = sign * stats.genextreme.ppf((np.arange(n) + 0.5) / n, -0.1, 20, 2)
    before = xevmiss.from_blocks(values, extreme=extreme).evmiss.fit(interval=None)
    extra = sign * scipy_gev(before).ppf(stats.norm.cdf(2.5))
    after = xevmiss.from_blocks(np.append(values, extra), extreme=extreme).evmiss.fit(interval=None)
    curves = before.evmiss.influence().sel(normal_quantile=2.5)
    for name in ("mu", "sigma", "xi", "return_level"):
        assert_allclose(curves[name], (n + 1) * (after[name] - before[name]), rtol=0.02, atol=0.01)


def test_a_change_of_units_only_rescales():
    blocks = gev_table()
    tiny = blocks.assign(
        block_extreme=blocks["block_extreme"].copy(data=blocks["block_extreme"] * 1e-12)
    )
    found, wanted = fitted(tiny).evmiss.influence(), fitted(blocks).evmiss.influence()
    assert_allclose(found["sigma"] * 1e12, wanted["sigma"], rtol=1e-5, atol=1e-6)
    assert_allclose(found["xi"], wanted["xi"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("extreme", ["max", "min"])
def test_blocks_on_the_normal_scale(extreme):
    fit = fitted(gev_table(extreme=extreme))
    curves = fit.evmiss.influence()
    complete = scipy_gev(fit).cdf(fit["block_extreme"] * (1 if extreme == "max" else -1))
    assert_allclose(curves["observed_quantile"], stats.norm.ppf(complete))
    assert_allclose(
        curves["adjusted_quantile"],
        stats.norm.ppf(complete ** fit["exposure"].where(fit["weight"] > 0)),
    )


@pytest.mark.parametrize("xi", [-0.5, -0.7])
def test_no_expected_information_is_said(xi):
    fit = fitted(network_table())
    fit["xi"] = fit["xi"].where(fit["station"] != "Amos", xi)
    with pytest.warns(xevmiss.EvmissWarning, match="does not exist"):
        curves = fit.evmiss.influence(station=["Amos", "Caen"])
    assert "xi <= -0.5" in curves.attrs["comment"]
    for name in ("mu", "sigma", "xi", "return_level"):
        assert curves[name].sel(station="Amos").isnull().all()
        assert curves[name].sel(station="Caen").notnull().all()


def test_plymouth_as_the_supplement_says(data, monkeypatch):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(data))
    curves = xevmiss.tutorial.open_dataset("plymouth_ozone").evmiss.fit().evmiss.influence()
    quantiles = curves["observed_quantile"].swap_dims(block="year").sel(year=[2001, 2006])
    assert_allclose(quantiles, -4, atol=0.5)
    there = curves[["mu", "sigma", "xi"]].interp(normal_quantile=xr.DataArray(quantiles.values))
    assert (there["xi"] < 0).all()
    assert (there["sigma"] > abs(there["mu"])).all()
    assert curves["mu"].sel(normal_quantile=-4) > 0
