"""How often the synthesis of a simulated study holds the truth, when its models are biased.

A study has 70 observed years and six models of 120 years, with one to three members each. Every
model has its own error in the location, the scale, the shape and the response to warming, and its
own rate of warming. One is in other units. The event is the true 30-year level at 1.2 degrees.

The target is for models whose errors are their own. In the other rows, all of a study's models also
share an error in their response, which the protocol does not claim to allow for.
"""

import warnings

import numpy as np
import xarray as xr
from scipy.stats import genextreme

import xevmiss
from benchmarks.measure import report

N_STUDIES = 1000
OBSERVED_YEARS, MODEL_YEARS = np.arange(1955, 2025), np.arange(1905, 2025)
WARMING, PERIOD = 1.2, 30
# Each model's members, and its rate of warming over the observed one
MODELS = ((1, 0.8), (1, 1.3), (2, 0.9), (2, 1.2), (3, 1.0), (3, 1.1))
# Each climate's mu, sigma, xi, slope and trend, its units, and those of the first model
CLIMATES = {
    "heat": (33.0, 1.7, -0.15, 1.8, "location", "degC", ("K", 1.0, 273.15)),
    "rain": (40.0, 12.0, 0.1, 0.07, "proportional", "mm", ("m", 0.001, 0.0)),
}
# The standard deviations of a model's errors: of mu in sigmas, of log sigma, of xi, and of the
# slope as a share of the true one
BIASES = (0.5, 0.15, 0.05, 0.25)
SHARED_BIAS = 0.25


def warming_in(years, rate=1.0):
    return xr.DataArray(rate * WARMING * ((years - 1905) / 119) ** 2, {"year": years})


def distribution(trend, mu, sigma, xi, slope, warming):
    if trend == "proportional":
        return genextreme(-xi, mu * np.exp(slope * warming), sigma * np.exp(slope * warming))
    return genextreme(-xi, mu + slope * warming, sigma)


def fit_sample(rng, trend, parameters, warming, n_members, n_studies, units):
    gev = distribution(trend, *parameters, warming.values[:, None, None])
    name, factor, offset = units
    values = gev.rvs((warming.size, n_members, n_studies), random_state=rng) * factor + offset
    maxima = xr.DataArray(
        values, warming.coords, ("year", "member", "study"), attrs={"units": name}
    )
    return xevmiss.from_blocks(maxima, dim="year").evmiss.fit(
        covariates={"warming": warming}, trend=trend, members="member", interval=None
    )


def simulate(climate, shared_bias, n_studies=N_STUDIES):
    """The studies, and the true change in intensity and probability ratio."""
    mu, sigma, xi, slope, trend, name, other_units = CLIMATES[climate]
    rng, units = np.random.default_rng(0), (name, 1.0, 0.0)
    truth = mu, sigma, xi, slope
    observed = fit_sample(rng, trend, truth, warming_in(OBSERVED_YEARS), 1, n_studies, units)
    shared = shared_bias * rng.standard_normal(n_studies)
    models = {}
    for k, (n_members, rate) in enumerate(MODELS):
        errors = np.array(BIASES)[:, None] * rng.standard_normal((len(BIASES), n_studies))
        biased = (
            mu + sigma * errors[0],
            sigma * np.exp(errors[1]),
            xi + errors[2],
            slope * (1 + errors[3] + shared),
        )
        warming, own = warming_in(MODEL_YEARS, rate), units if k else other_units
        models[f"model {k}"] = fit_sample(rng, trend, biased, warming, n_members, n_studies, own)
    value = distribution(trend, *truth, WARMING).isf(1 / PERIOD)
    study = xevmiss.attribute(
        {"observed": observed}, models, value, at={"warming": WARMING}, reference={"warming": 0}
    )
    change = 100 * np.expm1(slope * WARMING) if trend == "proportional" else slope * WARMING
    return study, change, 1 / PERIOD / distribution(trend, *truth, 0).sf(value)


def coverage(study, source, name, truth):
    """In per cent. A study with no interval counts as a miss."""
    row = study.sel(source=source)
    return 100 * float(((row[f"{name}_lower"] <= truth) & (truth <= row[f"{name}_upper"])).mean())


def main():
    met = []
    for climate in CLIMATES:
        for shared_bias in (0.0, SHARED_BIAS):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xevmiss.EvmissWarning)
                study, change, ratio = simulate(climate, shared_bias)
            alone = [coverage(study, s, "intensity_change", change) for s in ("observed", "models")]
            widths = (study.intensity_change_upper - study.intensity_change_lower).median("study")
            narrower = widths.sel(source="synthesis") / widths.sel(source="observed")
            detail = (
                f"observations {alone[0]:.1f}, models {alone[1]:.1f}; "
                f"ratio {coverage(study, 'synthesis', 'ratio', ratio):.1f}; "
                f"{float(narrower):.2f} of the observations' width; "
                f"{float((study.rating == 'bad').sum() / len(MODELS) / N_STUDIES):.0%} rated bad"
            )
            errors = "a shared error too" if shared_bias else "errors of their own"
            work = f"{climate}, models with {errors}: % that hold the change"
            figure = coverage(study, "synthesis", "intensity_change", change)
            met.append(report(work, figure, at_least=None if shared_bias else 93, detail=detail))
    return all(met)
