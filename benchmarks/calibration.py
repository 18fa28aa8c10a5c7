"""Do intervals cover, and tests reject, as often as they say? Simulated GEV blocks with gaps."""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import genextreme

import xevmiss

FIRST_YEAR, DAYS, PERIOD = 1961, 365, 100
MU, SIGMA, SLOPE = 10.0, 2.0, 0.03
SHAPES = (-0.2, 0.1)
COVERAGE, REJECTION = (0.92, 0.98), (0.03, 0.07)


def half_gappy(rng, shape):
    """Half the years are complete. The others have lost up to 60% of their days."""
    return DAYS - (rng.random(shape) < 0.5) * rng.integers(1, 0.6 * DAYS, shape)


def gappy_early(rng, shape):
    """The first year has lost up to 80% of its days, and the last has lost none."""
    return DAYS - np.rint(DAYS * rng.random(shape) * np.linspace(0.8, 0, shape[1]))


def simulate(n_records, xi, *, slope=0.0, n_blocks=60, counts=half_gappy, seed=0):
    """A block table. `MU` is the last year's location, and each block is drawn from G^r."""
    rng, shape = np.random.default_rng(seed), (n_records, n_blocks)
    n_observed, years = counts(rng, shape), FIRST_YEAR + np.arange(n_blocks)
    mu = MU + slope * (years - years[-1])
    maxima = genextreme.ppf(rng.random(shape) ** (DAYS / n_observed), -xi, mu, SIGMA)
    labels = {"dims": ("record", "year"), "coords": {"year": years}}
    return xevmiss.from_blocks(
        xr.DataArray(maxima, **labels), xr.DataArray(n_observed, **labels), DAYS, dim="year"
    )


def fit(table, **options):
    with warnings.catch_warnings(action="ignore", category=xevmiss.EvmissWarning):
        return table.evmiss.fit(return_periods=PERIOD, interval=None, **options)


def true_level(period, xi, mu=MU):
    return genextreme.isf(1 / period, -xi, mu, SIGMA)


def covered(limits, name, truth):
    """A record with no fit, or no limit, counts as a miss."""
    return ((limits[f"{name}_lower"] <= truth) & (truth <= limits[f"{name}_upper"])).mean().item()


def coverage_of_rarity(found, xi, **options):
    levels = found.evmiss.return_level(PERIOD, **options)
    periods = found.evmiss.return_period(true_level(20, xi), **options)
    return {
        "100-year level": covered(levels, "return_level", true_level(PERIOD, xi)),
        "period of a 20-year event": covered(periods, "period", 20),
    }


def stationary_coverage(n_records, xi, **options):
    return coverage_of_rarity(fit(simulate(n_records, xi)), xi, **options)


def trend_coverage(n_records, xi, **options):
    found = fit(simulate(n_records, xi, slope=SLOPE), covariates="year")
    event, change = true_level(10, xi), SLOPE * (found.sizes["block"] - 1)
    ratio = 0.1 / genextreme.sf(event, -xi, MU - change, SIGMA)
    compared = found.evmiss.probability_ratio(event, reference={"year": FIRST_YEAR}, **options)
    return {
        "slope": covered(found.evmiss.confint(**options), "mu_slope_year", SLOPE),
        **coverage_of_rarity(found, xi, **options),
        "probability ratio": covered(compared, "ratio", ratio),
        "intensity change": covered(compared, "intensity_change", change),
    }


def coverages(n_records, interval):
    """On (model, quantity) by xi."""
    options = {"interval": interval} | ({"n_bootstrap": 500} if interval == "bootstrap" else {})
    models = {"stationary": stationary_coverage, "trend": trend_coverage}
    return pd.concat(
        {
            model: pd.DataFrame({xi: measure(n_records, xi, **options) for xi in SHAPES})
            for model, measure in models.items()
        }
    )


def rejection_rate(n_records, xi, *, slope=0.0):
    """The share of true models that the goodness-of-fit test rejects at 5%."""
    found = fit(simulate(n_records, xi, slope=slope), covariates="year" if slope else None)
    return (found.evmiss.goodness_of_fit(n_bootstrap=199).p_value <= 0.05).mean().item()


def false_trend(n_records, method):
    """With no true trend, and the most gaps in the early years."""
    found = fit(simulate(n_records, 0.1, counts=gappy_early), covariates="year", method=method)
    per_century = 100 * found.mu_slope_year / SIGMA
    return {
        "sigmas a century": per_century.mean().item(),
        "se": per_century.std().item() / n_records**0.5,
        "significant at 5%": (found.trend_p_value < 0.05).mean().item(),
    }


def prior_effect(n_records, xi):
    """The 100-year level's errors over sigma, from 20 blocks, where both fits succeed."""
    table = simulate(n_records, xi, n_blocks=20)
    priors = {"no prior": None, "geophysical": "geophysical"}
    levels = {
        key: fit(table, shape_prior=p).return_level.values.ravel() for key, p in priors.items()
    }
    errors = (pd.DataFrame(levels) - true_level(PERIOD, xi)) / SIGMA
    both = errors.dropna()
    columns = {
        "bias": both.mean(),
        "rmse": (both**2).mean() ** 0.5,
        "median size": both.abs().median(),
    }
    return pd.DataFrame(columns | {"failed": errors.isna().sum()})


def is_within(values, limits):
    return bool(np.all((limits[0] <= np.asarray(values)) & (np.asarray(values) <= limits[1])))


def main(n_records=4000) -> bool:
    """Print the figures, and return whether the targets are met."""
    sizes = {"profile": n_records, "delta": n_records, "bootstrap": n_records // 4}
    cover = {kind: coverages(n, kind) for kind, n in sizes.items()}
    models = {"stationary": 0.0, "trend": SLOPE}
    rejected = pd.DataFrame(
        {
            xi: {k: rejection_rate(n_records, xi, slope=s) for k, s in models.items()}
            for xi in SHAPES
        }
    )
    trends = pd.DataFrame({m: false_trend(n_records, m) for m in ("naive", "adjust")}).T
    priors = pd.concat({xi: prior_effect(n_records, xi) for xi in (0.1, -0.3)})
    for title, table in {
        "Coverage of 95% intervals, by xi; the bootstrap on a quarter as many": pd.concat(
            cover, axis=1
        ),
        "True models rejected at 5% by the goodness-of-fit test, by xi": rejected,
        "Trend in mu where there is none": trends,
        "Error of the 100-year level from 20 blocks, over sigma, by xi": priors,
    }.items():
        print(f"{title} ({n_records} records)\n{table.round(3).to_string()}\n")
    # Maximum likelihood has a slight bias of its own, so the slope is not quite 0 by any method.
    slope = trends["sigmas a century"].abs()
    is_false = (trends["significant at 5%"] > REJECTION[1]) | (slope > 0.1 * slope["naive"])
    is_met = (
        is_within(cover["profile"], COVERAGE)
        and is_within(rejected, REJECTION)
        and is_false.to_dict() == {"naive": True, "adjust": False}
        and priors.loc[0.1, "rmse"].idxmin() == "geophysical"
    )
    print("Targets met." if is_met else "Targets missed.")
    return is_met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=4000)
    raise SystemExit(0 if main(parser.parse_args().records) else 1)
