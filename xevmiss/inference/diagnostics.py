"""The numbers behind the PP, QQ, return level and density plots, at chosen points.

Blocks with different gaps have different distributions, so their maxima cannot be ranked as they
are. Following Simpson and Northrop (2026), section 3.4, each is first adjusted to the maximum of a
complete block that has the same probability. For a maximum m with exposure r,

    G(adjusted) = G(m)**r

On the scale of the Gumbel variate y = -log(-log G), that subtracts log r. The work is done on that
scale, which also takes out any covariates and the sign of minima.

For peaks or the r largest, a block's events are a Poisson process of rate r exp(-y) on that scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaincinv, gammaincinv

from xevmiss.core.cf import BOUNDS, cf_attrs, is_ungauged, read_attribute, require_blocks
from xevmiss.core.messages import fraction
from xevmiss.core.options import option_names
from xevmiss.core.parallel import CORE_DIMS, Cells
from xevmiss.inference.answers import answer_cautions, as_result
from xevmiss.inference.fitted_cells import parameter_targets
from xevmiss.inference.intervals import estimate_targets, limit_variables, resolve_climate
from xevmiss.inference.options import (
    AS_FITTED,
    CovariateFields,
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
from xevmiss.model.workspace import LEVEL

CURVE_POINTS = 80
DENSITY_POINTS = 300
# The probability that the density may leave out of a tail. A heavy one would fill the plot.
LEFT_OUT, LEFT_OUT_IF_HEAVY = 0.0005, 0.005
RECORDS_AHEAD = 4  # The return level curve reaches at least so many lengths of the record.
MOST_ITERATIONS = 2000  # Of Turnbull's estimate

# The variables of the block table that are copied to a result on `block`.
TABLE_VARIABLES = (
    "block_extreme",
    "n_observed",
    "n_possible",
    "exposure",
    "weight",
    "block_peaks",
    "threshold",
    "low_outlier_threshold",
    "block_lower",
    "block_upper",
)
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
IF_BOUNDED = {
    "range_position": ("plotting position of an extreme that is known only to pass a bound", "xi"),
    "range_start": ("its less extreme bound, adjusted to a complete block", "mu"),
    "range_end": ("its more extreme bound, if it has one, adjusted to a complete block", "mu"),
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


class BlockVariates(NamedTuple):
    """What is known of each block, as Gumbel variates of a complete block at its own covariates.

    They are as in `Samples`, and NaN for blocks that are not in use.
    """

    events: np.ndarray  # on (block, rank)
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_censored(self) -> np.ndarray:
        return np.isnan(self.events[:, 0]) & ~np.isnan(self.upper)


def diagnostics(fit: xr.Dataset, at: Climate | None, keywords: Mapping[str, Labels]) -> xr.Dataset:
    require_blocks(fit, "diagnostics()")
    interval, point = split_keywords(fit, keywords)
    return diagnostics_at_points(fit_at(attach_climate(fit, at), point), interval)


def split_keywords(
    fit: xr.Dataset, keywords: Mapping[str, Any]
) -> tuple[Interval, dict[str, Labels]]:
    """Split a call's keywords into the interval and the point.

    Unless it is given, the interval is the posterior if the fit's is, and else the usual kind.
    """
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


def diagnostics_at_points(points: xr.Dataset, interval: Interval) -> xr.Dataset:
    """The diagnostics of a fit that has been given its climate, and then cut down by `fit_at`."""
    cells = [require_fitted(cell) for cell in cells_of(points)]
    per_year = model_of(points).blocks_per_year
    longest = as_periods(read_attribute(points, "return_periods")).max()
    each = [_data_variables(cell, float(np.max(interval.confidence))) for cell in cells]
    least = min(
        float(own["peak_variate"].min()) if "peak_variate" in own else np.inf for own in each
    )
    variates = _curve_variates(points.sizes["block"], least, per_year, longest)
    each = [
        own | _curve_variables(cell, variates, interval)
        for own, cell in zip(each, cells, strict=True)
    ]
    result = as_result(points, {}, interval.attributes)
    periods = period_of_variate(variates, per_year)
    curve = {
        "variate": ("variate", variates, attrs_like("Gumbel variate of a block", "xi", points)),
        "return_period": ("variate", periods, cf_attrs("return_period", points)),
    }
    return add_block_table(result.assign(stack_cells(each, points)), points).assign_coords(curve)


def _data_variables(cell: xr.Dataset, confidence: float) -> dict[str, xr.Variable]:
    """One cell's numbers for the PP, QQ and density plots."""
    gev = fitted_gev(cell, attached_climate(cell))
    floor = model_of(cell).floor
    if is_ungauged(cell):  # It has a curve to draw, but no record to draw beside that.
        return _density_variables(cell, np.empty(0), gev)
    known = block_variates(cell)
    exposure = block_exposures(cell)
    adjusted, lower, upper = (
        adjusted_variate(v, exposure) for v in (known.events[:, 0], known.lower, known.upper)
    )
    ranked = _block_statistics(adjusted, lower, upper, gev, confidence)
    is_beyond = np.isinf(adjusted)  # A fit by L-moments may end short of an observation.
    ranked["adjusted_extreme"][is_beyond] = cell["block_extreme"].values[is_beyond]
    found = _label_arrays(ranked, "block", ON_BLOCK, cell)
    has_bounds = any(name in cell for name in ("threshold", "block_lower", "block_upper"))
    if has_bounds or floor is not None or "low_outlier_threshold" in cell:
        ranked["is_censored"] = known.is_censored
        found |= _label_arrays(ranked, "block", IF_CENSORED, cell)
    if any(name in cell for name in BOUNDS):
        ranges = _range_statistics(cell, adjusted, lower, upper, gev)
        found |= _label_arrays(ranges, "block", IF_BOUNDED, cell)
    if "block_peaks" in cell:
        peaks = _peak_statistics(known.events, known.upper, exposure, gev, confidence)
        found |= _label_arrays(peaks, ("block", "rank"), ON_PEAK, cell)
    if floor is not None:
        found |= {
            n: v.copy(data=v.values.clip(floor))
            for n, v in found.items()
            if "quantile" in n or "adjusted" in n
        }
    return found | _density_variables(cell, adjusted, gev)


def _density_variables(cell: xr.Dataset, adjusted: np.ndarray, gev: GEV) -> dict[str, xr.Variable]:
    values, floor = _density_values(adjusted, gev), model_of(cell).floor
    values = values if floor is None else values.clip(floor)
    return {
        "density_at": xr.Variable("abscissa", values, cf_attrs("block_extreme", cell)),
        "density": xr.Variable("abscissa", gev.density(values), _density_attrs(cell)),
    }


def _curve_variables(
    cell: xr.Dataset, variates: np.ndarray, interval: Interval
) -> dict[str, xr.Variable]:
    """One cell's numbers for the return level plot."""
    at = attached_climate(cell)
    arguments = xr.Variable("target", variates)
    answer = estimate_targets(cell, [LEVEL] * len(variates), arguments, interval, at)
    levels = {"return_level": answer["value"]} | limit_variables("return_level", answer, interval)
    if "predictive" in answer:
        levels["predictive_level"] = answer["predictive"]
    levels["cautions"] = answer_cautions(cell, [at], answers=[answer])
    return {
        name: xr.Variable("variate" if level.ndim else (), level.values, cf_attrs(name, cell))
        for name, level in levels.items()
    }


def _curve_variates(
    n_blocks: int, least: float, blocks_per_year: float, longest_period: float
) -> np.ndarray:
    """A grid over every plotting position, the least variate and the longest return period."""
    first = np.minimum(variate_of_probability(0.5 / (n_blocks + 1)), least)
    beyond = variate_of_probability(1 - 1 / (RECORDS_AHEAD * (n_blocks + 1)))
    last = max(beyond, variate_of_period(longest_period, blocks_per_year))
    return np.linspace(first, last, CURVE_POINTS)


def _density_values(variate: np.ndarray, gev: GEV) -> np.ndarray:
    """Rising values that cover the adjusted blocks, and lie closest where the density bends."""
    ends = np.array([LEFT_OUT, 1 - (LEFT_OUT_IF_HEAVY if gev.xi > 0 else LEFT_OUT)])
    span = np.append(variate_of_probability(ends), variate[np.isfinite(variate)])
    return np.sort(gev.level(np.linspace(span.min(), span.max(), DENSITY_POINTS)))


def _density_attrs(cell: xr.Dataset) -> dict[str, str]:
    units = cell["block_extreme"].attrs.get("units")
    return {"long_name": "fitted density"} | ({"units": f"1/({units})"} if units else {})


# A cell's distributions. The influence curves and the plots use these too.


def attach_climate(fit: xr.Dataset, at: object) -> xr.Dataset:
    """Attach the covariates that were asked for, so that selecting points selects them too."""
    values = resolve_climate(fit, at)
    for name, value in values.items():
        if not set(value.dims) <= set(fit["status"].dims):
            raise ValueError(f"at[{name!r}] must be one value here. Call this once for each.")
    return fit.assign({f"asked_{name}": value.variable for name, value in values.items()})


def attached_climate(points: xr.Dataset) -> CovariateFields:
    """The covariates that were attached to the fit."""
    names = model_of(points).covariates
    return {name: xr.DataArray(points.variables[f"asked_{name}"]) for name in names}


def block_climates(cell: xr.Dataset) -> CovariateFields:
    """Each block's covariates, as climates to ask about.

    They lie along "each_block", so that they are not confused with the fit's own "block".
    """
    names = model_of(cell).covariates
    return {n: xr.DataArray(cell[f"covariate_{n}"].values, dims="each_block") for n in names}


def fitted_gev(cell: xr.Dataset, at: CovariateFields | None = None) -> GEV:
    """The GEV of a complete block at some covariates: by default, the fit's own."""
    answer = estimate_targets(cell, *parameter_targets(["mu", "sigma"]), Interval(None), at)
    mu, sigma = answer["value"].transpose("target", ...).values
    return GEV(mu, sigma, float(cell["xi"]), model_of(cell).sign)


def block_variates(cell: xr.Dataset) -> BlockVariates:
    variables = fitted_variables(cell, with_blocks=True)
    arrays = {n: v.transpose(*(d for d in CORE_DIMS if d in v.dims)) for n, v in variables.items()}
    cells = Cells(dict(arrays), {name: array.ndim for name, array in arrays.items()})
    samples = samples_of(cells, model_of(cell), slice(0, 1))
    gev = fitted_gev(cell, block_climates(cell))
    ends = [a[0] if a.size else np.nan for a in (samples.lower, samples.upper)]
    events, lower, upper = (
        variate_or_end(gev, np.where(samples.weight[0] > 0, values, np.nan))
        for values in (samples.events[0].T, *ends)
    )
    return BlockVariates(events.T, lower, upper)


def variate_or_end(gev: GEV, maxima: np.ndarray) -> np.ndarray:
    """The variates of maxima, or of negated minima. The infinite end of a bound stays as it is."""
    is_end = np.isinf(maxima)
    return np.where(is_end, maxima, gev.variate(gev.sign * np.where(is_end, 0.0, maxima)))


def block_exposures(cell: xr.Dataset) -> np.ndarray:
    return cell["exposure"].where(cell["weight"] > 0).values


def adjusted_variate(variate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The variate of a complete block that has the same probability as this one has under G**r."""
    return variate - np.log(exposure)


# Labels


def attrs_like(long_name: str, like: str, fit: xr.Dataset) -> dict[str, Any]:
    """The attributes of the variable `like`, and so its units, under another long name."""
    return cf_attrs(like, fit) | {"long_name": long_name}


def _label_arrays(
    arrays: Mapping[str, np.ndarray],
    dims: str | tuple[str, ...],
    labels: Mapping[str, tuple[str, str]],
    cell: xr.Dataset,
) -> dict[str, xr.Variable]:
    return {
        name: xr.Variable(dims, arrays[name], attrs_like(long_name, like, cell))
        for name, (long_name, like) in labels.items()
    }


def stack_cells(
    each: Sequence[Mapping[str, xr.Variable]], points: xr.Dataset
) -> dict[str, xr.Variable]:
    """The variables of each cell, along the points' dimension if there is one."""
    if not points["status"].dims:
        return dict(each[0])
    dim = str(points["status"].dims[0])
    return {name: xr.Variable.concat([own[name] for own in each], dim) for name in each[0]}


def add_block_table(result: xr.Dataset, points: xr.Dataset) -> xr.Dataset:
    names = [
        name for name in (*TABLE_VARIABLES, "cautions") if name in points and name not in result
    ]
    table = points[names].transpose(..., "block", "rank", missing_dims="ignore")
    return result.assign({name: table[name] for name in names})


# PP and QQ plots


def _block_statistics(
    variate: np.ndarray, lower: np.ndarray, upper: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """Each adjusted maximum, beside what is expected at its rank.

    A block with no variate gets NaN, but it counts in the ranks of the others if it has bounds.
    """
    mass, position = plotting_positions(variate, lower, upper)
    found = _probability_plot(probability_of_variate(variate), mass, position, confidence)
    band = np.array([found["probability_lower"], found["probability_upper"]])
    found |= _quantile_plot(variate_of_probability(position), variate_of_probability(band), gev)
    inside = np.where(np.isinf(variate), np.nan, variate)
    return found | {"adjusted_extreme": gev.level(inside), "block_mass": mass}


def _range_statistics(
    cell: xr.Dataset, variate: np.ndarray, lower: np.ndarray, upper: np.ndarray, gev: GEV
) -> dict[str, np.ndarray]:
    """Where to draw each block that is known only to pass a bound, such as a historical flood.

    One with two bounds is ranked at their middle, as in `plotting_positions`. One with no far bound
    is ranked at its near one, so both its level and its return period are the least they can be.
    """
    given = [np.broadcast_to(cell.get(name, np.nan), variate.shape) for name in BOUNDS]
    near, far = given if gev.sign > 0 else given[::-1]
    has_range = np.isnan(cell["block_extreme"].values) & np.isfinite(near) & np.isfinite(lower)
    # Just past the bound, so that it outranks the quiet years that stayed below the same mark.
    rank_at = np.nextafter(lower, np.inf)
    has_both = has_range & np.isfinite(upper)
    rank_at[has_both] = (lower[has_both] + upper[has_both]) / 2
    _, position = plotting_positions(np.where(has_range, rank_at, variate), lower, upper)
    found = {
        "range_position": position,
        "range_start": gev.level(np.where(has_range, lower, np.nan)),
        # A bound beyond the end of the fitted distribution has no variate.
        "range_end": np.where(np.isinf(upper), far, gev.level(np.where(np.isinf(upper), 0, upper))),
    }
    return {name: np.where(has_range, values, np.nan) for name, values in found.items()}


def _peak_statistics(
    events: np.ndarray, threshold: np.ndarray, exposure: np.ndarray, gev: GEV, confidence: float
) -> dict[str, np.ndarray]:
    """Each peak, beside what is expected at its rank, from variates on (block, rank).

    A block with no threshold is known down to its last event, which then serves as its threshold.
    """
    has_threshold = ~np.isnan(threshold)
    known_from = np.where(has_threshold, threshold, np.fmin.reduce(events, axis=1))
    is_last = np.arange(1, events.shape[1] + 1) == (~np.isnan(events)).sum(axis=1, keepdims=True)
    excess = np.where(
        is_last & ~has_threshold[:, None], np.nan, events - known_from[:, None]
    ).ravel()
    mass, position = plotting_positions(excess, *np.full((2, excess.size), np.nan))
    found = _probability_plot(-np.expm1(-excess), mass, position, confidence)
    rate, count = _observed_rate(events.ravel(), known_from, exposure)
    band = -np.log(rate / count * gammaincinv(count, _tail_probabilities(confidence)))
    found |= _quantile_plot(-np.log(rate), band, gev) | {"variate": -np.log(rate)}
    found = {f"peak_{name}": array.reshape(events.shape) for name, array in found.items()}
    return found | {"adjusted_peak": gev.level(events)}


def _observed_rate(
    events: np.ndarray, known_from: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Nelson and Aalen's rate of events as extreme as each, and the effective count behind it.

    An event counts for one over the exposure of the blocks in which it would have been kept.
    """
    blocks = np.argsort(known_from)
    order = np.argsort(-events, kind="stable")
    last_at_risk = np.searchsorted(known_from[blocks], events[order], "right") - 1
    each = np.where(np.isnan(events[order]), np.nan, 1 / np.cumsum(exposure[blocks])[last_at_risk])
    rate = np.cumsum(each)
    back = np.argsort(order)
    return rate[back], (rate**2 / np.cumsum(each**2))[back]


def _probability_plot(
    probability: np.ndarray, mass: np.ndarray, position: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    """Each value's probability, with a band for its plotting position.

    The band is from the beta distribution of that order statistic among 1 / mass uniform values.
    """
    count = 1 / mass + 1
    band = betaincinv(position * count, (1 - position) * count, _tail_probabilities(confidence))
    return {
        "probability": probability,
        "plotting_position": position,
        "probability_lower": band[0],
        "probability_upper": band[1],
    }


def _quantile_plot(expected: np.ndarray, band: np.ndarray, gev: GEV) -> dict[str, np.ndarray]:
    """Fitted quantiles, from the variates expected at each rank and their band on (2, value)."""
    lowest, highest = np.sort(gev.level(band), axis=0)
    return {
        "model_quantile": gev.level(expected),
        "quantile_lower": lowest,
        "quantile_upper": highest,
    }


def _tail_probabilities(confidence: float) -> np.ndarray:
    return np.array([[1 - confidence], [1 + confidence]]) / 2


def plotting_positions(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's share of the empirical distribution, and its plotting position.

    With no bounds, these are 1 / n and rank / (n + 1). A NaN value gets NaN for both, but if it has
    bounds it counts as a censored value in the positions of the others.
    """
    is_exact = ~np.isnan(values)
    is_censored = ~is_exact & ~np.isnan(upper)
    lower, upper = lower[is_censored], upper[is_censored]
    # A value with two bounds is ranked at their middle. Otherwise one exact value between them
    # would take its whole share.
    has_both = np.isfinite(lower) & np.isfinite(upper)
    known = np.append(values[is_exact], (lower[has_both] + upper[has_both]) / 2)
    lower, upper = lower[~has_both], upper[~has_both]
    # A bound with no known value in its range needs a point of its own to carry its share.
    is_empty = (upper < known.min(initial=np.inf)) | (lower > known.max(initial=-np.inf))
    support = np.append(known, np.where(np.isinf(lower), upper, lower)[is_empty])
    order = np.argsort(support, kind="stable")
    ranges = np.searchsorted(support[order], lower), np.searchsorted(support[order], upper, "right")
    mass = _turnbull_masses(order < len(known), *ranges)
    n = len(known) + len(lower)
    found = np.array([mass, ((np.cumsum(mass) - mass / 2) * n + 0.5) / (n + 1)])
    out = np.full((2, len(values)), np.nan)
    out[:, is_exact] = found[:, np.argsort(order)[: is_exact.sum()]]
    return out[0], out[1]


def _turnbull_masses(is_known: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Turnbull's estimate: each censored value is shared among the points in its range."""
    size = len(is_known)
    n = is_known.sum() + len(first)
    mass = np.full(size, 1 / max(size, 1))
    if not len(first):
        return mass
    for _ in range(MOST_ITERATIONS):
        total = np.append(0, np.cumsum(mass))
        share = 1 / (total[stop] - total[first])
        steps = np.bincount(first, share, size + 1) - np.bincount(stop, share, size + 1)
        last = mass
        mass = (is_known + mass * np.cumsum(steps)[:-1]) / n
        if np.abs(mass - last).max() < 1e-9:
            break
    return mass
