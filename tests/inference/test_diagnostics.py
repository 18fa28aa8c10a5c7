import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import fitted, gev_table, grid_table, heat_series, scipy_gev
from scipy import stats

from xevmiss.model.gev import GEV


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("xi", [-0.9, -0.3, -1e-12, 0.0, 1e-9, 0.4])
def test_gev_against_scipy(xi, sign):
    gev, scipys = GEV(sign * 3.0, 2.0, xi, sign), stats.genextreme(-xi, 3, 2)
    values, variates = np.linspace(-6.1, 20, 40), np.linspace(-2, 8, 11)
    assert_allclose(gev.density(sign * values), scipys.pdf(values), rtol=1e-9, atol=1e-300)
    assert_allclose(np.exp(-np.exp(-gev.variate(sign * values))), scipys.cdf(values), atol=1e-12)
    assert_allclose(sign * gev.level(variates), scipys.ppf(np.exp(-np.exp(-variates))), rtol=1e-9)


@pytest.mark.parametrize("extreme", ["max", "min"])
@pytest.mark.parametrize("method", ["adjust", "naive", "discard", "weight1"])
def test_numbers_follow_the_papers_definitions(method, extreme):
    fit, sign = fitted(gev_table(extreme=extreme), method=method), 1 if extreme == "max" else -1
    numbers, gev = fit.evmiss.diagnostics(confidence=0.9), scipy_gev(fit)
    is_used = fit["weight"].values > 0
    assert np.array_equal(numbers["probability"].notnull(), is_used)
    assert is_used.sum() == (47 if method == "discard" else 49)
    used, b = numbers.isel(block=is_used), is_used.sum()

    share = (used["n_observed"] / 365).values if method == "adjust" else 1
    probability = gev.cdf(sign * used["block_extreme"].values) ** share
    rank = stats.rankdata(probability)
    band = np.array([stats.beta(rank, b + 1 - rank).ppf(p) for p in (0.05, 0.95)])
    assert_allclose(used["probability"], probability)
    assert_allclose(used["adjusted_extreme"], sign * gev.ppf(probability))
    assert_allclose(used["plotting_position"], rank / (b + 1))
    assert_allclose(used["model_quantile"], sign * gev.ppf(rank / (b + 1)))
    assert_allclose([used["probability_lower"], used["probability_upper"]], band)
    assert_allclose([used["quantile_lower"], used["quantile_upper"]], sign * gev.ppf(band)[::sign])
    assert_allclose(numbers["density"], gev.pdf(sign * numbers["density_at"]))
    assert np.trapezoid(numbers["density"], numbers["density_at"]) == pytest.approx(1, abs=0.01)


def test_bands_hold_their_share_of_true_order_statistics():
    numbers = fitted(gev_table()).evmiss.diagnostics().dropna("block").sortby("plotting_position")
    draws = np.sort(np.random.default_rng(0).random((20_000, numbers.sizes["block"])))
    inside = (draws > numbers["probability_lower"].values) & (
        draws < numbers["probability_upper"].values
    )
    assert_allclose(inside.mean(axis=0), 0.95, atol=0.006)


@pytest.mark.parametrize(
    ("blocks", "options"),
    [
        ({}, {"interval": "delta"}),
        ({"extreme": "min"}, {}),
        ({"per_year": 4}, {"method": "weight1"}),
        ({"per_year": 0.5}, {"shape_prior": "geophysical"}),
    ],
)
def test_curve_is_the_return_level_with_its_profile_band(blocks, options):
    fit = fitted(gev_table(**blocks), **options)
    numbers = fit.evmiss.diagnostics()
    assert numbers["return_period"].max() >= 100 - 1e-9
    some = numbers.isel(variate=slice(20, None, 20))
    periods = some["return_period"].values
    sign, k = -1 if "extreme" in blocks else 1, blocks.get("per_year", 1)
    assert_allclose(some["return_level"], sign * scipy_gev(fit).ppf((1 - 1 / periods) ** (1 / k)))
    wanted = fit.evmiss.return_level(periods, interval="profile")
    for name in ("return_level_lower", "return_level_upper"):
        assert_allclose(some[name], wanted[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("trend", "extreme"),
    [("location", "max"), ("location_scale", "min"), ("proportional", "max")],
)
def test_each_block_is_standardised_by_its_own_distribution(trend, extreme):
    fit = fitted(gev_table(drift=0.1, extreme=extreme), covariates="year", trend=trend, at=1990)
    sign = -1 if extreme == "min" else 1

    def gev_in(year):
        slope = {n: float(fit.get(f"{n}_slope_year", 0)) for n in ("mu", "log_sigma", "relative")}
        x = year - 1990
        mu = (float(fit["mu"]) + slope["mu"] * x) * np.exp(slope["relative"] * x)
        sigma = float(fit["sigma"]) * np.exp((slope["log_sigma"] + slope["relative"]) * x)
        return scipy_gev(fit, mu=mu, sigma=sigma)

    probability = gev_in(fit["year"].values).cdf(sign * fit["block_extreme"]) ** fit["exposure"]
    probability = probability.where(fit["weight"] > 0)
    for at, year, cautions in [(None, 1990, 0), ({"year": 2050}, 2050, 32)]:
        numbers = fit.evmiss.diagnostics(at=at)
        assert_allclose(numbers["probability"], probability)
        assert_allclose(numbers["adjusted_extreme"], sign * gev_in(year).ppf(probability))
        chance = 1 - 1 / numbers["return_period"]
        assert_allclose(numbers["return_level"], sign * gev_in(year).ppf(chance))
        assert numbers["cautions"] == cautions
    with pytest.raises(ValueError, match="one value"):
        fit.evmiss.diagnostics(at={"year": [1970, 2000]})


def test_covariates_and_at_may_differ_by_cell():
    blocks = grid_table(drift=0.1)
    scale = xr.DataArray([1.0, 2.0, 3.0], {"lat": blocks["lat"]})
    warming = (blocks["year"] - 1960).swap_dims(block="year").drop_vars("block") * scale
    fit, plain = fitted(blocks, covariates={"warming": warming}), fitted(blocks, covariates="year")
    point = {"lat": [49, 49.5], "lon": [353, 354]}
    found = fit.evmiss.diagnostics(at=10 * scale, **point)
    wanted = plain.evmiss.diagnostics(at=1970, **point)
    assert_allclose(found["adjusted_extreme"], wanted["adjusted_extreme"], rtol=1e-6)


def test_events_diagnostics_use_the_exposure_and_not_the_counts():
    fit = fitted(heat_series("360_day"), method="events")
    numbers = fit.evmiss.diagnostics().swap_dims(block="year")
    winter_lost = numbers.sel(year=1990)
    assert winter_lost["n_observed"] == 350
    assert winter_lost["adjusted_extreme"] == pytest.approx(float(winter_lost["block_extreme"]))
    wanted = (scipy_gev(fit).cdf(fit["block_extreme"]) ** fit["exposure"]).where(fit["weight"] > 0)
    assert_allclose(numbers["probability"], wanted)


def test_the_band_may_be_a_bootstraps():
    fit, options = fitted(gev_table()), {"interval": "bootstrap", "n_bootstrap": 100, "seed": 3}
    last = fit.evmiss.diagnostics(**options).isel(variate=-1)
    wanted = fit.evmiss.return_level(float(last["return_period"]), **options).squeeze()
    for name in ("return_level_lower", "return_level_upper", "n_bootstrap_failed"):
        assert_allclose(last[name], wanted[name])


def test_results_carry_names_and_units():
    numbers = fitted(gev_table()).evmiss.diagnostics(interval=None)
    assert "return_level_lower" not in numbers
    assert all("long_name" in variable.attrs for variable in numbers.data_vars.values())
    units = [
        numbers[name].attrs["units"] for name in ("adjusted_extreme", "probability", "density")
    ]
    assert units == ["mm", "1", "1/(mm)"]
