"""Small fits for the tests of points, diagnostics, influence and plots."""

import warnings

import numpy as np
import xarray as xr
from matplotlib.text import Text
from scipy.stats import genextreme

import xevmiss

LAT, LON = np.array([50.0, 49.5, 49.0]), np.array([352.0, 353.0, 354.0, 355.0])


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        return function(*arguments, **options)


def table(sizes=None, coords=None, *, n=50, xi=0.1, drift=0.0, extreme="max", per_year=1, seed=1):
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


def fitted(blocks, **options):
    return quietly(blocks.evmiss.fit, **options)


def grid(**options):
    return table({"lat": 3, "lon": 4}, {"lat": LAT, "lon": LON}, **options)


def network(names=("Amos", "Brest", "Caen"), **options):
    places = {"lat": ("station", [48.0, 48.4, 49.2]), "lon": ("station", [-1.0, -4.5, 0.4])}
    return table({"station": 3}, {"station": list(names), **places}, **options)


def curvilinear(west=178.0):
    """A sheared grid across the date line."""
    j, i = np.mgrid[:4, :5]
    lat, lon = 60 + 0.5 * j + 0.1 * i, (west + i - 0.2 * j + 180) % 360 - 180
    return table({"j": 4, "i": 5}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})


def frozen(fit, **parameters):
    """scipy's GEV of the maxima that were fitted: for minima, of the negated series."""
    sign = -1 if fit.attrs["extreme"] == "min" else 1
    p = {name: fit[name].values for name in ("mu", "sigma", "xi")} | parameters
    return genextreme(-p["xi"], sign * p["mu"], p["sigma"])


def daily(calendar="standard", years=20, seed=0):
    """A record that peaks in July, with outages."""
    time = xr.date_range("1981-01-01", f"{1981 + years}-01-01", calendar=calendar, inclusive="left")
    record = xr.DataArray(np.zeros(len(time)), {"time": time}, name="heat", attrs={"units": "K"})
    season = -8 * np.cos(2 * np.pi * (record.time.dt.dayofyear.values - 15) / 365)
    record[:] = 290 + season + np.random.default_rng(seed).gumbel(0, 2, len(time))
    record.loc["1985-06-01":"1985-08-30"] = np.nan
    record.loc["1990-01-01":"1990-01-10"] = np.nan
    return record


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


def rain(years=30, freq="D", seed=0):
    time = xr.date_range("1981-01-01", f"{1981 + years}-01-01", freq=freq, inclusive="left")
    values = np.random.default_rng(seed).gamma(0.5, 8, len(time))
    return xr.DataArray(values, {"time": time}, name="rain", attrs={"units": "mm"})
