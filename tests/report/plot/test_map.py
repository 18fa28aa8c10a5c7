import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose
from samples import (
    LAT,
    LON,
    artists,
    curvilinear_table,
    fitted,
    gev_table,
    grid_table,
    network_table,
    scipy_gev,
    words,
)


@pytest.fixture(scope="module")
def fit():
    return fitted(grid_table())


def mesh(ax):
    """The centres and the values of the painted cells."""
    (painted,) = artists(ax, "field")
    c = np.asarray(painted.get_coordinates())
    centres = (c[1:, 1:] + c[:-1, 1:] + c[1:, :-1] + c[:-1, :-1]) / 4
    return centres[..., 0], centres[..., 1], painted.get_array().filled(np.nan)


def marked(ax, gid):
    return sorted(map(tuple, artists(ax, gid)[0].get_offsets().tolist()))


def assert_painted(ax, field):
    x, y, values = mesh(ax)
    at = {"lon": xr.DataArray(x % 360), "lat": xr.DataArray(y)}
    assert values.size == field.size
    assert_allclose(values, field.sel(at, method="nearest", tolerance=1e-9))


def test_each_value_is_painted_at_its_place(fit):
    ax = fit.evmiss.plot.map()
    assert_painted(ax, fit["return_level"].sel(return_period=100))
    assert all(text in words(ax) for text in ("100-year level", "return level of rain [mm]"))
    ax = fit.transpose("lon", ...).evmiss.plot.map("return_level_upper", return_period=25)
    assert_painted(ax, fit["return_level_upper"].sel(return_period=25))


def test_a_field_in_another_order_is_lined_up(fit):
    assert_painted(fit.evmiss.plot.map(fit["sigma"].sortby("lat").T), fit["sigma"])


def test_a_region_across_the_seam_is_drawn_whole(fit):
    seam = fit.assign_coords(lon=[0.0, 1.0, 358.0, 359.0])
    ax = seam.evmiss.plot.map("mu")
    assert_allclose(mesh(ax)[0][0], [-2, -1, 0, 1])
    assert_painted(ax, seam["mu"])


def test_failed_and_cautioned_cells_are_marked():
    blocks = grid_table()
    extremes = blocks["block_extreme"].transpose("lat", "lon", "block").values
    extremes[0, 0], extremes[1, 2, 9:], extremes[2, 3, 0] = np.nan, np.nan, 9999.0
    fit = fitted(blocks)
    ax = fit.evmiss.plot.map("mu")
    assert marked(ax, "no fit") == [(354, 49.5)]
    rows, columns = np.nonzero(fit["cautions"].values)
    assert marked(ax, "caution") == sorted(zip(LON[columns], LAT[rows], strict=True))
    assert (355, 49) in marked(ax, "caution")
    assert all(text in words(ax) for text in ("too_few_blocks (1)", "suspect_fill_value (1)"))


def test_stipple_of_the_goodness_of_fit():
    blocks = grid_table()
    extremes = blocks["block_extreme"].transpose("lat", "lon", "block").values
    extremes[1, 1] = 0.2 * extremes[1, 1] + 10 * (np.arange(50) % 3 == 0)
    fit = fitted(blocks)
    test = fit.evmiss.goodness_of_fit(n_bootstrap=300)
    ax = fit.evmiss.plot.map("xi", stipple=test)
    assert marked(ax, "stipple") == [(353, 49.5)]
    assert "GEV rejected (1)" in words(ax)


def test_a_slope_is_centred_and_extrapolation_is_marked():
    fit = fitted(grid_table(drift=0.1), covariates="year")
    ax = fit.evmiss.plot.map("mu_slope_year", stipple=fit["trend_p_value"] < 0.05)
    assert_painted(ax, fit["mu_slope_year"])
    assert artists(ax, "field")[0].norm(0.0) == 0.5
    assert "extrapolated (12)" in words(fit.evmiss.plot.map(fit.evmiss.return_level(20, at=2100)))


def test_an_infinite_period_takes_the_top_colour_and_a_mark():
    fit = fitted(grid_table(xi=-0.3))
    rarity = fit.evmiss.return_period(25.8)
    is_infinite = np.isinf(rarity["period"])
    assert 0 < is_infinite.sum() < 12
    ax = fit.evmiss.plot.map(rarity)
    assert isinstance(artists(ax, "field")[0].norm, LogNorm)
    assert_painted(ax, rarity["period"].clip(max=rarity["period"].where(~is_infinite).max()))
    assert len(marked(ax, "infinite")) == is_infinite.sum()


@pytest.mark.parametrize("value", [np.nan, np.inf, 3.0])
def test_a_field_of_one_value(fit, value):
    ax = fit.evmiss.plot.map(xr.full_like(fit["mu"], value))
    assert ("infinite (12)" in words(ax)) == (value == np.inf)


def test_curvilinear_grid_across_the_date_line():
    fit = fitted(curvilinear_table())
    x, y, values = mesh(fit.evmiss.plot.map("mu", vmin=0, cmap="cividis"))
    assert_allclose(values, fit["mu"])
    assert_allclose(x, fit["lon"] % 360, atol=0.02)
    assert_allclose(y, fit["lat"], atol=0.02)


def test_a_grid_around_the_pole_is_drawn_on_its_own_axes():
    y, x = np.mgrid[-1.5:2, -2:3]
    places = {
        "lat": (("y", "x"), 90 - np.hypot(x, y)),
        "lon": (("y", "x"), np.degrees(np.arctan2(y, x))),
    }
    fit = fitted(gev_table({"y": 4, "x": 5}, {"y": y[:, 0], "x": x[0], **places}))
    assert_allclose(mesh(fit.evmiss.plot.map("mu")), [x, y, fit["mu"]])


def test_stations_with_dollars_and_no_data():
    blocks = network_table()
    blocks["block_extreme"] = blocks["block_extreme"].where(blocks["station"] != "Brest")
    blocks["block_extreme"].attrs |= {"quantity": r"$\bad$", "units": "$_$"}
    fit = fitted(blocks)
    ax = fit.evmiss.plot.map()
    (points,) = artists(ax, "field")
    assert_allclose(points.get_offsets(), np.column_stack([fit["lon"], fit["lat"]]))
    assert_allclose(points.get_array().filled(np.nan), fit["return_level"][-1])
    assert marked(ax, "no data") == [(-4.5, 48.4)]
    assert r"$\bad$ [$_$]" in words(ax)


@pytest.mark.parametrize("blocks", [grid_table, network_table, curvilinear_table])
def test_on_a_cartopy_axis(blocks):
    crs = pytest.importorskip("cartopy.crs")
    fit = fitted(blocks())
    ax = plt.subplots(subplot_kw={"projection": crs.NorthPolarStereo()})[1]
    is_highest = fit["mu"] == fit["mu"].max()
    assert fit.evmiss.plot.map("mu", stipple=is_highest, ax=ax) is ax
    lon, lat = (float(fit[name].where(is_highest).max()) for name in ("lon", "lat"))
    ax.figure.canvas.draw()
    wanted = ax.transData.transform(ax.projection.transform_point(lon, lat, crs.PlateCarree()))
    (dot,), (field,) = artists(ax, "stipple"), artists(ax, "field")
    assert_allclose(dot.get_offset_transform().transform(dot.get_offsets())[0], wanted, atol=0.01)
    dot.remove()
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    pixel = image[len(image) - 1 - int(wanted[1]), int(wanted[0])]
    assert_allclose(pixel, field.to_rgba(float(fit["mu"].max()), bytes=True), atol=2)


def test_a_projected_grid_needs_its_projection_on_a_cartopy_axis(fit):
    crs = pytest.importorskip("cartopy.crs")
    rotated, pole = fit.rename(lat="rlat", lon="rlon"), crs.RotatedPole(-162, 39)
    ax = plt.subplots(subplot_kw={"projection": crs.PlateCarree()})[1]
    with pytest.raises(ValueError, match="transform="):
        rotated.evmiss.plot.map("mu", ax=ax)
    rotated.evmiss.plot.map("mu", ax=ax, transform=pole)
    to_degrees = artists(ax, "field")[0].get_transform() - ax.transData
    assert_allclose(to_degrees.transform([(0, 0)]), [(18, 51)], atol=0.2)


def test_other_dimensions_are_chosen_by_keyword_and_lazily():
    blocks = gev_table(
        {"member": 2, "lat": 3, "lon": 4}, {"member": ["a", "b"], "lat": LAT, "lon": LON}
    )
    lazy = fitted(blocks.chunk(member=1))
    ax = lazy.evmiss.plot.map("xi", member="b")
    assert_painted(ax, fitted(blocks)["xi"].sel(member="b"))
    assert "member b" in words(ax)
    assert "member b" in words(lazy.evmiss.plot.map(lazy["xi"].sel(member="b")))
    with pytest.raises(ValueError, match="already of one 'member'"):
        lazy.evmiss.plot.map(lazy["xi"].sel(member="b"), member="a")
    with pytest.raises(ValueError, match="2 cells along 'member'"):
        lazy.evmiss.plot.map("xi")
    with pytest.raises(ValueError, match="one field"):
        lazy.evmiss.plot.map("xi", member=["a", "b"])


def test_bad_maps_are_explained(fit):
    for arguments, message in [
        ({"result": "sigmaa"}, "Did you mean 'sigma'"),
        ({"result": fit["mu"].values}, "bare ndarray"),
        ({"result": fit["mu"].isel(lat=0)}, "lacks the fit's dimension 'lat'"),
        ({"result": fit["mu"].isel(lat=[0, 1])}, "does not cover"),
        ({"result": fit.evmiss.confint()}, "one variable"),
        ({"result": fit["return_level"], "return_period": 7}, "no return_period=7"),
        ({"result": "xi", "return_period": 100}, "goes with the name of a level"),
        ({"lat": 49.0}, "shows every place"),
        ({"col": "lat"}, "not be among"),
        ({"col": "nope"}, "no dimension"),
        ({"return_period": [10, 100]}, "col="),
        ({"robsut": True}, "Did you mean 'robust'"),
        ({"stipple": fit["xi"]}, "True and False"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.evmiss.plot.map(**arguments)
    for nowhere in (fit.isel(lat=0, lon=0), fitted(network_table()).drop_vars(["lat", "lon"])):
        with pytest.raises(ValueError, match="needs the cells' positions"):
            nowhere.evmiss.plot.map()
    assert not plt.get_fignums()


def test_any_period_and_covariates_are_worked_out(fit):
    ax = fit.evmiss.plot.map(return_period=200)
    assert_painted(ax, fit["mu"].copy(data=scipy_gev(fit).isf(1 / 200)))
    assert "200-year level" in ax.get_title()
    upper = fit.evmiss.return_level(200)["return_level_upper"].squeeze()
    assert_painted(fit.evmiss.plot.map("return_level_upper", return_period=200), upper)
    predictive = fit.evmiss.return_level(100, interval="posterior")["predictive_level"].squeeze()
    assert_painted(fit.evmiss.plot.map("predictive_level"), predictive)
    trend = fitted(grid_table(drift=0.1), covariates="year", interval=None)
    ax = trend.evmiss.plot.map(at=1970)
    assert_painted(ax, trend["return_level"][-1] - 39 * trend["mu_slope_year"])
    assert "year=1970" in ax.get_title()


@pytest.mark.parametrize(
    "keywords",
    [
        {"robust": True},
        {"levels": 5, "cmap": "magma"},
        {"levels": [28, 30, 33], "colors": ["r", "g", "b", "k"], "extend": "both"},
        {"center": 30},
        {"vmin": 29},
    ],
)
def test_colours_are_those_of_xarrays_own_plot(fit, keywords):
    field = fit["return_level"].sel(return_period=100)
    (ours,) = artists(fit.evmiss.plot.map(**keywords), "field")
    theirs = field.plot(ax=plt.subplots()[1], **keywords)
    assert_allclose(ours.to_rgba(field.values), theirs.to_rgba(field.values))
    assert ours.colorbar.extend == theirs.colorbar.extend


def test_facets_share_one_scale(fit):
    axes = fit.evmiss.plot.map(col="return_period", return_period=[10, 100, 50], col_wrap=2, size=2)
    for ax, period in zip(axes, [10, 100, 50], strict=True):
        assert_painted(ax, fit["return_level"].sel(return_period=period))
        assert ax.get_title() == f"{period}-year level"
        assert artists(ax, "field")[0].norm.vmax == fit["return_level"].max()
    assert len(ax.figure.axes) == 4
    assert len(fit.evmiss.plot.map(add_colorbar=False).figure.axes) == 1


def test_an_outlier_does_not_take_the_whole_scale():
    fit = fitted(gev_table({"lat": 10, "lon": 10}, n=12), interval=None)
    field = fit["mu"].fillna(20).rename("mine")
    field[0, 0] = 1e6
    assert artists(fit.evmiss.plot.map(field), "field")[0].norm.vmax < 30
    assert artists(fit.evmiss.plot.map(field, robust=False), "field")[0].norm.vmax == 1e6


@pytest.mark.parametrize("n", [38, 150])
def test_caution_marks_leave_the_map_in_sight(fit, n):
    cells = {"lat": np.arange(n) % 3, "lon": np.arange(n) % 4}
    large = fit.isel(cells).assign_coords(lat=np.linspace(0, 9, n), lon=np.linspace(0, 9, n))
    large["cautions"] = large["cautions"].copy(data=np.full((n, n), 2, np.int16))
    large["cautions"][0, 0] = 0
    images = []
    for marks in (True, False):
        ax = large.evmiss.plot.map(ax=plt.subplots()[1], marks=marks)
        ax.figure.canvas.draw()
        left, bottom, right, top = ax.get_window_extent().extents.astype(int)
        images.append(np.array(ax.figure.canvas.buffer_rgba(), int)[::-1][bottom:top, left:right])
    assert 0.01 < (np.abs(images[0] - images[1]).max(-1) > 60).mean() < 0.4
    large["cautions"][0, 0] = 2
    ax = large.evmiss.plot.map()
    assert not artists(ax, "caution")
    assert f"every fitted cell: heavy_tail ({n * n:,})" in words(ax)


def test_an_attribution_shows_its_ratio_and_a_trend_test_its_name():
    fit = fitted(grid_table(drift=0.1), covariates="year", interval=None)
    answer = fit.evmiss.probability_ratio(26.0, reference=1990, interval=None)
    ax = fit.evmiss.plot.map(answer, stipple=fit.evmiss.trend_test())
    assert_painted(ax, answer["ratio"])
    assert "significant trend" in words(ax)


def test_other_coordinates_can_be_the_axes(fit):
    x, y, values = mesh(fit.evmiss.plot.map("mu", x="lat", y="lon"))
    assert_allclose(values, fit["mu"].sel(lat=xr.DataArray(x), lon=xr.DataArray(y)))
    with pytest.raises(ValueError, match="together"):
        fit.evmiss.plot.map(x="lat")


def test_each_result_has_its_own_title(fit):
    names = ["return_level", "return_level_se", "return_level_lower", "return_level_upper"]
    titles = [fit.evmiss.plot.map(name).get_title().split("\n")[-1] for name in [*names, "xi"]]
    assert titles == [
        "100-year level",
        "standard error of the 100-year level",
        "lower 95% limit of the 100-year level",
        "upper 95% limit of the 100-year level",
        "GEV shape",
    ]
    assert "for 25 mm" in fit.evmiss.plot.map(fit.evmiss.return_period(25)).get_title()


def test_a_title_gives_the_values_of_the_covariates():
    fit = fitted(grid_table(drift=0.1), covariates="year", interval=None)
    assert f"at year={fit['at_year'].values.max():g}" in fit.evmiss.plot.map().get_title()
    assert "at year" not in fit.evmiss.plot.map("xi").get_title()
    levels = fit.evmiss.return_level(100, at={"year": [1970, 2000]}, interval=None)
    axes = fit.evmiss.plot.map(levels, col="year")
    assert [ax.get_title() for ax in axes] == ["at year=1970", "at year=2000"]
    assert axes[0].figure.get_suptitle().endswith("\n100-year level")
    assert fit.evmiss.plot.map(levels, year=2000).get_title().endswith("level, at year=2000")
    own = fit.evmiss.plot.map(at={"year": 1970 + 0 * fit["mu"] + fit["lat"]})
    assert "at each cell's own year" in own.get_title()


def test_cautions_are_drawn_by_category(fit):
    bits = np.array([[0, 2, 2, 2], [2 + 16384, 0, 0, 256], [256 + 2, 0, 0, 0]], np.int32)
    ax = fit.assign(cautions=fit["cautions"].copy(data=bits)).evmiss.plot.map("cautions")
    (painted,) = artists(ax, "field")
    names = [text.get_text().split("\n")[0] for text in painted.colorbar.ax.get_yticklabels()]
    assert names == ["no caution (6)", "heavy_tail (5)", "short_record (2)", "far_outside (1)"]
    assert_painted(ax, fit["mu"].copy(data=[[0, 1, 1, 1], [3, 0, 0, 2], [2, 0, 0, 0]]))
    assert len({painted.to_rgba(k) for k in range(4)}) == 4
    assert not artists(ax, "caution")
    assert "ok (12)" in words(fit.evmiss.plot.map("status").figure.axes[-1])


def test_a_slope_is_stippled_where_the_trend_is_significant():
    blocks = grid_table()
    blocks["block_extreme"].transpose("lat", "lon", "block").values[1, 1] += 0.2 * np.arange(50)
    fit = fitted(blocks, covariates="year", interval=None)
    ax = fit.evmiss.plot.map("mu_slope_year")
    assert marked(ax, "stipple") == [(353, 49.5)]
    assert "false discovery rate of 5%" in words(ax)
    assert not artists(fit.evmiss.plot.map("mu_slope_year", stipple=False), "stipple")


def test_limits_and_estimate_share_one_scale(fit):
    axes = fit.evmiss.plot.map(limits=True, return_period=50)
    level = fit.sel(return_period=50)
    for ax, end in zip(axes, ["_lower", "", "_upper"], strict=True):
        assert_painted(ax, level[f"return_level{end}"])
        norm = artists(ax, "field")[0].norm
        assert (norm.vmin, norm.vmax) == (
            level.return_level_lower.min(),
            level.return_level_upper.max(),
        )
    assert_painted(fit.evmiss.plot.map("xi", limits=True)[2], fit.evmiss.confint()["xi_upper"])
    both = fit.evmiss.plot.map(limits=True, return_period=[10, 100], row="return_period")
    assert both[1, 0].get_title() == "100-year level, lower 95% limit"
    with pytest.raises(ValueError, match="needs an interval"):
        fit.evmiss.plot.map("n_blocks", limits=True)
