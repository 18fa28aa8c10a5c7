"""Seeded records and block tables for the tests, and helpers to fit them and read the results."""

import warnings
from contextlib import contextmanager

import dask
import numpy as np
import oracles
import pandas as pd
import xarray as xr
from matplotlib.text import Text
from scipy.stats import genextreme

import xevmiss

DAYS = 365
LAT, LON = np.array([50.0, 49.5, 49.0]), np.array([352.0, 353.0, 354.0, 355.0])
METHODS = ("adjust", "naive", "discard", "weight1", "weight2", "events")
ESTIMATES = ["mu", "sigma", "xi", "mu_se", "return_level", "log_likelihood", "n_blocks", "status"]


# Records, as DataArrays


def series(start="1981-01-01", end="2010-12-31", freq="D", calendar="standard", seed=0):
    """Independent Gumbel values, with no gaps."""
    is_model = calendar != "standard"
    time = xr.date_range(start, end, freq=freq, calendar=calendar, use_cftime=is_model)
    return series_on(time, seed)


def series_on(time, seed=0):
    values = np.random.default_rng(seed).gumbel(20, 3, len(time))
    return xr.DataArray(values, {"time": time}, "time", name="x")


def network(n_stations=3, **options):
    stations = [series(**options, seed=seed) for seed in range(n_stations)]
    return xr.concat(stations, "station").assign_coords(station=list("abcdefgh"[:n_stations]))


def with_outages(record, seed=0):
    """Each cell loses some weeks in about half of its years, but keeps its first and last day."""
    rng, values = np.random.default_rng(seed), record.transpose(..., "time").values.copy()
    for cell in values.reshape(-1, values.shape[-1]):
        for start in rng.integers(1, len(cell) - 120, len(cell) // 700):
            cell[start : start + rng.integers(5, 120)] = np.nan
    return record.transpose(..., "time").copy(data=values).transpose(*record.dims)


def gamma_series(years=30, freq="D", seed=0):
    """Skewed, positive values, like rain, with no gaps."""
    time = xr.date_range("1981-01-01", f"{1981 + years}-01-01", freq=freq, inclusive="left")
    values = np.random.default_rng(seed).gamma(0.5, 8, len(time))
    return xr.DataArray(values, {"time": time}, name="rain", attrs={"units": "mm"})


def heat_series(calendar="standard", years=20, seed=0):
    """A record that peaks in July, with outages."""
    time = xr.date_range("1981-01-01", f"{1981 + years}-01-01", calendar=calendar, inclusive="left")
    record = xr.DataArray(np.zeros(len(time)), {"time": time}, name="heat", attrs={"units": "K"})
    season = -8 * np.cos(2 * np.pi * (record.time.dt.dayofyear.values - 15) / 365)
    record[:] = 290 + season + np.random.default_rng(seed).gumbel(0, 2, len(time))
    record.loc["1985-06-01":"1985-08-30"] = np.nan
    record.loc["1990-01-01":"1990-01-10"] = np.nan
    return record


def seasonal_cells(seed, n_cells=3, n_years=20, outages=25, freq="D"):
    """Seasonal, dependent values on (time, cell), with outages of up to five months."""
    rng = np.random.default_rng(seed)
    time = pd.date_range("1981", str(1981 + n_years), freq=freq, inclusive="left")
    noise = rng.normal(size=(len(time) + 1, n_cells))
    values = noise[1:] + noise[:-1] - 2 * np.cos(2 * np.pi * time.day_of_year.values / 365)[:, None]
    year = len(time) // n_years
    for cell in range(n_cells):
        for start in rng.integers(year, len(time) - 2 * year, outages):
            values[start : start + rng.integers(1, year * 5 // 12), cell] = np.nan
    return xr.DataArray(values, {"time": time}, ("time", "cell"), "tx", {"units": "K"})


# Records as files hold them: Datasets with CF attributes, and a covariate


def rain_grid(n_years=20, shape=(2, 3), calendar="standard"):
    """Daily values from 1990. The last cell is empty, and the first row has an outage."""
    end = f"{1990 + n_years}-01-01"
    time = xr.date_range("1990-01-01", end, inclusive="left", calendar=calendar)
    values = np.random.default_rng(0).gumbel(10, 2, (len(time), *shape)).round(2)
    values[400:500, 0] = values[:, -1, -1] = np.nan
    lat = {"standard_name": "latitude", "units": "degrees_north"}
    lon = {"standard_name": "longitude", "units": "degrees_east"}
    return xr.Dataset(
        {"rain": (("time", "lat", "lon"), values, {"long_name": "daily rain", "units": "mm"})},
        {
            "time": ("time", time, {"standard_name": "time"}),
            "lat": ("lat", 40.0 + np.arange(shape[0]), lat),
            "lon": ("lon", 3.0 + np.arange(shape[1]), lon),
        },
    )


def rain_series(n_years=20):
    """The grid's first cell, with its outage."""
    return rain_grid(n_years).isel(lat=0, lon=0, drop=True)


def rain_network(names=("007", "Liège", "=SUM(A1)", "<b>")):
    """The grid's first row as stations, whose names are awkward to write to files."""
    cells = rain_grid(shape=(2, len(names))).isel(lat=0, drop=True)
    stations = cells.rename_dims(lon="station").drop_indexes("lon").transpose("station", "time")
    return stations.assign_coords(station=np.array(names, object))


def yearly_index(first=1985, n_years=30):
    values = np.random.default_rng(1).normal(size=n_years).round(3)
    return xr.DataArray(values, {"year": first + np.arange(n_years)}, name="soi")


# Block tables


def gappy_maxima(seed, shape=(50,), most_missing=0.4, **gev):
    """Maxima and their exposures, which are whole numbers of days."""
    rng = np.random.default_rng(seed)
    exposure = np.ceil(DAYS * rng.uniform(1 - most_missing, 1, shape)) / DAYS
    exposure[..., 0] = 1
    return oracles.simulate(rng, shape, exposure=exposure, **gev), exposure


def table_of(maxima, exposure=1.0, **options):
    """A table of years from 1951, with the block last."""
    dims = ("cell", "year")[-maxima.ndim :]
    coords = {"year": 1951 + np.arange(maxima.shape[-1])}
    counts = np.broadcast_to(np.rint(exposure * DAYS), maxima.shape)
    arrays = (xr.DataArray(array, coords, dims) for array in (maxima, counts))
    return xevmiss.from_blocks(*arrays, DAYS, dim="year", **{"blocks_per_year": 1, **options})


def gev_table(
    sizes=None, coords=None, *, n=50, xi=0.1, drift=0.0, extreme="max", per_year=1, seed=1
):
    """Blocks drawn from G^r. The fourth and eighth are badly observed, and the sixth is empty."""
    rng, sizes = np.random.default_rng(seed), sizes or {}
    shape = (*sizes.values(), n)
    observed = rng.integers(340, 366, shape)
    observed[..., [3, 5, 7]] = 60, 0, 120
    with np.errstate(divide="ignore"):
        values = genextreme.ppf(rng.random(shape) ** (365 / observed), -xi, 20, 2)
    values = np.where(observed > 0, values + drift * np.arange(n), np.nan)
    maxima = xr.DataArray(
        values if extreme == "max" else -values,
        dims=(*sizes, "year"),
        coords={"year": 1960 + np.arange(n), **(coords or {})},
        attrs={"long_name": "rain", "units": "mm"},
    )
    counts = maxima.copy(data=observed).drop_attrs()
    return xevmiss.from_blocks(
        maxima, counts, 365, dim="year", extreme=extreme, blocks_per_year=per_year
    )


def grid_table(**options):
    return gev_table({"lat": 3, "lon": 4}, {"lat": LAT, "lon": LON}, **options)


def network_table(names=("Amos", "Brest", "Caen"), **options):
    places = {"lat": ("station", [48.0, 48.4, 49.2]), "lon": ("station", [-1.0, -4.5, 0.4])}
    return gev_table({"station": 3}, {"station": list(names), **places}, **options)


def curvilinear_table(west=178.0):
    """A sheared grid across the date line."""
    j, i = np.mgrid[:4, :5]
    lat, lon = 60 + 0.5 * j + 0.1 * i, (west + i - 0.2 * j + 180) % 360 - 180
    return gev_table({"j": 4, "i": 5}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})


# Fitting and comparing


def quietly(function, *arguments, **options):
    """The computed result of a call, without its cautions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return function(*arguments, **options).compute()


def fitted(data, **options):
    """A fit, without its cautions. It stays lazy if the data are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return data.evmiss.fit(**options)


@contextmanager
def caught():
    """The words of each warning given inside, of whatever class. They are there on leaving."""
    messages = []
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        yield messages
    assert all(w.category is xevmiss.EvmissWarning for w in found), [str(w) for w in found]
    messages.extend(str(w.message) for w in found)


@contextmanager
def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed.")

    with dask.config.set(scheduler=refuse):
        yield


def assert_same_fit(one, other, rtol=1e-9):
    one, other = (fit[ESTIMATES].reset_coords(drop=True).compute() for fit in (one, other))
    assert (one.status == 0).any()
    dims = list(one.dims)
    xr.testing.assert_allclose(one.transpose(*dims), other.transpose(*dims), rtol=rtol, atol=rtol)


def assert_equal(one, other):
    """As xarray's, but dates may be in different units, which pandas 2 takes for a difference."""

    def in_microseconds(data):
        dates = {name: index for name, index in data.indexes.items() if index.dtype.kind == "M"}
        return data.assign_coords({name: index.as_unit("us") for name, index in dates.items()})

    xr.testing.assert_equal(in_microseconds(one), in_microseconds(other))


def scipy_gev(fit, **parameters):
    """scipy's GEV of the maxima that were fitted: for minima, of the negated series."""
    sign = -1 if fit.attrs["extreme"] == "min" else 1
    p = {name: fit[name].values for name in ("mu", "sigma", "xi")} | parameters
    return genextreme(-p["xi"], sign * p["mu"], p["sigma"])


# Reading reports and figures


def printed_rows(text):
    """The rows of numbers in a report, by their label."""
    rows = {}
    for line in str(text).splitlines():
        label, *cells = [cell.strip() for cell in line.split("  ") if cell.strip()] or [""]
        try:
            rows[label] = [float(cell) for cell in cells]
        except ValueError:
            continue
    return {label: numbers for label, numbers in rows.items() if numbers}


def artists(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def words(ax):
    """All the text of a figure, with line breaks undone."""
    texts = np.ravel(ax)[0].figure.findobj(Text)
    return " | ".join(text.get_text().replace("\n", " ") for text in texts if text.get_text())


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def band_at(ax, x):
    corners = artists(ax, "band")[0].get_paths()[0].vertices
    heights = corners[np.isclose(corners[:, 0], x, rtol=1e-10), 1]
    return heights.min(), heights.max()


def papers_axis(period):
    return -np.log10(-np.log(1 - 1 / period))
