"""The numbers behind the four diagnostic plots, at chosen points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaincinv, gammaincinv

from xevmiss.core.cf import describe, read_attribute
from xevmiss.core.messages import fraction
from xevmiss.core.options import option_names
from xevmiss.core.parallel import OWN_DIMS, Cells
from xevmiss.inference.cautions import answer_cautions
from xevmiss.inference.intervals import CovariateFields, as_result, ask, climate, with_limits
from xevmiss.inference.options import (
    AS_FITTED,
    Interval,
    IntervalQuestion,
    as_periods,
    usual_interval,
)
from xevmiss.inference.points import Labels, cells_of, fit_at, require_fitted
from xevmiss.model.gev import (
    GEV,
    period_of_variate,
    probability_of_variate,
    variate_of_period,
    variate_of_probability,
)
from xevmiss.model.observations import samples_of
from xevmiss.model.options import Climate
from xevmiss.model.specification import fitted_variables, model_of
from xevmiss.model.workspace import LEVEL, SIGMA

# MERGED: The numbers behind the four diagnostic plots, at chosen points.


# Each variable's long name, and a variable that has its units.
ON_BLOCK = {
    "probability": ("probability of a less extreme value in the block", "xi"),
    "adjusted_extreme": ("extreme of a complete block at the same probability", "mu"),
    "plotting_position": ("rank of the probability, over the number of blocks plus one", "xi"),
    "probability_lower": ("lower limit of the probability at this rank", "xi"),
    "probability_upper": ("upper limit of the probability at this rank", "xi"),
    "model_quantile": ("fitted quantile at the plotting position", "mu"),
    "quantile_lower": ("lower limit of the adjusted extreme at this rank", "mu"),
    "quantile_upper": ("upper limit of the adjusted extreme at this rank", "mu"),
}
IF_CENSORED = {
    "is_censored": ("whether the extreme is known only by a bound, a floor or a threshold", "xi"),
    "block_mass": ("share of the empirical distribution at the extreme", "xi"),
}
ON_PEAK = {
    "peak_probability": (
        "probability of a less extreme peak, among those that would be kept",
        "xi",
    ),
    "peak_plotting_position": ("rank of the probability, over the number of peaks plus one", "xi"),
    "peak_probability_lower": ON_BLOCK["probability_lower"],
    "peak_probability_upper": ON_BLOCK["probability_upper"],
    "adjusted_peak": ("peak as rare, at the covariates asked for", "mu"),
    "peak_variate": ("Gumbel variate of the observed rate of peaks as extreme", "xi"),
    "peak_model_quantile": ("fitted quantile at that variate", "mu"),
    "peak_quantile_lower": ("lower limit of the adjusted peak at this rank", "mu"),
    "peak_quantile_upper": ("upper limit of the adjusted peak at this rank", "mu"),
}


def diagnostics(fit: xr.Dataset, at: Climate | None, keywords: Mapping[str, Labels]) -> xr.Dataset:
    interval, point = split_keywords(fit, keywords)
    return diagnostics_of(fit_at(with_climate(fit, at), point), interval)


def split_keywords(
    fit: xr.Dataset, keywords: Mapping[str, Any]
) -> tuple[Interval, dict[str, Labels]]:
    """The interval and the point. By default it is the fit's posterior, or else the usual kind."""
    options = {
        name: value for name, value in keywords.items() if name in option_names(IntervalQuestion)
    }
    point = {name: value for name, value in keywords.items() if name not in options}
    if options.get("interval", AS_FITTED) is AS_FITTED:
        is_posterior = read_attribute(fit, "interval") == "posterior"
        options["interval"] = "posterior" if is_posterior else usual_interval(fit)
    # The PP and QQ plots have bands whatever the interval, so the confidence is never unused.
    confidence = options.pop("confidence", AS_FITTED)
    interval = IntervalQuestion(**options).interval_for(fit)
    if confidence is not AS_FITTED:
        interval = replace(interval, confidence=fraction("confidence", confidence, 0.95))
    return interval, point


def diagnostics_of(points: xr.Dataset, interval: Interval) -> xr.Dataset:
    """For a fit with its climate, already in memory, at one point or along one dimension."""
    cells = [require_fitted(cell) for cell in cells_of(points)]
    per_year = model_of(points).blocks_per_year
    longest = as_periods(read_attribute(points, "return_periods")).max()
    each = [_of_data(cell, float(np.max(interval.confidence))) for cell in cells]
    least = min(
        float(own["peak_variate"].min()) if "peak_variate" in own else np.inf for own in each
    )
    variates = curve_variates(points.sizes["block"], least, per_year, longest)
    each = [own | _curve(cell, variates, interval) for own, cell in zip(each, cells, strict=True)]
    result = as_result(points, {}, interval)
    periods = period_of_variate(variates, per_year)
    curve = {
        "variate": ("variate", variates, labels("Gumbel variate of a block", "xi", points)),
        "return_period": ("variate", periods, describe("return_period", points)),
    }
    return with_table(result.assign(stacked(each, points)), points).assign_coords(curve)


def _of_data(cell: xr.Dataset, confidence: float) -> dict[str, xr.Variable]:
    gev, known = distribution(cell, asked_climate(cell)), block_variates(cell)
    exposure, floor = block_exposures(cell), model_of(cell).floor
    adjusted = [
        adjusted_variate(v, exposure) for v in (known.events[:, 0], known.lower, known.upper)
    ]
    ranked = order_statistics(adjusted[0], adjusted[1], adjusted[2], gev, confidence)
    is_beyond = np.isinf(adjusted[0])  # A fit by L-moments may end short of an observation.
    ranked["adjusted_extreme"][is_beyond] = cell["block_extreme"].values[is_beyond]
    found = {
        name: xr.Variable("block", ranked[name], labels(*ON_BLOCK[name], cell)) for name in ON_BLOCK
    }
    if floor is not None or any(
        name in cell for name in ("threshold", "block_lower", "block_upper")
    ):
        ranked["is_censored"] = known.is_censored
        found |= {
            n: xr.Variable("block", ranked[n], labels(*IF_CENSORED[n], cell)) for n in IF_CENSORED
        }
    if "block_peaks" in cell:
        peaks = peak_statistics(known.events, known.upper, exposure, gev, confidence)
        found |= {
            n: xr.Variable(("block", "rank"), peaks[n], labels(*ON_PEAK[n], cell)) for n in ON_PEAK
        }
    values = density_values(adjusted[0], gev)
    if floor is not None:
        values = values.clip(floor)
        found |= {
            n: v.copy(data=v.values.clip(floor))
            for n, v in found.items()
            if "quantile" in n or "adjusted" in n
        }
    return found | {
        "density_at": xr.Variable("abscissa", values, describe("block_extreme", cell)),
        "density": xr.Variable("abscissa", gev.density(values), _density_labels(cell)),
    }


def _curve(cell: xr.Dataset, variates: np.ndarray, interval: Interval) -> dict[str, xr.Variable]:
    at = asked_climate(cell)
    answer = ask(cell, [LEVEL] * len(variates), xr.Variable("target", variates), interval, at)
    levels = {"return_level": answer["value"]} | with_limits("return_level", answer, interval)
    levels |= {"predictive_level": answer["predictive"]} if "predictive" in answer else {}
    levels["cautions"] = answer_cautions(cell, [at], answers=[answer])
    return {
        name: xr.Variable(["variate"][: level.ndim], level.values, describe(name, cell))
        for name, level in levels.items()
    }


def _density_labels(cell: xr.Dataset) -> dict[str, str]:
    units = cell["block_extreme"].attrs.get("units")
    return {"long_name": "fitted density"} | ({"units": f"1/({units})"} if units else {})


# MERGED: What the diagnostics and the influence curves share: a cell's distributions, and labels.


# The part of the block table that goes with results on `block`.
TABLE: tuple[str, ...] = ("block_extreme", "n_observed", "n_possible", "exposure", "weight")
TABLE += ("block_peaks", "threshold", "block_lower", "block_upper")


def with_climate(fit: xr.Dataset, at: object) -> xr.Dataset:
    """The fit with the covariates that were asked for, so that they go with it to its points."""
    values = climate(fit, at)
    for name, value in values.items():
        if not set(value.dims) <= set(fit["status"].dims):
            raise ValueError(f"at[{name!r}] must be one value here. Call this once for each.")
    return fit.assign({f"asked_{name}": value.variable for name, value in values.items()})


def asked_climate(points: xr.Dataset) -> CovariateFields:
    names = model_of(points).covariates
    return {name: xr.DataArray(points.variables[f"asked_{name}"]) for name in names}


def distribution(cell: xr.Dataset, at: CovariateFields | None = None) -> GEV:
    """The GEV of a complete block at some covariates: by default, the fit's own."""
    targets = [LEVEL, SIGMA], xr.Variable("target", np.zeros(2))
    mu, sigma = ask(cell, *targets, Interval(None), at)["value"].transpose("target", ...).values
    return GEV(mu, sigma, float(cell["xi"]), model_of(cell).sign)


def block_climates(cell: xr.Dataset) -> CovariateFields:
    """Each block's covariates, along a dimension that a query keeps apart from the sample's."""
    names = model_of(cell).covariates
    return {n: xr.DataArray(cell[f"covariate_{n}"].values, dims="each_block") for n in names}


class Variates(NamedTuple):
    """What is known of each block, as Gumbel variates of a complete block at its own covariates.

    They are as in `Samples`, and NaN for blocks that are not in use.
    """

    events: np.ndarray  # on (block, rank)
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_censored(self) -> np.ndarray:
        return np.isnan(self.events[:, 0]) & ~np.isnan(self.upper)


def block_variates(cell: xr.Dataset) -> Variates:
    model, variables = model_of(cell), fitted_variables(cell, with_blocks=True)
    arrays = {n: v.transpose(*(d for d in OWN_DIMS if d in v.dims)) for n, v in variables.items()}
    cells = Cells(dict(arrays), {name: array.ndim for name, array in arrays.items()})
    samples, gev = samples_of(cells, model, slice(0, 1)), distribution(cell, block_climates(cell))
    ends = [a[0] if a.size else np.nan for a in (samples.lower, samples.upper)]
    events, lower, upper = (
        variate_or_end(gev, np.where(samples.weight[0] > 0, values, np.nan))
        for values in (samples.events[0].T, *ends)
    )
    return Variates(events.T, lower, upper)


def variate_or_end(gev: GEV, maxima: np.ndarray) -> np.ndarray:
    """Of maxima or negated minima, which may be the infinite ends of a bound."""
    is_end = np.isinf(maxima)
    return np.where(is_end, maxima, gev.variate(gev.sign * np.where(is_end, 0.0, maxima)))


def block_exposures(cell: xr.Dataset) -> np.ndarray:
    return cell["exposure"].where(cell["weight"] > 0).values


def labels(long_name: str, like: str, fit: xr.Dataset) -> dict[str, Any]:
    """Attributes with the units of another variable."""
    return describe(like, fit) | {"long_name": long_name}


def stacked(
    each: Sequence[Mapping[str, xr.Variable]], points: xr.Dataset
) -> dict[str, xr.Variable]:
    """The variables of each cell, along the points' dimension if there is one."""
    if not points["status"].dims:
        return dict(each[0])
    dim = str(points["status"].dims[0])
    return {name: xr.Variable.concat([own[name] for own in each], dim) for name in each[0]}


def with_table(result: xr.Dataset, points: xr.Dataset) -> xr.Dataset:
    names = [name for name in (*TABLE, "cautions") if name in points and name not in result]
    table = points[names].transpose(..., "block", "rank", missing_dims="ignore")
    return result.assign({name: table[name] for name in names})


# MERGED: The numbers of the PP, QQ, return level and density plots, for one cell.


CURVE_POINTS = 80
DENSITY_POINTS = 300
# The probability that the density may leave out of a tail. A heavy one would fill the plot.
LEFT_OUT, LEFT_OUT_IF_HEAVY = 0.0005, 0.005
RECORDS_AHEAD = 4  # The return level curve reaches at least so many lengths of the record.


def adjusted_variate(variate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The complete block's variate at the same probability, which is G^r."""
    return variate - np.log(exposure)


def probability_plot(
    probability: np.ndarray, mass: np.ndarray, position: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    """Each value's probability, beside the range of its place among 1 / mass uniform ones."""
    count = 1 / mass + 1
    band = betaincinv(position * count, (1 - position) * count, tails_of(confidence))
    return {
        "probability": probability,
        "plotting_position": position,
        "probability_lower": band[0],
        "probability_upper": band[1],
    }


def quantile_plot(expected: np.ndarray, band: np.ndarray, gev: GEV) -> dict[str, np.ndarray]:
    """From the variates that are expected at each rank, and their limits on (2, value)."""
    lowest, highest = np.sort(gev.level(band), axis=0)
    return {
        "model_quantile": gev.level(expected),
        "quantile_lower": lowest,
        "quantile_upper": highest,
    }


def tails_of(confidence: float) -> np.ndarray:
    return np.array([[1 - confidence], [1 + confidence]]) / 2


def order_statistics(
    variate: np.ndarray, lower: np.ndarray, upper: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """Each adjusted block, beside what is expected at its rank. All others are NaN.

    Blocks with no variate count in the ranks if they have bounds.
    """
    mass, position = plotting_positions(variate, lower, upper)
    found = probability_plot(probability_of_variate(variate), mass, position, confidence)
    band = np.array([found["probability_lower"], found["probability_upper"]])
    found |= quantile_plot(variate_of_probability(position), variate_of_probability(band), gev)
    inside = np.where(np.isinf(variate), np.nan, variate)
    return found | {"adjusted_extreme": gev.level(inside), "block_mass": mass}


def curve_variates(
    n_blocks: int, least: float, blocks_per_year: float, longest_period: float
) -> np.ndarray:
    """A grid over every plotting position, the least variate and the longest return period."""
    first = np.minimum(variate_of_probability(0.5 / (n_blocks + 1)), least)
    beyond = variate_of_probability(1 - 1 / (RECORDS_AHEAD * (n_blocks + 1)))
    last = max(beyond, variate_of_period(longest_period, blocks_per_year))
    return np.linspace(first, last, CURVE_POINTS)


def density_values(variate: np.ndarray, gev: GEV) -> np.ndarray:
    """Rising values that cover the adjusted blocks, and lie closest where the density bends."""
    ends = np.array([LEFT_OUT, 1 - (LEFT_OUT_IF_HEAVY if gev.xi > 0 else LEFT_OUT)])
    span = np.append(variate_of_probability(ends), variate[np.isfinite(variate)])
    return np.sort(gev.level(np.linspace(span.min(), span.max(), DENSITY_POINTS)))


# MERGED: The numbers of the PP, QQ and return level plots of peaks, or of the r largest, for one cell.
#
# On the scale of the Gumbel variate y, a block's events are a Poisson process of rate r exp(-y).


def peak_statistics(
    events: np.ndarray, threshold: np.ndarray, exposure: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """From variates on (block, rank). A block with no threshold is known down to its last event."""
    has_threshold = ~np.isnan(threshold)
    known_from = np.where(has_threshold, threshold, np.fmin.reduce(events, axis=1))
    is_last = np.arange(1, events.shape[1] + 1) == (~np.isnan(events)).sum(axis=1, keepdims=True)
    excess = np.where(
        is_last & ~has_threshold[:, None], np.nan, events - known_from[:, None]
    ).ravel()
    mass, position = plotting_positions(excess, *np.full((2, excess.size), np.nan))
    found = probability_plot(-np.expm1(-excess), mass, position, confidence)
    rate, count = _observed_rate(events.ravel(), known_from, exposure)
    band = -np.log(rate / count * gammaincinv(count, tails_of(confidence)))
    found |= quantile_plot(-np.log(rate), band, gev) | {"variate": -np.log(rate)}
    found = {f"peak_{name}": array.reshape(events.shape) for name, array in found.items()}
    return found | {"adjusted_peak": gev.level(events)}


def _observed_rate(
    events: np.ndarray, known_from: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nelson and Aalen's rate of events as extreme as each, and how many that is worth.

    An event counts for one over the exposure of the blocks in which it would have been kept.
    """
    blocks, order = np.argsort(known_from), np.argsort(-events, kind="stable")
    watching = np.searchsorted(known_from[blocks], events[order], "right") - 1
    each = np.where(np.isnan(events[order]), np.nan, 1 / np.cumsum(exposure[blocks])[watching])
    rate, back = np.cumsum(each), np.argsort(order)
    return rate[back], (rate**2 / np.cumsum(each**2))[back]


# MERGED: Where each value lies in the empirical distribution, if some are known only by their bounds.


MOST_ITERATIONS = 2000


def plotting_positions(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's share of the distribution, and its position: rank / (n + 1) with no bounds.

    Both are NaN where the value is. There, bounds that are not NaN count as a censored value.
    """
    is_exact = ~np.isnan(values)
    is_censored = ~is_exact & ~np.isnan(upper)
    lower, upper = lower[is_censored], upper[is_censored]
    # One with both bounds is ranked at their middle, or a single value inside would take its share.
    has_both = np.isfinite(lower) & np.isfinite(upper)
    known = np.append(values[is_exact], (lower[has_both] + upper[has_both]) / 2)
    lower, upper = lower[~has_both], upper[~has_both]
    is_empty = (upper < known.min(initial=np.inf)) | (lower > known.max(initial=-np.inf))
    support = np.append(known, np.where(np.isinf(lower), upper, lower)[is_empty])
    order = np.argsort(support, kind="stable")
    ranges = np.searchsorted(support[order], lower), np.searchsorted(support[order], upper, "right")
    mass = _self_consistent(order < len(known), *ranges)
    n = len(known) + len(lower)
    found = np.array([mass, ((np.cumsum(mass) - mass / 2) * n + 0.5) / (n + 1)])
    out = np.full((2, len(values)), np.nan)
    out[:, is_exact] = found[:, np.argsort(order)[: is_exact.sum()]]
    return out[0], out[1]


def _self_consistent(is_known: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Turnbull's estimate: each censored value is shared among the points in its range."""
    size, n = len(is_known), is_known.sum() + len(first)
    mass = np.full(size, 1 / max(size, 1))
    for _ in range(MOST_ITERATIONS if len(first) else 0):
        total = np.append(0, np.cumsum(mass))
        share = 1 / (total[stop] - total[first])
        steps = np.bincount(first, share, size + 1) - np.bincount(stop, share, size + 1)
        last, mass = mass, (is_known + mass * np.cumsum(steps)[:-1]) / n
        if np.abs(mass - last).max() < 1e-9:
            break
    return mass
