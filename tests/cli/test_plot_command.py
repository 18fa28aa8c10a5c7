from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import (
    LAT,
    LON,
    artists,
    fitted,
    gamma_series,
    gev_table,
    grid_table,
    network_table,
    scipy_gev,
    words,
)

from xevmiss.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture
def saved(monkeypatch, tmp_path):
    """The first axes of each figure that is saved."""
    monkeypatch.chdir(tmp_path)
    axes, savefig = {}, Figure.savefig

    def recording(figure, path, **_):
        axes[path.name] = figure.axes[0]
        savefig(figure, path, dpi=20)

    monkeypatch.setattr(Figure, "savefig", recording)
    return axes


def run(fit, *arguments):
    fit.to_netcdf("fit.nc")
    return CliRunner().invoke(main, ["plot", "fit.nc", *arguments], catch_exceptions=False)


def files():
    return {path.name for path in Path().iterdir()} - {"fit.nc"}


def test_a_series_gets_every_plot(saved):
    assert run(fitted(gev_table())).exit_code == 0
    kinds = ["diagnostics", "return-level", "density", "blocks", "profile", "influence"]
    assert files() == {f"fit_{kind}.png" for kind in kinds}
    assert Path("fit_blocks.png").read_bytes().startswith(b"\x89PNG")


def test_a_grid_gets_maps_at_any_period(saved):
    fit = fitted(grid_table())
    assert run(fit, "--return-period", "20").exit_code == 0
    assert files() == {f"fit_map_{name}.png" for name in ("return_level", "mu", "sigma", "xi")}
    ax = saved["fit_map_return_level.png"]
    assert_allclose(artists(ax, "field")[0].get_array(), scipy_gev(fit).ppf(0.95)[::-1])
    assert "20-year level" in words(ax)


def test_points_by_position_and_by_label(saved):
    run(fitted(grid_table()), "--lat", "49.6", "--lon", "-6.1", "-o", "a.pdf")
    assert all(text in words(saved["a.pdf"]) for text in ("lat 49.5", "lon 354", "QQ plot"))
    fit = fitted(network_table(names=("007", "7", "x=1"))).assign_coords(
        number=("station", [5, 6, 7])
    )
    run(fit, "--point", "station=007", "--point", "station=x=1", "--kind", "blocks", "-o", "b.svg")
    assert all(text in words(saved["b.svg"]) for text in ("number 5", "number 7"))
    run(fit, "--point", "number=6", "--kind", "profile", "--return-period", "5", "-o", "c.png")
    assert all(text in words(saved["c.png"]) for text in ("station 7", "5-year level"))
    assert files() == {"a.pdf", "b.svg", "c.png"}


def test_a_member_still_leaves_a_map(saved):
    fit = fitted(gev_table({"member": 2, "lat": 3, "lon": 4}, {"lat": LAT, "lon": LON}, n=20))
    assert run(fit, "--point", "member=1", "-o", "a.png").exit_code == 0
    assert_allclose(
        artists(saved["a.png"], "field")[0].get_array(), fit["return_level"][-1, 1, ::-1]
    )


@pytest.mark.parametrize(
    "kind", ["diagnostics", "return-level", "density", "blocks", "profile", "influence", "gap-risk"]
)
def test_every_kind_uses_every_period(saved, kind):
    flags = f"--kind {kind} --return-period 30 --return-period 700 -o a.png"
    assert run(fitted(gev_table()), *flags.split()).exit_code == 0
    assert all(text in words(saved["a.png"]) for text in ("30-year", "700-year"))


def test_several_periods_are_panels_of_a_map(saved):
    fit = fitted(grid_table())
    assert run(fit, "--return-period", "20,200", "-o", "a.png").exit_code == 0
    second = saved["a.png"].figure.axes[1]
    assert_allclose(artists(second, "field")[0].get_array(), scipy_gev(fit).isf(1 / 200)[::-1])


def test_other_fits_and_covariates(saved):
    fitted(gev_table(drift=0.1), shape=0).to_netcdf("gumbel.nc")
    trend = fitted(gev_table(drift=0.1), covariates="year")
    assert run(trend, "--compare", "gumbel.nc", "--at", "year=1970", "-o", "a.png").exit_code == 0
    assert all(text in words(saved["a.png"]) for text in ("gumbel.nc", ", at year = 1970"))


def test_windows_get_their_curves_and_one_window_its_diagnostics(saved):
    fit = fitted(gamma_series(), window=["1D", "3D"], statistic="sum")
    assert run(fit).exit_code == 0
    assert files() == {"fit_idf.png"}
    wanted = fit["return_level"].sel(return_period=100) / np.array([24, 72])
    assert_allclose(artists(saved["fit_idf.png"], "level")[0].get_ydata(), wanted)
    assert run(fit, "--point", "window=72h", "-o", "a.png").exit_code == 0
    assert all(text in words(saved["a.png"]) for text in ("3 days", "QQ plot"))


def test_stipple(saved):
    assert run(fitted(network_table()), "--result", "xi", "--stipple").exit_code == 0
    assert "GEV rejected" in words(saved["fit_map_xi.png"])


def test_nothing_is_replaced_unasked(saved):
    Path("fit_map_xi.png").write_text("mine")
    result = run(fitted(grid_table()))
    assert (result.exit_code, files()) == (1, {"fit_map_xi.png"})
    assert "--overwrite" in result.stderr
    assert Path("fit_map_xi.png").read_text() == "mine"
    assert run(fitted(grid_table()), "--result", "xi", "--overwrite").exit_code == 0
    assert Path("fit_map_xi.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--kind blocks", "--point lat=49.5 --point lon=354"),
        ("--lat 49", "--point lon=354"),
        ("--lat 10 --lon 353", "far outside"),
        ("--point Amos", "NAME=VALUE"),
        ("--point ax=1", "no coordinate"),
        ("--point lat=north --lon 353", "finite number"),
        ("--result mu --result nope", "'nope'"),
        ("--result mu --result xi -o a.png", "one plot"),
        ("--result mu --kind blocks", "--kind map"),
        ("--return-period 1", "above 1"),
        ("--result xi --lat 49 --lon 353", "shows every place"),
        ("-o a.txt", "must end in"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(saved, arguments, message):
    result = run(fitted(grid_table()), *arguments.split())
    assert result.exit_code != 0
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not files()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--result xi --return-period 20", "--return-period has no effect"),
        ("--kind blocks --lat 49 --lon 353 --stipple", "--stipple has no effect"),
        ("--kind blocks --lat 49 --lon 353 --at year=2000", "--at has no effect"),
        ("--kind map --compare fit.nc", "--compare has no effect"),
        ("-o a.png -o b.png", "more than once"),
    ],
)
def test_a_flag_that_is_not_used_is_named(saved, arguments, message):
    result = run(fitted(grid_table()), *arguments.split())
    assert result.exit_code == 0
    assert message in result.stderr
    assert files()


def test_limits_are_mapped_beside_the_estimate(saved):
    run(fitted(grid_table()), "--limits", "--output", "limits.png")
    titles = [ax.get_title() for ax in saved["limits.png"].figure.axes[:3]]
    assert titles == ["lower 95% limit", "estimate", "upper 95% limit"]
