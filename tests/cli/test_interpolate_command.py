"""`xevmiss interpolate`, and the other commands on what it saves."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from test_interpolate import SITE, fit_of, maxima_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")]
TYPED = "--lat 47.3 --lon -1.2 --place elevation=600 --using elevation"


@pytest.fixture(autouse=True)
def network(in_empty_folder):
    fit = fit_of(maxima_of(20))
    fit.to_netcdf("fit.nc")
    return fit


def test_a_typed_site_is_pythons_and_answers_every_command(run, network):
    assert "interpolated from 20 stations" in run(f"interpolate fit.nc {TYPED} -o site.nc").stdout
    expected = network.evmiss.interpolate(SITE, using="elevation")
    np.testing.assert_allclose(
        xr.load_dataset("site.nc").predictive_level, expected.predictive_level
    )
    run("levels site.nc --return-periods 200 -o levels.xlsx")
    assert "interpolated" in run("rarity site.nc --value 150").stdout
    for command in ("summary", "cautions", "plot", "report", "design-level --years 2030,2079"):
        run(f"{command} site.nc")
    assert Path("site_leave-one-out.png").exists()
    assert "predicted from the other" in run("leave-one-out site.nc -o stations.csv").stdout
    assert len(pd.read_csv("stations.csv")) == 20


@pytest.mark.parametrize("output", ["out.csv", "out.xlsx", "out.zarr"])
def test_places_come_from_a_table_or_a_grid(run, output):
    Path("dams.csv").write_text("id;lat;lon;elevation\n007;47;0;600\n008;46;1;\n")
    assert "007" in run(f"interpolate fit.nc dams.csv --using elevation -o dams_{output}").stdout
    heights = xr.DataArray(np.full((3, 5), 500.0), {"lat": [46, 47, 80], "lon": np.arange(5.0)})
    heights.to_dataset(name="elevation").to_netcdf("heights.nc")
    result = run(f"interpolate fit.nc heights.nc --using elevation --interval none -o {output}")
    assert "far_from_stations in 5 of 15" in result.stdout


def test_mistakes_are_explained(refused):
    assert "Give either a file of places" in refused("interpolate fit.nc")
    assert "which the places lack" in refused(
        "interpolate fit.nc --lat 47 --lon 0 --using elevation"
    )
    assert "would overwrite the input" in refused(f"interpolate fit.nc {TYPED} -o fit.nc")
    assert "Only an interpolated fit" in refused("leave-one-out fit.nc")
