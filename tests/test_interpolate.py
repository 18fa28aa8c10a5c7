"""`interpolate()`: a fit at places with no gauge."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import genextreme

import xevmiss
from xevmiss.core.flags import CAUTIONS, STATUSES

pytestmark = pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
SITE = {"lat": 47.3, "lon": -1.2, "elevation": 600.0}
YEARS = np.arange(1971, 2021)
WARMING = xr.DataArray(np.linspace(0, 3, 130), {"year": np.arange(1971, 2101)})


def location(lat, elevation):
    return 40 * np.exp(0.08 * (lat - 47) + elevation / 2000)


def maxima_of(n=40, seed=0, growth=0.0):
    """Annual maxima whose sigma is 0.3 mu and whose xi is 0.1, across the meridian of Greenwich."""
    rng = np.random.default_rng(seed)
    lat, lon, elevation = rng.uniform((45, -3, 0), (49, 3, 1500), (n, 3)).T
    coords = {"lat": lat, "lon": lon, "elevation": elevation, "station": np.arange(n) + 100}
    standard = genextreme(-0.1, 1, 0.3).rvs((len(YEARS), n), rng)
    values = standard * location(lat, elevation) * np.exp(growth * WARMING.values[:50, None])
    coords = {name: ("station", each) for name, each in coords.items()} | {"year": YEARS}
    return xr.DataArray(values, coords, ("year", "station"), "rain", {"units": "mm"})


def fit_of(maxima, extreme="max", **options):
    return xevmiss.from_blocks(maxima, dim="year", extreme=extreme).evmiss.fit(**options)


def quickly(fit, places=SITE, using="elevation"):
    return fit.evmiss.interpolate(places, using=using, interval=None)


def has(fit, caution):
    return (fit.cautions & CAUTIONS[caution].code).astype(bool).values.tolist()


@pytest.fixture(scope="module")
def fit():
    return fit_of(maxima_of(), pool="neighbours")


@pytest.fixture(scope="module")
def site(fit):
    return fit.evmiss.interpolate(SITE, using="elevation")


@pytest.fixture(scope="module")
def grid():
    cells = xr.Dataset(coords={"lat": np.linspace(45.5, 48.5, 5), "lon": np.linspace(-2, 2, 6)})
    heights = (700 + 100 * cells.lat - 4700 + 50 * cells.lon).rename("elevation")
    return heights.where((cells.lat > 45.6) | (cells.lon > -1))  # Two cells are sea.


def test_the_level_is_near_the_truth_and_inside_its_interval(site):
    truth = genextreme(-0.1, 1, 0.3).isf(0.01) * location(SITE["lat"], SITE["elevation"])
    level = site.sel(return_period=100)
    assert level.return_level == pytest.approx(truth, rel=0.08)
    assert level.return_level_lower < truth < level.return_level_upper
    assert level.return_level < level.predictive_level < level.return_level_upper
    assert (site.status, site.cautions, site.xevmiss_format) == (0, 0, 3)


def test_at_a_gauge_it_is_close_to_the_gauges_fit_even_if_that_is_unlike_its_neighbours():
    maxima = maxima_of() * np.random.default_rng(1).lognormal(0, 0.4, 40)
    fit = fit_of(maxima, pool="neighbours", return_periods=100, interval=None)
    found = quickly(fit, maxima)
    assert abs((found.return_level - fit.return_level) / fit.return_level_se).max() < 1
    assert 0.6 < (found.return_level_se / fit.return_level_se).median() < 1.2
    beside = quickly(fit, maxima.assign_coords(lat=maxima.lat + 0.05))
    assert (beside.return_level_se / beside.return_level > 0.25).all()


@pytest.mark.parametrize("extreme", ["max", "min"])
def test_limits_and_predictive_values_are_those_of_many_draws(extreme):
    sign = 1 if extreme == "max" else -1
    maxima = sign * maxima_of(12) * np.random.default_rng(1).lognormal(0, 0.2, 12)
    site = fit_of(maxima, extreme).evmiss.interpolate(SITE, using="elevation", return_periods=100)
    draws = site.evmiss.posterior(n_draws=200_000).squeeze("chain")
    gev = genextreme(-draws.xi.values, sign * draws.mu.values, draws.sigma.values)
    limits = np.quantile(sign * gev.isf(0.01), [0.025, 0.975])
    found = [site.return_level_lower.item(), site.return_level_upper.item()]
    np.testing.assert_allclose(found, limits, atol=0.03 * np.ptp(limits))
    predictive = site.predictive_level.item()
    assert gev.sf(sign * predictive).mean() == pytest.approx(0.01, rel=0.02)
    assert site.evmiss.return_period(predictive).predictive_period == pytest.approx(100, rel=1e-3)


def test_rivers_are_on_a_log_scale_and_stay_positive_and_in_order():
    rng = np.random.default_rng(2)
    area = 10 ** rng.uniform(0, 4, 40)
    flow = (maxima_of() * area**0.8).assign_coords(area=("station", area))
    places = pd.DataFrame({"area": [1e-3, 10, 1e3, 1e6, 0]}).assign(**SITE)
    found = fit_of(flow).evmiss.interpolate(places, ["area", "elevation"], return_periods=[2, 1000])
    assert found.using_logs == "area"
    assert found.mu[2] / found.mu[1] == pytest.approx(100**0.8, rel=0.05)
    assert (found.return_level_lower[:, :4] > 0).all()
    assert (found.return_level.diff("return_period")[0, :4] > 0).all()
    assert has(found, "unlike_stations") == [True, False, False, True, False]
    assert found.status[4] == STATUSES["bad_covariate"].code


def test_low_flows_never_go_below_zero():
    site = fit_of(4000 / maxima_of(), "min").evmiss.interpolate(SITE | {"lat": 30.0})
    levels = site.evmiss.return_level([2, 100, 1e6])
    assert (levels.return_level_lower >= 0).all()
    assert levels.return_level[0] > levels.return_level[1] > 0


def test_a_temperature_does_not_depend_on_its_zero():
    heats = ((maxima_of() / 10 + shift).assign_attrs(units="degC") for shift in (0, -50))
    warm, cold = (quickly(fit_of(heat)).return_level for heat in heats)
    np.testing.assert_allclose(warm, cold + 50, atol=0.01)


def test_the_places_may_come_in_any_form(fit, site, tmp_path):
    table = pd.DataFrame([SITE, SITE | {"lat": 46.0}], pd.Index(["dam", "weir"], name="name"))
    table.to_csv(tmp_path / "places.csv")
    renamed = {"latitude": SITE["lat"], "longitude": 360 + SITE["lon"], "elevation": 600}
    in_km = xr.Dataset(SITE | {"elevation": ((), 0.6, {"units": "km"})})
    fit = fit.assign_coords(elevation=fit.elevation.assign_attrs(units="metres"))
    forms = [table, table.iloc[0], table.to_xarray(), tmp_path / "places.csv", renamed, in_km]
    for places in forms:
        assert quickly(fit, places).mu.values.flat[0] == pytest.approx(site.mu.item(), rel=1e-9)


def test_projected_places_are_put_in_the_stations_units(fit):
    planar = {"x": 75 * fit.lon, "y": 111 * fit.lat}
    planar = {name: c.assign_attrs(units="km") for name, c in planar.items()}
    flat = fit.assign_coords(planar).drop_vars(["lat", "lon"])
    metres = xr.Dataset({"x": ((), -9e4, {"units": "m"}), "y": ((), 5.25e6, {"units": "m"})})
    found, expected = quickly(flat, metres, None), quickly(flat, {"x": -90, "y": 5250}, None)
    assert found.mu == expected.mu
    assert found.station_distance.units == "km"


def test_a_lazy_grid_stays_lazy_and_gives_the_same(fit, grid):
    whole = fit.evmiss.interpolate(grid, using="elevation", return_periods=50)
    lazy = fit.evmiss.interpolate(grid.chunk(lat=2, lon=4), using="elevation", return_periods=50)
    assert lazy.return_level.chunks
    assert quickly(fit, grid.chunk(lat=2), None).mu.chunks == ((2, 2, 1), (6,))
    assert whole.mu.dims == ("lat", "lon")
    xr.testing.assert_allclose(lazy.compute(), whole)
    np.testing.assert_array_equal(whole.status == STATUSES["no_data"].code, grid.isnull())
    np.testing.assert_array_equal(whole.predictive_level[0].isnull(), grid.isnull())


def test_bad_and_repeated_stations_do_no_harm(site):
    maxima = maxima_of().isel(station=[*range(40), 0, 1, 2]).assign_coords(station=np.arange(43))
    maxima[:, 40] = 5.0
    maxima = maxima.assign_coords(elevation=maxima.elevation.where(maxima.station != 41))
    fit = fit_of(maxima, pool="neighbours")
    fit["covariance"][1, 1, 5] = 1e15
    with pytest.warns(xevmiss.EvmissWarning, match="station 5; station 40; station 41,"):
        found = quickly(fit)
    assert "Not used" in found.evmiss.summary()
    np.testing.assert_allclose(found.return_level, site.return_level, rtol=0.03)


def test_a_far_place_is_cautioned_and_less_sure(fit):
    with pytest.warns(xevmiss.EvmissWarning, match="far_from_stations"):
        found = fit.evmiss.interpolate(SITE | {"lat": [47.0, 55.0]}, using="elevation")
    assert has(found, "far_from_stations") == [False, True]
    assert has(found.evmiss.return_level(200), "far_from_stations") == [False, True]
    assert found.mu_se[1] / found.mu[1] > 2 * found.mu_se[0] / found.mu[0]


@pytest.mark.parametrize("by_name", [True, False])
def test_a_place_borrows_only_from_its_own_region(by_name):
    maxima = maxima_of()
    side = xr.where(maxima.lon > 0, "east", "west").rename("side")
    maxima = maxima * xr.where(maxima.lon > 0, 3, 1)
    maxima = maxima.assign_coords(side=side) if by_name else maxima
    fit = fit_of(maxima, pool="neighbours", regions="side" if by_name else side)
    found = quickly(fit, SITE | {"lon": 0.0, "side": ["east", "west", "north", ""]})
    assert found.mu[0] / found.mu[1] == pytest.approx(3, rel=0.1)
    assert found.status.values.tolist() == [0, 0, STATUSES["no_station"].code, 1]
    with pytest.raises(ValueError, match="regions are labelled by 'side', which the places lack"):
        quickly(fit)


def test_a_fixed_shape_stays_fixed():
    site = fit_of(maxima_of(15), shape=0).evmiss.interpolate(SITE)
    assert (site.xi, site.xi_se) == (0, 0)
    assert (site.return_level_lower < site.return_level).all()


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["location", "location_scale", "proportional"])
def test_a_trend_is_kept_wherever_it_is_reported(trend):
    options = {"covariates": {"warming": WARMING}, "trend": trend, "interval": None}
    fits = [fit_of(maxima_of(growth=0.2), at=at, **options) for at in (0.0, 1.0)]
    early, late = (fit.evmiss.interpolate(SITE, using="elevation") for fit in fits)
    assert late.mu / early.mu == pytest.approx((fits[1].mu / fits[0].mu).mean().item(), rel=0.02)
    first, second = (each.evmiss.return_level(100, at={"year": 2050}) for each in (early, late))
    for name in ("return_level", "return_level_upper", "predictive_level"):
        np.testing.assert_allclose(first[name], second[name], rtol=2e-3)
    ratio = late.evmiss.probability_ratio(120, reference=0.0)
    assert ratio.ratio_lower < ratio.ratio < ratio.ratio_upper
    assert ratio.predictive_ratio > 1


@pytest.mark.slow
def test_a_design_level_is_that_of_the_draws():
    options = {"covariates": {"warming": WARMING}, "trend": "proportional", "preset": "design"}
    site = fit_of(maxima_of(growth=0.1), **options).evmiss.interpolate(SITE, using="elevation")
    level = site.evmiss.design_level(years=(2030, 2079), risk=0.1).predictive_level.item()
    draws = site.evmiss.posterior(n_draws=20_000)
    growth = np.exp(draws.relative_slope_warming * (WARMING.loc[2030:2079] - site.at_warming))
    below = genextreme.cdf(level / growth, *(draws[n].values[..., None] * s for n, s in PARAMETERS))
    assert 1 - below.prod(axis=-1).mean() == pytest.approx(0.1, rel=0.03)
    risk = site.evmiss.risk(level, years=(2030, 2079))
    assert risk.predictive_risk == pytest.approx(0.1, rel=1e-3)


PARAMETERS = ("xi", -1), ("mu", 1), ("sigma", 1)


@pytest.mark.slow
def test_windows_keep_one_shape_and_their_order(grid, tmp_path):
    places = maxima_of(12).isel(year=0, drop=True)
    time = pd.date_range("1996", "2020-12-31")
    days = xr.DataArray(
        np.random.default_rng(0).gamma(0.1, 0.5, (len(time), 12)), dims=("time", "station")
    )
    rain = (days.assign_coords(time=time) * location(places.lat, places.elevation)).rename("rain")
    fit = rain.evmiss.fit(window=["1D", "2D", "3D"], statistic="sum", pool="windows")
    found = fit.evmiss.interpolate(3 * grid.chunk(lat=3), using="elevation").compute()
    assert found.xi.std("window").max() < 1e-12
    assert found.return_level.diff("window").min() > 0
    assert not np.any(has(found, "curves_cross"))
    assert len(found.evmiss.leave_one_out()) == 3 * len(found.isel(window=0).evmiss.leave_one_out())
    found.isel(lat=2, lon=2).evmiss.plot.idf()
    assert "Not drawn" not in found.evmiss.report(tmp_path / "a.html", lat=47, lon=0).read_text()


@pytest.mark.slow
def test_a_masked_map_is_drawn_and_a_saved_one_follows_cf(fit, grid, tmp_path):
    from cf_checker import errors_in

    grid = grid.assign_attrs(long_name="elevation", units="m")
    for name, units in {"lat": "degrees_north", "lon": "degrees_east"}.items():
        attrs = {"units": units, "standard_name": {"lat": "latitude", "lon": "longitude"}[name]}
        grid = grid.assign_coords({name: grid[name].assign_attrs(attrs)})
    found = quickly(fit, grid)
    assert found.where(found.lat > 46).evmiss.plot.map().get_legend() is None
    found.to_netcdf(tmp_path / "atlas.nc")
    assert not errors_in(tmp_path / "atlas.nc")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_it_saves_and_reopens(fit, grid, tmp_path, suffix):
    found, path = quickly(fit, grid), tmp_path / f"atlas{suffix}"
    found.to_netcdf(path) if suffix == ".nc" else found.to_zarr(path)
    with xr.open_dataset(path) as saved:
        pair = (each.isel(lat=1).evmiss.return_level(200) for each in (saved, found))
        xr.testing.assert_allclose(*pair)
        pd.testing.assert_frame_equal(saved.evmiss.leave_one_out(), found.evmiss.leave_one_out())


def test_each_station_is_predicted_without_itself():
    maxima = maxima_of()
    maxima[:, 7] *= 2
    fit = fit_of(maxima, return_periods=20, interval=None)
    table = quickly(fit).evmiss.leave_one_out().set_index("station")
    np.testing.assert_allclose(table["return_level"], fit.return_level[0], rtol=1e-8)
    assert table["standardised_error"].idxmin() == 107
    without = quickly(fit.drop_sel(station=107), maxima.sel(station=107))
    assert table.loc[107, "predicted_level"] == pytest.approx(without.return_level.item(), rel=0.1)


def test_the_summary_and_the_tables_speak_of_no_record(site):
    summary = " ".join(repr(site.evmiss.summary()).split())
    assert "interpolated from 40 stations" in summary
    assert "predicted from the other stations" in summary
    assert "likelihood" not in summary
    assert site.evmiss.level_table(100)["return_level"].item() == site.return_level[-1]
    assert "block_extreme" not in site.evmiss.to_dataframe()
    assert has(site.evmiss.return_period([100, 5000]), "far_outside") == [False, True]


@pytest.mark.slow
def test_the_report_and_the_plots(fit, site, grid, tmp_path):
    for each in (site, fit.evmiss.interpolate(grid, using="elevation")):
        page = each.evmiss.report(tmp_path / "page.html").read_text()
        assert "How good the interpolation is" in page
        assert "Not drawn" not in page
    levels, _ = site.evmiss.plot.leave_one_out()
    table = site.evmiss.leave_one_out()[["return_level", "predicted_level"]]
    np.testing.assert_allclose(levels.collections[0].get_offsets(), table)
    site.evmiss.plot.density()
    site.evmiss.plot.risk(years=(2030, 2079))
    site.evmiss.plot.return_level(compare=fit.isel(station=0))


NEEDS_BLOCKS = [
    *("fit()", "blocks()", "screen()", "backtest()", "goodness_of_fit()", "trend_test()"),
    *("diagnostics()", "influence()", "interpolate(SITE)", "confint(interval='profile')"),
    *("return_level(interval='bootstrap')", "plot.blocks()", "plot.diagnostics()", "plot.gaps()"),
    *("plot.profile()", "plot.influence()", "plot.gap_risk()", "plot.mean_residual_life()"),
]


@pytest.mark.parametrize("call", NEEDS_BLOCKS)
def test_what_needs_blocks_is_refused(site, call):
    with pytest.raises(ValueError, match="an interpolated fit has none"):
        eval(f"site.evmiss.{call}")


@pytest.mark.parametrize(
    ("places", "using", "message"),
    [
        (SITE, "elevaton", "no coordinate of the stations.*Did you mean 'elevation'"),
        ({"lat": 47, "lon": 0}, "elevation", "which the places lack"),
        ({"x": 47, "y": 0}, None, "placed by 'lat', 'lon', and places has 'y', 'x'"),
        ({"lat": 147, "lon": 0}, None, "swapped"),
        ({"lat": [46, 47], "lon": [0, 1, 2]}, None, "For a grid, give"),
        ({"lat": [], "lon": []}, None, "There are no places"),
        (SITE | {"elevation": "high"}, "elevation", "needs numbers"),
        ((47, 0), None, "does not name its coordinates"),
        (SITE, xr.DataArray(1.0), "takes names"),
    ],
)
def test_a_mistake_in_the_places_is_explained(fit, places, using, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quickly(fit, places, using)


def test_a_fit_that_cannot_be_interpolated_says_why(fit):
    cases = {
        "needs fitted stations at 6 places, and this has 4": fit.isel(station=slice(4)),
        "needs fitted stations at 6 places, and this has 1": fit.isel(station=0),
        "where the stations are": fit.drop_vars(["lat", "lon"]),
        "the same at every station": fit.assign_coords(elevation=0 * fit.elevation),
    }
    for message, each in cases.items():
        with pytest.raises(ValueError, match=message):
            quickly(each)
    with pytest.raises(ValueError, match="Only an interpolated fit"):
        fit.evmiss.leave_one_out()
