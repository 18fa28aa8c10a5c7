"""Levels where there is no gauge: on real networks against kriging, and on simulated fields.

A fifth of the stations is left out in turn. The others are fitted with pool="neighbours", and the
100-year level at the places of the fifth is scored on all their years, as in a backtest. The rival
is universal kriging of the pooled level. The records are in `networks` of XEVMISS_DATA_DIR.
"""

import warnings

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

import xevmiss
from benchmarks.measure import report
from benchmarks.networks import NETWORKS, load
from xevmiss.backtest import LARGEST_MISS
from xevmiss.core.places import cell_places
from xevmiss.model.gev import standard_level, variate_of_period

PERIOD, N_FOLDS = 100, 5
LEAST_YEARS = 10  # A shorter record has no standard deviation to score it by.
USING = {
    "Swiss rain": ["alt_m"],
    "Canadian rain": ["elevation"],
    "US heat": ["elevation"],
    "US cold": ["elevation"],
    "British floods": ["area_km2", "yearly_rain_mm", "base_flow_index", "lake_index"],
    "US floods": ["area_km2"],
    "Dutch gusts": ["alt_m"],
    "Canadian hourly rain": ["elevation"],
}
HELD_BACK = ("US floods", "Dutch gusts", "Canadian hourly rain")  # Not seen until all was settled
RIVAL_LOGS = ("area_km2", "yearly_rain_mm")  # The rival is told these. Ours has to find them.
# Each simulated field's kind, its stations, and the range of its storms as a share of its width
FIELDS = {
    "rain": ("rain", 150, 0.0),
    "rain, shared storms": ("rain", 150, 0.15),
    "rain, 40 stations": ("rain", 40, 0.05),
    "rain, one growth curve": ("index", 150, 0.0),
    "rough rain": ("rough", 150, 0.05),
    "even rain": ("even", 150, 0.0),
    "even rain, shared storms": ("even", 150, 0.15),
    "heat, shared storms": ("heat", 150, 0.4),
    "rivers": ("rivers", 150, 0.1),
}
N_FIELDS, FIRST_SEED = 12, 100  # The method was chosen on seeds below this.


def krige(points, design, values, new_points, new_design):
    """Universal kriging, with an exponential covariance and a nugget by maximum likelihood."""
    apart, n = cdist(points, points), len(values)

    def solve(logs):
        reach, nugget = np.exp(logs)
        factor = cho_factor(np.exp(-apart / reach) + nugget * np.eye(n), check_finite=False)
        weighted = cho_solve(factor, design)
        beta = np.linalg.solve(design.T @ weighted, weighted.T @ values)
        dual = cho_solve(factor, values - design @ beta)
        deviance = (
            n * np.log(dual @ (values - design @ beta)) + 2 * np.log(np.diag(factor[0])).sum()
        )
        return deviance, beta, dual

    start = np.log([0.2 * apart.max(), 0.2])
    bounds = [(start[0] - 6, start[0] + 4), (-12, 5)]
    best = minimize(lambda logs: solve(logs)[0], start, bounds=bounds, tol=1e-7).x
    _, beta, dual = solve(best)
    return new_design @ beta + np.exp(-cdist(new_points, points) / np.exp(best[0])) @ dual


def rival_levels(fit, places, using):
    """The kriged level, and the kriged log of the level where all levels are positive."""

    def describe(cells):
        columns = [np.log(cells[n]) if n in RIVAL_LOGS else cells[n] for n in using]
        return cell_places(cells).values, np.column_stack([np.ones(cells.size), *columns])

    levels = fit["return_level"].squeeze("return_period", drop=True).dropna("station")
    known, new = describe(levels), describe(places)
    if "area_km2" in using:  # Sizes differ by factors.
        return np.exp(krige(*known, np.log(levels.values), *new))
    return krige(*known, levels.values, *new)


def leave_out_fifths(name, seed=0):
    """The extremes, and each station's levels from the other four fifths."""
    values, using, extreme = load(name), USING[name], NETWORKS[name][2]
    fold = np.random.default_rng(seed).permutation(values.sizes["station"]) % N_FOLDS
    levels = np.empty((3, len(fold)))
    for k in range(N_FOLDS):
        table = xevmiss.from_blocks(values.isel(station=fold != k), dim="year", extreme=extreme)
        fit = table.evmiss.fit(pool="neighbours", return_periods=PERIOD)
        places = values.isel(station=fold == k, year=0, drop=True)
        ours = fit.evmiss.interpolate(places, using=using).squeeze("return_period")
        rival = rival_levels(fit, places, using)
        levels[:, fold == k] = ours["return_level"], ours["predictive_level"], rival
    sign = -1 if extreme == "min" else 1
    is_scored = values.count("year").values >= LEAST_YEARS
    extremes = values.where(values.notnull()).transpose("year", "station").values
    return sign * extremes[:, is_scored], sign * levels[:, is_scored]


def score(extremes, level):
    """The quantile loss, and how many times too often the level is exceeded."""
    miss = ((extremes - level) / np.nanstd(extremes, axis=0, ddof=1))[np.isfinite(extremes)]
    miss = miss.clip(-LARGEST_MISS, LARGEST_MISS)
    return np.mean(miss * ((miss > 0) - 1 / PERIOD)), np.mean(miss > 0) * PERIOD


def simulate(kind, n_stations, storms, seed, n_places=100, n_years=50):
    """The maxima at stations with records of 15 to 50 years, and the true level at other places."""
    rng, n = np.random.default_rng(seed), n_stations + n_places
    points = rng.uniform(0, 1, (n, 2))
    apart = cdist(points, points)

    def fields(count, reach, nugget=0.0):
        covariance = (1 - nugget) * np.exp(-apart / reach) + (nugget + 1e-9) * np.eye(n)
        return rng.standard_normal((count, n)) @ np.linalg.cholesky(covariance).T

    a, b, c = fields(3, 0.3, 0.1)
    height = rng.gamma(2, 300, n)
    mu, xi = 40 * np.exp(0.2 * a + height / 3000), 0.1 + 0.05 * c
    sigma = 0.3 * mu * np.exp(0.12 * b)
    if kind == "even":  # Nothing is rough, and only the location varies.
        mu = 40 * np.exp(0.3 * np.sin(3 * points[:, 0]) * points[:, 1] + height / 3000)
        sigma, xi = 0.3 * mu, np.full(n, 0.1)
    elif kind == "index":  # One growth curve holds everywhere.
        sigma, xi = 0.3 * mu, np.full(n, 0.1)
    elif kind == "rough":  # The scale and the shape differ from one station to the next.
        sigma, xi = sigma * rng.lognormal(0, 0.15, n), xi + rng.normal(0, 0.08, n)
    elif kind == "heat":
        mu, sigma, xi = 38 - 6 * points[:, 1] - height / 160 + a, 1.5 * np.exp(0.12 * b), xi - 0.3
    elif kind == "rivers":
        height = 10 ** rng.uniform(1, 4, n)
        mu = height**0.8 * np.exp(0.3 * a + 0.3 * rng.standard_normal(n))
        sigma = 0.35 * mu * np.exp(0.2 * b)
    normal = fields(n_years, storms) if storms else rng.standard_normal((n_years, n))
    maxima = mu + sigma * standard_level(-np.log(-log_ndtr(normal)), xi)
    maxima[np.arange(n_years)[:, None] < rng.integers(0, n_years - 14, n)] = np.nan
    coords = {
        "x": points[:, 0],
        "y": points[:, 1],
        "area" if kind == "rivers" else "height": height,
    }
    coords = {name: ("station", values) for name, values in coords.items()}
    truth = mu + sigma * standard_level(variate_of_period(PERIOD, 1), xi)
    truth = xr.DataArray(truth, coords, "station")
    attrs = {"units": "degC"} if kind == "heat" else {}
    maxima = xr.DataArray(maxima, coords, ("year", "station"), attrs=attrs)
    maxima = maxima.assign_coords(year=1971 + np.arange(n_years))
    return maxima[:, :n_stations], truth[n_stations:]


def coverage(field, pool, first_seed=FIRST_SEED, n_fields=N_FIELDS):
    covered = []
    for seed in range(first_seed, first_seed + n_fields):
        maxima, truth = simulate(*field, seed)
        fit = xevmiss.from_blocks(maxima, dim="year").evmiss.fit(pool=pool, return_periods=PERIOD)
        found = fit.evmiss.interpolate(truth, using="area" if "area" in truth.coords else "height")
        covered.append((found.return_level_lower <= truth) & (truth <= found.return_level_upper))
    return 100 * float(np.mean(covered))


def main():
    warnings.simplefilter("ignore", xevmiss.EvmissWarning)
    verdicts, ratios = [], {}
    for name in USING:
        extremes, levels = leave_out_fifths(name)
        ours, predictive, rival = (score(extremes, level) for level in levels)
        ratios[name] = ours[0] / rival[0]
        detail = f"{ratios[name]:.3f}; the predictive level's: {predictive[0] / rival[0]:.3f}"
        work = f"{name}: loss, over that of kriging"
        verdicts.append(report(work, ratios[name], at_most=1.05, detail=detail))
        detail = f"return_level: {ours[1]:.2f}; kriging: {rival[1]:.2f}"
        work = f"{name}: predictive level, times too often"
        verdicts.append(report(work, predictive[1], at_least=0.5, at_most=1.6, detail=detail))
    mean = np.mean([ratio for name, ratio in ratios.items() if name not in HELD_BACK])
    verdicts.append(report("the first five: mean loss", mean, at_most=1.01, detail=f"{mean:.3f}"))
    for name, field in FIELDS.items():
        for pool in ("neighbours", None):
            work = f"{name}, pool={pool}: % covered"
            verdicts.append(report(work, coverage(field, pool), at_least=90, at_most=98))
    return all(verdicts)
