from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import rain_grid
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import xevmiss
from xevmiss.io import files

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
PACKED = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32767}
SAVED_AS = {
    "classic.nc": lambda ds, p: ds.to_netcdf(p, format="NETCDF3_CLASSIC"),
    "records.cdf": lambda ds, p: ds.to_netcdf(p, format="NETCDF3_64BIT", unlimited_dims=["time"]),
    "packed.nc": lambda ds, p: ds.to_netcdf(p, encoding={"rain": PACKED}),
    "no_suffix": lambda ds, p: ds.to_netcdf(p),
    "Liège [1].NC": lambda ds, p: ds.to_netcdf(p),
    "two.zarr": lambda ds, p: ds.to_zarr(p, zarr_format=2),
    "three.zarr": lambda ds, p: ds.chunk(time=1000, lon=2).to_zarr(p),
}


def assert_same_fit(found, record):
    names = ["mu", "sigma", "xi", "return_level_upper", "n_observed"]
    xr.testing.assert_allclose(found[names], record.evmiss.fit()[names])


@pytest.mark.parametrize("name", SAVED_AS)
def test_each_kind_of_file(fitted, name):
    SAVED_AS[name](rain_grid(), name)
    assert_same_fit(fitted("", name), rain_grid())


def test_a_workbook(fitted, series_file):
    series_file.to_dataframe().to_excel("book.xlsx")
    assert_same_fit(fitted("book.xlsx"), series_file)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("inputs", ["part_*.nc", "part_c.nc part_b.nc part_a.nc part_b.nc"])
def test_files_are_joined_in_order_of_time(fitted, inputs, calendar):
    record = rain_grid(calendar=calendar)
    parts = {"b": slice(1000), "c": slice(1000, 4000), "a": slice(4100, None)}
    for name, rows in parts.items():
        record.isel(time=rows).to_netcdf(f"part_{name}.nc")
    assert_same_fit(fitted(inputs), record.drop_isel(time=range(4000, 4100)))


def test_text_files_are_joined(fitted, series_file):
    table = series_file.to_dataframe()
    table[:3000].to_csv("part_1.csv")
    table[3000:].to_csv("part_2.csv", sep=";", decimal=",")
    assert_same_fit(fitted("part_*.csv"), series_file)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda ds: ds.assign_coords(time=ds.time - pd.Timedelta("9D")), "overlap in 'time'"),
        (lambda ds: ds.assign_coords(lon=ds.lon + 1), "differ in 'lon'"),
        (lambda ds: ds.assign(rain=ds.rain.assign_attrs(units="m")), "the units of 'rain'"),
        (lambda ds: ds.convert_calendar("noleap"), "calendar"),
        (lambda ds: ds.rename(rain="snow"), "their variables"),
        (lambda ds: ds.isel(lon=[0]), "the shape of 'rain'"),
    ],
)
def test_files_that_are_not_one_record(refused, change, words):
    rain_grid().isel(time=slice(4000)).to_netcdf("a.nc")
    change(rain_grid().isel(time=slice(4000, None))).to_netcdf("b.nc")
    message = refused("fit a.nc b.nc")
    assert "a.nc and b.nc" in message
    assert words in message


@pytest.mark.parametrize("name", ["classic.nc", "records.cdf", "packed.nc"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_truncated_file(refused, name, kept):
    SAVED_AS[name](rain_grid(), name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(kept * len(content))])
    message = refused(f"fit {name}")
    assert name in message
    assert "truncated" in message


def test_damage_that_shows_only_as_the_values_are_read(refused):
    rain_grid().to_netcdf("rot.nc", encoding={"rain": {"zlib": True, "chunksizes": (500, 2, 3)}})
    content = bytearray(Path("rot.nc").read_bytes())
    content[30_000:30_400] = bytes(400)
    Path("rot.nc").write_bytes(content)
    assert "rot.nc cannot be read" in refused("fit rot.nc --output fit.nc")
    assert [path.name for path in Path().iterdir()] == ["rot.nc"]


@pytest.mark.parametrize(
    ("attrs", "words"), [({"units": "months since 1990-01-01"}, "CF units"), ({}, "Assign dates")]
)
def test_undecoded_time(refused, attrs, words):
    record = rain_grid()
    record.assign_coords(time=("time", np.arange(record.time.size), attrs)).to_netcdf("odd.nc")
    message = refused("fit odd.nc")
    assert "odd.nc" in message
    assert words in message


def test_inputs_that_are_no_record(refused, grid_file, series_file):
    Path("field.grb").write_bytes(b"GRIB" + bytes(100))
    assert "absent*.nc: no such file" in refused("fit absent*.nc")
    assert "GRIB" in refused("fit field.grb")
    assert "folder" in refused("fit .")
    assert "one kind" in refused("fit grid.nc series.csv")


def test_a_mistyped_year_in_hourly_data(refused):
    hours = pd.date_range("2000", periods=100, freq="h").strftime("%Y-%m-%d %H:%M")
    rows = [f"{stamp},1.5" for stamp in [*hours, "9999-01-05 04:00"]]
    Path("hourly.csv").write_text("\n".join(["time,height", *rows]))
    assert "9999" in refused("fit hourly.csv")


def test_a_table_with_counts_is_a_block_table(fitted, refused, series_file):
    blocks = series_file.evmiss.blocks()
    table = blocks.to_dataframe().set_index("year")[["block_extreme", "n_observed", "n_possible"]]
    table.rename(columns={"block_extreme": "peak"}).to_csv("maxima.csv")
    blocks.to_netcdf("blocks.nc")
    table.set_axis(["Peak", "N Observed", "N Possible"], axis=1).to_csv("words.csv")
    for name in ("maxima.csv", "blocks.nc", "words.csv --variable peak"):
        assert fitted(name).mu.item() == pytest.approx(series_file.evmiss.fit().mu.item())
    assert "raw record" in refused("fit maxima.csv --method events")
    table.drop(columns="n_possible").to_csv("half.csv")
    assert "needs both" in refused("fit half.csv --variable block_extreme")


@pytest.mark.parametrize("output", ["", "-o fit.nc", "-o fit.zarr", "-o fit.csv"])
def test_the_record_is_read_once(run, grid_file, monkeypatch, output):
    monkeypatch.setattr(files, "CHUNK_BYTES", 50_000)
    sizes, read = [], NetCDF4ArrayWrapper._getitem

    def counted(self, key):
        values = read(self, key)
        if self.variable_name == "rain":
            sizes.append(values.size)
        return values

    monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counted)
    assert "100-year level" in run(f"fit grid.nc {output}").stdout
    assert len(sizes) > 1
    assert sum(sizes) == grid_file.rain.size


def test_a_lazy_fit_warns_once_with_a_count(run, grid_file):
    grid_file.rain[5, 0, :2] = -9999
    grid_file.to_netcdf("coded.nc")
    (line,) = run("fit coded.nc").stderr.splitlines()
    assert line.startswith("Warning: In 2 of 6 cells")
    assert "--missing-values" in line
    assert not run("fit coded.nc --missing-values -9999").stderr


def test_a_saved_fit_can_be_fitted_again(fitted, grid_file):
    grid_file.evmiss.fit().to_netcdf("first.nc")
    naive = xevmiss.from_blocks(grid_file.rain.resample(time="YS").max()).evmiss.fit()
    xr.testing.assert_allclose(fitted("first.nc --method naive").mu, naive.mu)
