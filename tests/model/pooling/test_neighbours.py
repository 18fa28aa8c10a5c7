"""pool="neighbours", as a user meets it."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genextreme

import xevmiss
from benchmarks.pooling import measured
from benchmarks.simulated_fields import simulate
from xevmiss.core.flags import MOSTLY_BORROWED, NO_DATA, OK, TOO_FEW_BLOCKS, UNLIKE_NEIGHBOURS
from xevmiss.model.pooling import neighbours

SAME = ["mu", "sigma", "xi", "xi_se", "return_level", "borrowed"]


def fit(maxima, extreme="max", **options):
    table = xevmiss.from_blocks(maxima, dim="year", extreme=extreme)
    usual = {"pool": "neighbours", "return_periods": 100, "interval": None}
    return table.evmiss.fit(**usual | options).squeeze("return_period")


def assert_same(one, other, names=SAME):
    for name in names:
        found = one[name].transpose(*other[name].dims)
        np.testing.assert_allclose(found, other[name], rtol=1e-6, atol=1e-7, err_msg=name)


def rmse(error):
    return float((error**2).mean()) ** 0.5


@pytest.fixture(scope="module")
def grid():
    return simulate("smooth", 1, 0, size=14)[0]


@pytest.fixture(scope="module")
def pooled(grid):
    return fit(grid)


@pytest.fixture(scope="module")
def stations(grid):
    return grid.stack(station=["lat", "lon"]).reset_index("station")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "storms", "most"),
    [
        ("smooth", 0, 0.4),
        ("smooth", 3, 0.6),
        ("coast", 1, 0.7),
        ("rough", 1, 0.8),
        ("rivers", 1, 0.6),
    ],
)
def test_errors_fall_and_intervals_cover(kind, storms, most):
    ratio, covered = measured(kind, storms, 6 if storms > 1 else 2, {"profile": 2})
    assert ratio < most
    assert covered["profile"] > 0.91


def test_a_cell_maximises_its_likelihood_times_the_stored_prior(grid, pooled):
    cell, sample = pooled.isel(lat=3, lon=5), grid.isel(lat=3, lon=5).values

    def cost(theta):
        offset = theta - cell.prior_mean.values
        density = genextreme.logpdf(sample, -theta[2], theta[0], np.exp(theta[1]))
        return offset @ cell.prior_precision.values @ offset / 2 - density.sum()

    start = [np.median(sample), np.log(sample.std()), 0.0]
    best = minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}).x
    np.testing.assert_allclose([cell.mu, np.log(cell.sigma), cell.xi], best, atol=1e-5)
    assert 0.6 < cell.borrowed < 1


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "offset"), [(1, 273.15), (1.8, -500), (1e-5, 0), (100, 1e5)])
@pytest.mark.parametrize("trend", [None, "location_scale"])
def test_units_change_nothing(grid, factor, offset, trend):
    options = {"covariates": "year", "trend": trend} if trend else {}
    usual, other = fit(grid, **options), fit(grid * factor + offset, **options)
    other["return_level"] = (other.return_level - offset) / factor
    assert_same(other, usual, ["return_level", "xi", "xi_se", "borrowed"])


@pytest.mark.parametrize("options", [{}, {"covariates": "year"}])
def test_minima_are_negated_maxima(grid, options):
    maxima, minima = fit(grid, **options), fit(-grid, "min", **options)
    minima["return_level"] = -minima.return_level
    assert_same(minima, maxima, SAME[1:])


def test_the_layout_of_the_cells_changes_nothing(grid, pooled, stations):
    order = np.random.default_rng(0).permutation(stations.sizes["station"])
    expected = pooled[SAME].stack(station=["lat", "lon"]).isel(station=order)
    assert_same(fit(stations.isel(station=order)), expected)
    assert_same(fit(grid.transpose("lon", "year", "lat")), pooled)
    lat, lon = (c.values for c in xr.broadcast(grid.lat, grid.lon))
    curved = grid.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    curved = curved.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    assert_same(fit(curved)[SAME].drop_vars(["lat", "lon"]).rename(j="lat", i="lon"), pooled)
    assert_same(fit(grid.rename(lat="rlat", lon="rlon")).rename(rlat="lat", rlon="lon"), pooled)


def test_the_date_line_and_the_pole_are_places_like_any_other(grid, pooled, stations):
    assert_same(fit(grid.assign_coords(lon=(grid.lon + 350) % 360 - 180)), pooled)
    lat, lon = np.radians(stations.lat), np.radians(stations.lon - 10)
    polar = stations.assign_coords(
        lat=np.degrees(np.arcsin(np.cos(lat) * np.cos(lon))),
        lon=np.degrees(np.arctan2(np.cos(lat) * np.sin(lon), -np.sin(lat))),
    )
    assert_same(fit(polar), fit(stations))


def test_masked_cells_lend_nothing(stations):
    is_kept = xr.DataArray(np.arange(stations.sizes["station"]) % 3 > 0, dims="station")
    masked = fit(stations.where(is_kept))
    assert_same(masked.isel(station=is_kept), fit(stations.isel(station=is_kept)))
    assert (masked.status[~is_kept] == NO_DATA).all()
    assert masked.borrowed[~is_kept].isnull().all()


def test_other_dimensions_stay_apart(grid, pooled):
    models = xr.concat([grid, simulate("rough", 0, 1, size=14)[0]], "model")
    assert_same(fit(models).isel(model=0), pooled)


@pytest.mark.parametrize("labels", [(True, False), ("land", "sea"), (7, -1), (0.5, np.nan)])
def test_a_cell_borrows_only_from_its_own_region(grid, labels):
    regions = xr.where(grid.lon < 10, *labels)
    west = {"lon": slice(None, 10)}
    assert_same(fit(grid, regions=regions).sel(west), fit(grid.sel(west)))
    named = fit(grid.assign_coords(kind=regions), regions="kind")
    assert_same(named.sel(west), fit(grid.sel(west)))


def test_with_no_places_a_region_is_the_neighbourhood(stations):
    bare = stations.drop_vars(["lat", "lon"])
    with pytest.raises(ValueError, match="regions="):
        fit(bare)
    regions = xr.DataArray(np.arange(bare.sizes["station"]) % 2, dims="station")
    both = fit(bare, regions=regions)
    assert_same(both.isel(station=regions == 0), fit(bare[:, ::2], regions=regions[::2]))
    assert_same(fit(bare.chunk(station=50), regions=regions).compute(), both)
    assert both.xi.std() < fit(bare, pool=None).xi.std() / 2


def test_copies_of_a_cell_add_nothing(grid):
    copies = grid.isel(lat=0, lon=0, drop=True).broadcast_like(grid)
    assert_same(fit(copies), fit(copies, pool=None), SAME[:-1])


def test_twice_the_resolution_does_not_narrow_the_intervals(grid, pooled):
    axes = {d: np.linspace(*grid[d].values[[0, -1]], 28) for d in ("lat", "lon")}
    assert (
        fit(grid.sel(axes, method="nearest").assign_coords(axes)).xi_se.mean() > pooled.xi_se.mean()
    )


def test_a_lone_cell_keeps_its_own_fit(grid):
    with pytest.warns(xevmiss.EvmissWarning, match="only one place"):
        lone = fit(grid.isel(lat=0, lon=0))
    assert_same(lone, fit(grid.isel(lat=0, lon=0), pool=None), SAME[:-1])
    assert lone.borrowed == 0


def test_two_stations_know_no_more_than_both_records_together(stations):
    pair = stations.isel(station=[0, -1])
    ratio = fit(pair).xi_se / fit(pair, pool=None).xi_se
    assert 0.6 < ratio.mean() < 1


def test_a_short_record_is_supported_and_marked(grid, pooled):
    short, cell = grid.copy(), {"lat": 6, "lon": 6}
    short[5:, 6, 6] = np.nan
    assert fit(short, pool=None).status[cell] == TOO_FEW_BLOCKS
    supported = fit(short)
    assert supported.status[cell] == OK
    assert np.argwhere((supported.cautions & MOSTLY_BORROWED).values).tolist() == [[6, 6]]
    assert abs(supported.return_level[cell] / pooled.return_level[cell] - 1) < 0.3
    assert supported.mu_se[cell] > 1.5 * pooled.mu_se[cell]
    assert (fit(grid.isel(year=slice(5))).status == TOO_FEW_BLOCKS).all()


def test_a_cell_unlike_its_neighbours_is_cautioned_and_not_overruled(grid, pooled):
    odd = grid.copy()
    odd[:, 6, 6] += 5 * (odd[:, 6, 6] - odd[:, 6, 6].median())
    found = fit(odd)
    assert found.cautions[6, 6] & UNLIKE_NEIGHBOURS
    assert found.sigma[6, 6] > 3 * pooled.sigma[6, 6]
    assert np.count_nonzero(pooled.cautions & UNLIKE_NEIGHBOURS) <= 1
    assert abs(found.return_level / pooled.return_level - 1).median() < 0.02


@pytest.mark.parametrize("trend", ["location", "location_scale", "proportional"])
def test_slopes_are_borrowed_whatever_the_point_of_report(grid, trend):
    rising = grid * np.exp(0.004 * (grid.year - 2000))
    options = {"covariates": "year", "trend": trend}
    slope = "relative_slope_year" if trend == "proportional" else "mu_slope_year"
    alone, late, early = (fit(rising, **options, **o) for o in ({"pool": None}, {}, {"at": 1990}))
    truth = 0.004 * (1 if trend == "proportional" else fit(grid).mu)
    assert rmse(late[slope] - truth) < 0.5 * rmse(alone[slope] - truth)
    assert (abs(late[slope] - truth) < 2 * late[f"{slope}_se"]).mean() > 0.9
    np.testing.assert_allclose(early[slope], late[slope], rtol=1e-3, atol=1e-6)


def test_a_fixed_shape_leaves_the_scale_to_borrow(grid):
    fixed = fit(grid, shape=0.1)
    assert (fixed.xi == 0.1).all()
    assert fixed.sigma_se.mean() < 0.7 * fit(grid, shape=0.1, pool=None).sigma_se.mean()


def test_members_are_pooled_as_one_sample(grid, pooled):
    halves = xr.concat([grid[:20], grid[20:].assign_coords(year=grid.year[:20])], "member")
    assert_same(fit(halves, members="member"), pooled)


@pytest.mark.parametrize("peaks", [{"peaks_per_year": 3}, {"largest": 3}, {}])
def test_records_with_gaps_are_pooled_by_events_and_peaks(peaks):
    rng = np.random.default_rng(0)
    time = xr.date_range("1991", periods=25 * 365, calendar="noleap")
    values = rng.exponential(size=(len(time), 7, 7))
    values[400:500, ::2] = np.nan
    record = xr.DataArray(values, {"time": time, "y": range(7), "x": range(7)}, name="rain")
    options = {"method": "events", "return_periods": 100, "interval": None, **peaks}
    alone, together = (record.evmiss.fit(pool=p, **options) for p in (None, "neighbors"))
    truth = np.log(365 * 100)
    assert rmse(together.return_level - truth) < 0.5 * rmse(alone.return_level - truth)
    assert abs(together.xi.mean()) < 0.04


@pytest.mark.slow
def test_chunks_change_nothing_and_nothing_is_computed_early(monkeypatch):
    monkeypatch.setattr(neighbours, "TASK_CELLS", 500)
    strip = xr.concat([simulate("coast", 1, k, 12, 20)[0] for k in range(25)], "lon")
    strip = strip.assign_coords(lat=np.arange(12) / 4, lon=np.arange(300) / 4)
    strip[:, :, 100:130] = np.nan
    read = set()

    def reading(block, block_id):
        read.add(block_id[2])
        return block

    lazy = strip.chunk(lat=5, lon=25)
    lazy = lazy.copy(data=lazy.data.map_blocks(reading, meta=lazy.data._meta))
    with dask.config.set(scheduler="synchronous"):
        found = fit(lazy)
        assert not read
        found.xi[0, 0].compute()
    assert max(read) < 9
    assert_same(found.compute(), fit(strip))


def test_a_fit_that_waits_on_disk_is_the_same(grid, monkeypatch):
    monkeypatch.setattr(neighbours, "TASK_CELLS", 20)
    monkeypatch.setattr(neighbours, "MOST_EVIDENCE_BYTES", 0)
    maxima = grid[:, :8, :9].copy()
    maxima[:, 2, 3:6] = np.nan
    maxima = xr.concat([maxima, 2 * maxima[::-1].assign_coords(year=maxima.year)], "run")
    regions = maxima.lat > maxima.lat[2]
    lazy = fit(maxima.chunk(lat=3, lon=4), regions=regions)
    assert any(name.startswith("unpark") for name in lazy.xi.data.dask.layers)
    assert_same(lazy.compute(), fit(maxima, regions=regions), [*SAME, "block_extreme", "cautions"])


@pytest.mark.parametrize("interval", ["profile", "delta", "posterior"])
def test_one_cell_of_a_saved_fit_answers_alone(grid, tmp_path, interval):
    whole = xevmiss.from_blocks(grid[:, :5, :5], dim="year").evmiss.fit(
        pool="neighbours", interval=interval
    )
    whole.to_netcdf(tmp_path / "fit.nc")
    cell = xr.load_dataset(tmp_path / "fit.nc").isel(lat=2, lon=3)
    levels = cell.evmiss.return_level(100, interval=interval).squeeze()
    names = ["return_level", "return_level_lower", "return_level_upper"]
    assert_same(levels, whole.isel(lat=2, lon=3).sel(return_period=100), names)
    assert whole.attrs["xevmiss_format"] == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape_prior": "geophysical"}, "only one of them"),
        ({"pool": None, "regions": "kind"}, "needs pool='neighbours'"),
        ({"regions": "kind"}, "labels no cells"),
        ({"regions": xr.DataArray([1, 2], dims="season")}, "select one 'season'"),
        ({"regions": xr.DataArray([1, 2], dims="lat")}, "does not cover"),
        ({"pool": "windows"}, "Give a list"),
    ],
)
def test_what_cannot_be_pooled_is_refused(grid, options, words):
    with pytest.raises(ValueError, match=words):
        fit(grid, **options)


@pytest.mark.parametrize("trend", ["proportional", "location_scale"])
def test_a_short_record_with_a_wild_slope_borrows_its_trend(trend):
    random = np.random.default_rng(0)
    years = np.arange(1961, 2021)
    warming = np.clip(0.025 * (years - 1975), 0, None) + random.normal(0, 0.02, years.size)
    maxima = genextreme.rvs(-0.1, 100, 25, (years.size, 40), random_state=random)
    # By chance, the ten years of the first station follow the covariate's small wiggles.
    maxima[:, 0] = np.nan
    maxima[:10, 0] = np.exp(14 * warming[:10]) * (100 + 12 * random.gumbel(size=10))
    places = {name: ("station", random.uniform(45, 47, 40)) for name in ("lat", "lon")}
    network = xr.DataArray(maxima, {"year": years} | places, ("year", "station"))
    options = {"covariates": {"warming": xr.DataArray(warming, {"year": years})}, "trend": trend}
    assert fit(network, pool=None, **options).return_level[0] > 1000
    level = fit(network, **options).return_level[0]
    assert level == pytest.approx(genextreme.isf(0.01, -0.1, 100, 25), rel=0.4)
