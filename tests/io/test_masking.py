"""What CF and netCDF call missing, quantities, sparse arrays, and places that joining spread."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import assert_same_fit, caught, network, nothing_computed, series

from xevmiss import from_blocks
from xevmiss.io.masking import as_plain

PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(250)}
RECORD = series(end="2000-12-31")


def written(path, dtype, attrs):
    """The numbers from -60 to 59, and then five that were never written."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", 125)
        variable = file.createVariable("v", dtype, "n", fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable[:120] = np.arange(-60, 60).astype(dtype)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    return path


@pytest.mark.filterwarnings("ignore::xevmiss.EvmissWarning")
@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": 50}])
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        *((dtype, {}) for dtype in ("i1", "i2", "i4", "f4", "f8")),
        ("i2", PACKED),
        ("i2", PACKED | {"missing_value": np.int16(7)}),
        ("i2", PACKED | {"valid_range": np.int16([-5, 40]), "_FillValue": 3}),
        ("i2", {"scale_factor": -0.5, "valid_min": np.int16(-5)}),
        ("f4", {"valid_max": np.float32(40), "scale_factor": np.float32(0.1)}),
        ("f8", {"valid_min": 0.0, "valid_max": 40.0}),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([2, -20]), "_FillValue": -1}),
        ("i2", {"_Unsigned": "true", "scale_factor": 0.1}),
        ("i4", {"_Unsigned": "true"}),
        ("i2", {"_Unsigned": "true", "missing_value": np.int16(-7)}),
    ],
)
def test_missing_is_what_netcdf4_masks(tmp_path, dtype, attrs, opening):
    path = written(tmp_path / "v.nc", dtype, attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    # Versions of netCDF4 differ on unwritten values. A byte has no value to spare for them.
    expected[120:] = -127 if (dtype, attrs) == ("i1", {}) else np.nan
    with xr.open_dataset(path, **opening) as opened:
        with nothing_computed():
            plain = as_plain(opened.v)
        assert not plain.variable._in_memory
        assert_allclose(plain, expected, rtol=1e-6)
        assert_allclose(as_plain(plain), expected, rtol=1e-6)


def test_a_range_in_floats_on_packed_integers_is_unpacked(tmp_path):
    path = written(tmp_path / "v.nc", "i2", PACKED | {"valid_range": np.float32([244.2, 255.7])})
    assert_allclose(as_plain(xr.load_dataarray(path)).dropna("n")[[0, -1]], [244.2, 255.7], 1e-6)


@pytest.mark.parametrize("code", [244.1, np.float32(244.1)])
def test_a_code_in_floats_on_packed_integers_is_unpacked(tmp_path, code):
    path = written(tmp_path / "v.nc", "i2", PACKED | {"missing_value": code})
    assert np.flatnonzero(as_plain(xr.load_dataarray(path))[:120].isnull()).tolist() == [1]


@pytest.mark.parametrize(
    ("units", "fill", "code", "is_masked"),
    [
        ("mm", None, -3276.7, True),
        ("kg m-2 s-1", None, -3276.8, True),
        ("J m-2", None, -3276.7, False),
        ("mm", np.nan, -3276.7, False),
        ("mm", np.nan, -327.68, False),
        ("mm", np.nan, 6553.5, False),
    ],
)
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_scaled_fill_is_a_gap_or_is_warned_of(tmp_path, units, fill, code, is_masked, chunks):
    record = RECORD[:730].fillna(1).astype("f4").rename("v").assign_attrs(units=units)
    record[5:9] = code
    record.to_netcdf(tmp_path / "v.nc", encoding={"v": {"_FillValue": fill}})
    with caught() as messages, xr.open_dataset(tmp_path / "v.nc", chunks=chunks) as opened:
        table = opened.evmiss.blocks().compute()
    assert (table.n_possible - table.n_observed).sum() == 4 * is_masked
    assert any(f"missing_values={code}" in message for message in messages) != is_masked


def test_a_range_that_cuts_measurements_warns_and_one_that_cuts_codes_does_not():
    coded = RECORD.assign_attrs(valid_range=[0.0, 500.0]).copy()
    coded[100:140] = 888
    with caught() as messages:
        assert_same_fit(coded.evmiss.fit(), RECORD.where(coded < 500).evmiss.fit())
        assert not messages
        RECORD.assign_attrs(valid_max=30).evmiss.blocks()
    assert len(messages) == 1
    assert "delete the attributes" in messages[0]


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_range_that_outlived_a_change_of_units_is_not_used(is_lazy):
    record = (RECORD.chunk(time=3000) if is_lazy else RECORD).assign_attrs(valid_range=[185, 330])
    with caught() as messages:
        xr.testing.assert_equal(record.evmiss.blocks().compute(), RECORD.evmiss.blocks())
    assert "not used" in messages[0]


def test_maxima_counts_and_covariates_are_unpacked():
    def packed(array):
        return (array * 100).round().astype("i4").assign_attrs(scale_factor=0.01)

    table = RECORD.round(2).evmiss.blocks()
    columns = [table[name] for name in ("block_extreme", "n_observed", "n_possible")]
    index = xr.DataArray(np.arange(20) % 7 / 4, {"year": table.year.values})
    fit = from_blocks(*map(packed, columns)).evmiss.fit(covariates={"index": packed(index)})
    assert_same_fit(fit, table.evmiss.fit(covariates={"index": index}), rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_quantities_keep_their_units():
    unit = pytest.importorskip("pint").UnitRegistry()
    for record in (RECORD, RECORD.chunk(time=3000)):
        fit = record.copy(data=unit.Quantity(record.data, "cm")).evmiss.fit()
        assert fit.return_level.units == "centimeter"
        assert_same_fit(fit, RECORD.evmiss.fit())
    maxima = unit.Quantity([np.nan, 40.0], "cm")
    table = from_blocks(maxima, upper=unit.Quantity(2, "m"))
    assert (table.block_upper[0], table.block_upper.units) == (200, "centimeter")
    index = RECORD.copy(data=unit.Quantity(np.arange(RECORD.size) / 1e3, "K"))
    assert RECORD.evmiss.fit(covariates={"t": index}).covariate_t.units == "kelvin"
    for call in (
        lambda: from_blocks(maxima, unit.Quantity([0, 3], "day"), 5),
        lambda: from_blocks(maxima.magnitude, upper=unit.Quantity(2, "m")),
        lambda: RECORD.evmiss.blocks(missing_values=unit.Quantity(2, "m")),
    ):
        with pytest.raises(ValueError, match="is a quantity in"):
            call()


def test_a_sparse_array_is_filled_in():
    sparse = pytest.importorskip("sparse")
    record = RECORD.where(RECORD > 18)
    held = record.copy(data=sparse.COO.from_numpy(record.values, fill_value=np.nan))
    xr.testing.assert_equal(held.evmiss.blocks(), record.evmiss.blocks())


@pytest.mark.parametrize("is_lazy", [False, True])
def test_places_survive_a_join_that_gives_them_a_time_axis(is_lazy):
    gauges = network(2, end="1984-12-31").drop_vars("station").to_dataset()
    gauges = gauges.assign(station_id=("station", [101, 202]), lat=("station", [50.0, 51.0]))
    early, late = (gauges.isel(time=part) for part in (slice(700), slice(700, None)))
    early, late = (part.chunk() if is_lazy else part for part in (early, late))
    table = xr.concat([early, late], "time", data_vars="all").evmiss.blocks()
    xr.testing.assert_equal(table, gauges.evmiss.blocks())
    assert_array_equal(table.station_id, [101, 202])
    with pytest.raises(ValueError, match="different stations were joined"):
        xr.concat([early, late.isel(station=[1, 0])], "time", data_vars="all").evmiss.blocks()
