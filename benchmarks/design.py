"""Calibration of preset="design" over a service life, on simulated records whose truth is known.

Each record has 50 years, and its level is for the next 50 at risk=0.1. The figure is the true
chance that the predictive level is passed, averaged over the records.
"""

import warnings

import numpy as np
import xarray as xr
from scipy.special import log_ndtr
from scipy.stats import genextreme

import xevmiss
from benchmarks.measure import report
from benchmarks.simulated_fields import smoothed_noise

YEARS = np.arange(1975, 2075)
N_FITTED = 50
WARMING = xr.DataArray(0.02 * (YEARS - YEARS[0]), {"year": YEARS})
N_SERIES = 1000
N_NETWORKS, SIDE = 64, 7
# Each climate's mu, sigma, xi and trend, and its slopes for each degree
CLIMATES = {
    "rain": (40.0, 12.0, 0.1, "proportional", (0.0, 0.07, 0.2)),
    "heat": (35.0, 1.6, -0.15, "location", (0.0, 1.2, 3.0)),
}


def truth(climate, slope):
    """The distribution on (year, 1)."""
    mu, sigma, xi, trend, _ = CLIMATES[climate]
    change = slope * WARMING.values[:, None]
    if trend == "proportional":
        return genextreme(-xi, mu * np.exp(change), sigma * np.exp(change))
    return genextreme(-xi, mu + change, sigma)


def true_risks(climate, slope, normal, **coords):
    """The true risk of each cell's predictive level. `normal` ranks its years, on (year, cell)."""
    gev = truth(climate, slope)
    maxima = gev.ppf(np.exp(log_ndtr(normal)))[:N_FITTED]
    maxima = xr.DataArray(maxima, {"year": YEARS[:N_FITTED], **coords}, ("year", "cell"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xevmiss.EvmissWarning)
        fit = xevmiss.from_blocks(maxima, dim="year").evmiss.fit(
            preset="design",
            covariates={"warming": WARMING},
            trend=CLIMATES[climate][3],
            interval=None,  # The fit's own levels are not needed, and design_level() ignores this.
        )
        years = (YEARS[N_FITTED], YEARS[-1])
        level = fit.evmiss.design_level(years=years, risk=0.1, interval="posterior")
    return 1 - gev.cdf(level.predictive_level.values)[N_FITTED:].prod(axis=0)


def single_series(climate, slope, n_series=N_SERIES):
    normal = np.random.default_rng(0).standard_normal((len(YEARS), n_series))
    return true_risks(climate, slope, normal)


def networks(climate, slope, n_networks=N_NETWORKS):
    """The mean risk in each of several networks, whose neighbours share their storms."""
    x, y = np.divmod(np.arange(SIDE**2, dtype=float), SIDE)
    risks = []
    for seed in range(n_networks):
        normal = smoothed_noise(np.random.default_rng(seed), len(YEARS), SIDE, 0.7)
        cells = normal.reshape(len(YEARS), -1)
        risks.append(np.nanmean(true_risks(climate, slope, cells, x=("cell", x), y=("cell", y))))
    return np.array(risks)


def main():
    verdicts = []
    for name, simulate in {"one series": single_series, "a network": networks}.items():
        for climate, (*_, slopes) in CLIMATES.items():
            for slope in slopes:
                risks = simulate(climate, slope)
                risks = risks[np.isfinite(risks)]
                detail = f"{risks.mean():.3f} +- {risks.std() / np.sqrt(len(risks)):.3f}"
                work = f"{climate}, slope {slope:g}, {name}: chance of being passed"
                verdicts.append(
                    report(work, risks.mean(), at_least=0.07, at_most=0.13, detail=detail)
                )
    return all(verdicts)
