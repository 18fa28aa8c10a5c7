"""Grids of annual maxima whose GEV distributions are known, and whose cells share storms."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.special import log_ndtr

from xevmiss.model.gev import standard_level

# Each field's kind, and the standard deviation in cells of the kernel that smooths its storms.
DESIGN = {
    "smooth": ("smooth", 0),
    "smooth, storms over 1 cell": ("smooth", 1),
    "smooth, storms over 3 cells": ("smooth", 3),
    "coast": ("coast", 1),
    "rough": ("rough", 1),
}
OTHERS = {
    "coast, storms over 3 cells": ("coast", 3),
    "rough, storms over 3 cells": ("rough", 3),
    "smooth, storms over 8 cells": ("smooth", 8),
    "hills": ("hills", 1),
    "heat, storms over 3 cells": ("heat", 3),
    "rivers": ("rivers", 1),
}


def parameters(kind, rng, size=30):
    """mu, sigma and xi on (lat, lon)."""
    north, east = np.meshgrid(*[np.linspace(0, 1, size)] * 2, indexing="ij")
    noise = rng.standard_normal((3, size, size))
    mu = 40 * np.exp(0.2 * noise[0])
    ratio = 0.3 * np.exp(0.15 * np.cos(np.pi * north))
    xi = 0.1 + 0.08 * np.sin(np.pi * east) * np.cos(np.pi * north)
    if kind == "coast":
        is_sea = east + 0.3 * north > 0.65
        ratio, xi = ratio * (1 - 0.4 * is_sea), xi + 0.05 - 0.3 * is_sea
    elif kind == "rough":
        ratio, xi = 0.3 * np.exp(0.3 * noise[1]), 0.1 + 0.15 * noise[2]
    elif kind == "hills":  # All three vary over a few cells.
        hills = smoothed_noise(rng, 3, size, 2.5)
        mu, ratio = 40 * np.exp(0.2 * hills[0]), 0.3 * np.exp(0.15 * hills[1])
        xi = 0.1 + 0.08 * hills[2]
    elif kind == "heat":  # Short tails, and a scale that owes nothing to the location
        return 36 - 8 * north + 0.5 * noise[0], 1.5 + 0.6 * east, xi - 0.3
    elif kind == "rivers":
        mu, ratio = 10 ** rng.uniform(0, 3, mu.shape), 1.3 * ratio * np.exp(0.15 * noise[1])
    return mu, mu * ratio, xi


def simulate(kind, storms, seed, size=30, n_years=40, period=100):
    """The maxima on (year, lat, lon), and the true level."""
    rng = np.random.default_rng(seed)
    mu, sigma, xi = parameters(kind, rng, size)
    variates = -np.log(-log_ndtr(smoothed_noise(rng, n_years, size, storms)))
    axis = np.linspace(-3.625, 3.625, size)
    coords = {"year": 1981 + np.arange(n_years), "lat": axis, "lon": 10 + axis}
    maxima = xr.DataArray(mu + sigma * standard_level(variates, xi), coords, name="maxima")
    level = mu + sigma * standard_level(-np.log(-np.log1p(-1 / period)), xi)
    return maxima, maxima.isel(year=0, drop=True).copy(data=level)


def windows_of_storms(correlation, n_cells, n_years=30, xi=0.15, period=100):
    """Maxima on (cell, window, year), of six windows that share storms, and the true level."""
    rng, lags = np.random.default_rng(0), abs(np.subtract.outer(*[np.arange(6)] * 2))
    normal = rng.multivariate_normal(np.zeros(6), correlation**lags, (n_cells, n_years))
    variates = xr.DataArray(-np.log(-log_ndtr(normal)), dims=("cell", "year", "window"))
    mu = xr.DataArray(20 * 1.3 ** np.arange(6), dims="window")
    rarest = -np.log(-np.log1p(-1 / period))
    maxima, level = (mu * (1 + 0.3 * standard_level(y, xi)) for y in (variates, rarest))
    return maxima.assign_coords(year=1991 + np.arange(n_years)), level


def smoothed_noise(rng, n_fields, size, width):
    """Standard normal fields: white noise, smoothed by a Gaussian kernel."""
    margin = int(4 * width + 0.5)
    noise = rng.standard_normal((n_fields, size + 2 * margin, size + 2 * margin))
    kernel = gaussian_filter(np.pad([[1.0]], margin), width, mode="constant")
    smooth = gaussian_filter(noise, (0, width, width)) / np.linalg.norm(kernel)
    return smooth[:, margin : margin + size, margin : margin + size]
