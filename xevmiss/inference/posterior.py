"""The posterior: credible limits, predictive levels and periods, and draws.

The posterior density is the likelihood times the prior. The prior is flat in mu, log sigma and the
slopes. On xi it is the fit's `shape_prior` or its pooled prior, or else `DEFAULT_SHAPE_PRIOR`.

`importance_sampling.py` gives nodes theta_i with weights w_i that stand for the posterior. The
credible limits of a target are weighted quantiles of its values at the nodes, with equal tails.
With k blocks a year, the predictive chance that a year's maximum exceeds z is

    p(z) = sum(w_i (1 - G(z; theta_i)**k))

The predictive level for T years solves p(z) = 1 / T, and the predictive period of z is 1 / p(z).
A service life counts as one year with all of its blocks, since they share the one unknown theta.

The nodes come from a fixed lattice, so these answers need no seed. An answer whose estimated error
is too large is done again with more nodes, and is cautioned if the last round leaves it in doubt.
Each answer is that of the first round that settles it, so it does not depend on what else is asked.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xevmiss.core.elementary import exp
from xevmiss.core.flags import CAUTIONS, NO_MAXIMUM, OK
from xevmiss.core.jit import compiled, entry_point, inlined, integer, read_only, summing
from xevmiss.core.messages import warn, whole_number
from xevmiss.core.parallel import Cells, apply_to_cells, run_in_batches
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import as_result
from xevmiss.inference.fitted_cells import Targets, is_answerable, parameter_targets, set_climates
from xevmiss.inference.importance_sampling import (
    MOST_SLICES,
    Heap,
    Nodes,
    Ridge,
    SamplingPoints,
    adapt_spreads,
    initial_spreads,
    lattice,
    lower_quantile,
    measure_scores,
    points_from_cube,
    sample_posterior,
    trace_ridge,
)
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR, OutputTypes, require_likelihood
from xevmiss.inference.points import Point, PointNeeded, cells_of, require_fitted, select
from xevmiss.model.gev import finite_variate, quantile
from xevmiss.model.observations import samples_of
from xevmiss.model.sample import Samples, load_cell, set_target, target_in_data_units
from xevmiss.model.service_life import life_level, life_variate, set_life_parameters
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.targets import evaluate_target, set_climate_parameters
from xevmiss.model.workspace import (
    GUMBEL_VARIATE,
    LEVEL,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    XI,
    Cell,
    Workspace,
    has_life,
    n_parameters,
)

# The number of nodes in each round. A model with slopes skips the first, which is too small for it.
ROUNDS = (761, 2039, 2039, 8191, 8191, 32749, 32749, 131071)
# The standard errors allowed, by the number of parameters: that of a limit as a share of the
# interval's width, and that of a probability as a share of itself. They are reckoned as if the
# nodes were independent. With few parameters, a lattice errs by only a fraction of that.
ERRORS_ALLOWED = {3: (0.07, 0.2), 4: (0.03, 0.08)}
ERRORS_ALLOWED_WITH_MORE = (0.015, 0.04)
# The bits that say what is still in doubt in an answer. More nodes may mend the first two.
LIMITS, PREDICTIVE, RIDGE = 1, 2, 4
# The yearly Gumbel variate of ten million years. No number of nodes would settle a longer period.
LONGEST_SETTLED = math.log(1e7)

MOST_DRAWS = 1_000_000
MOST_VALUES = 200_000_000  # Of all the draws that are in memory at once
NODES_PER_DRAW = 10
MOST_ROUNDS = 100
# A round of draws with fewer effective nodes than this is a trial, which only sets the spread of
# the next round. After MOST_TRIALS of them such rounds are used, with a warning.
LEAST_NODES = 300
MOST_TRIALS = 8


class NodeDistributions(NamedTuple):
    """Each node's GEV, in the climate that is asked about."""

    mu: np.ndarray
    over_sigma: np.ndarray
    xi: np.ndarray
    variate: np.ndarray  # The Gumbel variate of the value that was last asked about
    slope: np.ndarray  # That of the variate in the value


class PosteriorBuffers(NamedTuple):
    """The memory of one cell's integration."""

    ridge: Ridge
    nodes: Nodes
    gev: NodeDistributions
    heap: Heap
    values: np.ndarray  # on (node,): a target's values


class Tolerances(NamedTuple):
    """What an answer must achieve to be settled."""

    tails: np.ndarray  # on (target,): the probability beyond each limit
    least_nodes: float  # The effective number below which no standard error is believed
    limit_error: float  # The standard error allowed, as a share of the interval's width
    chance_error: float  # The standard error allowed, as a share of a probability


class PosteriorResults(NamedTuple):
    """The answers so far, and the bits of what is in doubt in each. All are on (cell, target)."""

    lower: np.ndarray
    upper: np.ndarray
    predictive: np.ndarray
    doubts: np.ndarray


# Credible limits and predictive values


def credible_limits(
    cells: Cells,
    model: Model,
    rows: slice,
    targets: Targets,
    tails: np.ndarray,
    out: dict[str, np.ndarray],
) -> None:
    """Fill in `lower`, `upper` and `predictive` on (cell, target), and `is_poor` on (cell,)."""
    samples = samples_of(cells, model, rows)
    is_level = (targets.kinds == LEVEL) & (targets.arguments != 0)  # The level at 0 is mu.
    is_predicted = is_level | (targets.kinds == GUMBEL_VARIATE)
    doubts = np.where(is_predicted, LIMITS | PREDICTIVE, LIMITS)
    doubts[~_has_posterior(cells, rows)] = 0
    results = PosteriorResults(out["lower"], out["upper"], out["predictive"], doubts)
    for prior_model, has_prior in _models_by_prior(model, samples):
        _refine(prior_model, samples, targets, read_only(tails), np.flatnonzero(has_prior), results)
    out["is_poor"][:] = doubts.any(axis=1)


def _has_posterior(cells: Cells, rows: slice) -> np.ndarray:
    """A cell has a posterior even if its likelihood has no maximum."""
    return np.isin(cells.arrays["status"][rows], (OK, NO_MAXIMUM))


def _models_by_prior(model: Model, samples: Samples) -> list[tuple[Model, np.ndarray]]:
    """The model with each prior on xi that is in use, and the cells that have it."""
    precision = samples.prior_precision
    is_pooled = precision[:, XI, XI] > 0 if precision.size else np.zeros(len(precision), bool)
    default = replace(model, shape_prior=model.shape_prior or DEFAULT_SHAPE_PRIOR)
    return [(model, is_pooled), (default, ~is_pooled)]


def _refine(
    model: Model,
    samples: Samples,
    targets: Targets,
    tails: np.ndarray,
    chosen: np.ndarray,
    out: PosteriorResults,
) -> None:
    """Sample the chosen cells in ever larger rounds, until their answers are settled."""
    size = len(model.parameters)
    work = model.workspace(samples)
    errors_allowed = ERRORS_ALLOWED.get(size, ERRORS_ALLOWED_WITH_MORE)
    moments = None
    rounds = ROUNDS[1:] if size > N_GEV_PARAMETERS else ROUNDS
    for n in rounds:
        is_open = (out.doubts[chosen] & (LIMITS | PREDICTIVE)).any(axis=1)
        chosen = chosen[is_open]
        if not chosen.size:
            return
        if moments is None:
            spreads = initial_spreads(len(chosen), size)
        else:
            spreads = adapt_spreads(moments[is_open])
        moments = np.zeros_like(spreads)
        tolerances = Tolerances(tails, min(0.3 * n, 1500.0), *errors_allowed)
        points = lattice(n, size)
        buffers = _allocate(n, size)
        posterior_cells(
            work, samples, targets, chosen, points, spreads, tolerances, buffers, out, moments
        )


def _allocate(n_nodes: int, size: int) -> PosteriorBuffers:
    n_axes = size - 1
    ridge = Ridge(
        centre=np.zeros((MOST_SLICES, size)),
        root=np.zeros((MOST_SLICES, n_axes, n_axes)),
        log_density=np.zeros(MOST_SLICES),
        span=np.zeros(2, np.int64),
    )
    nodes = Nodes(np.empty((n_nodes, size)), np.empty((n_nodes, n_axes)), np.empty(n_nodes))
    gev = NodeDistributions(*np.empty((5, n_nodes)))
    return PosteriorBuffers(ridge, nodes, gev, Heap(*np.empty((2, n_nodes))), np.empty(n_nodes))


@entry_point
def posterior_cells(
    work: Workspace,
    samples: Samples,
    targets: Targets,
    chosen: np.ndarray,
    points: SamplingPoints,
    spreads: np.ndarray,
    tolerances: Tolerances,
    buffers: PosteriorBuffers,
    out: PosteriorResults,
    moments: np.ndarray,
) -> None:
    """One round: answer afresh whatever is in doubt in the chosen cells.

    A cell that needs another round gets the `moments` from which to spread it.
    """
    cell, terms = work.cells[0], work.terms
    for k in range(len(chosen)):
        index = chosen[k]
        doubts = out.doubts[index]
        is_whole = _load_ridge(cell, terms, samples, index, buffers.ridge)
        n_effective = math.nan
        if buffers.ridge.span[0] < buffers.ridge.span[1]:
            n_effective = sample_posterior(
                cell, terms, buffers.ridge, points, spreads[k], buffers.nodes
            )
        if not n_effective >= 1.0:
            for t in range(len(doubts)):
                doubts[t] = RIDGE
            continue
        set_climates(cell, targets, index)
        _set_distributions(cell, buffers)
        needs_more = False
        for t in range(len(doubts)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            if not is_answerable(cell):
                doubts[t] = 0
            elif doubts[t] & (LIMITS | PREDICTIVE):
                left = _answer_target(cell, buffers, tolerances, out, index, t)
                if n_effective >= tolerances.least_nodes:
                    doubts[t] = left
                if not is_whole:
                    doubts[t] |= RIDGE
                needs_more |= doubts[t] & (LIMITS | PREDICTIVE) > 0
        if needs_more:
            measure_scores(cell, buffers.nodes, moments[k])


@compiled
def _load_ridge(cell: Cell, terms: np.ndarray, samples: Samples, index: int, ridge: Ridge) -> bool:
    """Load a cell and trace its ridge. False if that leaves out some or all of the posterior."""
    ridge.span[0] = ridge.span[1] = 0
    return load_cell(cell, terms, samples, index, integer(0)) == OK and trace_ridge(
        cell, terms, ridge
    )


@compiled
def _set_distributions(cell: Cell, buffers: PosteriorBuffers) -> None:
    theta, gev = buffers.nodes.theta, buffers.gev
    for i in range(len(theta)):
        mu, log_sigma = theta[i, MU], theta[i, LOG_SIGMA]
        if n_parameters(cell) > N_GEV_PARAMETERS:
            set_climate_parameters(cell, theta[i])
            mu, log_sigma = cell.tile.mu[0], cell.tile.log_sigma[0]
        gev.mu[i], gev.over_sigma[i], gev.xi[i] = mu, exp(-log_sigma), theta[i, XI]


@compiled
def _answer_target(
    cell: Cell,
    buffers: PosteriorBuffers,
    tolerances: Tolerances,
    out: PosteriorResults,
    index: int,
    t: int,
) -> int:
    """Answer what is in doubt about one target, and return the doubts that remain."""
    doubts = out.doubts[index, t]
    start = evaluate_target(cell, buffers.ridge.centre[len(buffers.ridge.centre) // 2])
    if doubts & LIMITS:
        lower, upper, is_good = _credible_interval(cell, buffers, tolerances, tolerances.tails[t])
        out.lower[index, t] = target_in_data_units(cell, lower)
        out.upper[index, t] = target_in_data_units(cell, upper)
        if is_good:
            doubts &= ~LIMITS
    if doubts & PREDICTIVE:
        found, error = _predictive_value(cell, buffers, start)
        out.predictive[index, t] = target_in_data_units(cell, found)
        if error <= tolerances.chance_error:
            doubts &= ~PREDICTIVE
    return doubts


@inlined
def _credible_interval(
    cell: Cell, buffers: PosteriorBuffers, tolerances: Tolerances, tail: float
) -> tuple[float, float, bool]:
    """The target's lower and upper limits, and whether they are settled."""
    values, weight = buffers.values, buffers.nodes.weight
    _set_values(cell, buffers)
    lower, lower_slope, lower_error = lower_quantile(values, 1.0, weight, tail, buffers.heap)
    negated, upper_slope, upper_error = lower_quantile(values, -1.0, weight, tail, buffers.heap)
    width = -negated - lower
    is_good = True
    for slope, error in ((lower_slope, lower_error), (upper_slope, upper_error)):
        is_good &= error <= 2.0 * tolerances.chance_error
        if math.isfinite(slope * width) and width > 1e-9:
            is_good &= slope * error <= tolerances.limit_error * width
    return lower, -negated, is_good


@compiled
def _set_values(cell: Cell, buffers: PosteriorBuffers) -> None:
    """Set the target's value at each node. Levels, the usual target, have a vectorised loop."""
    values = buffers.values
    argument = cell.search.argument
    mu, over_sigma, xi = buffers.gev[:3]
    if has_life(cell):
        for i in range(len(values)):
            set_life_parameters(cell, buffers.nodes.theta[i])
            if cell.search.kind == LEVEL:
                values[i] = life_level(cell, argument, xi[i])
            else:
                values[i] = life_variate(cell, argument, xi[i])[0]
    elif cell.search.kind == LEVEL:
        for i in range(len(values)):
            values[i] = mu[i] + quantile(argument, xi[i])[0] / over_sigma[i]
    else:
        for i in range(len(values)):
            values[i] = evaluate_target(cell, buffers.nodes.theta[i])


# The predictive distribution


@inlined
def _predictive_value(cell: Cell, buffers: PosteriorBuffers, start: float) -> tuple[float, float]:
    """A predictive level or variate, and the relative standard error of its yearly chance."""
    argument = cell.search.argument
    per_year = cell.model.blocks_per_year
    if cell.search.kind == LEVEL:
        return _predictive_level(cell, buffers, argument, start)
    found, _, error = _predictive_variate(cell, buffers, argument)
    return found, 0.0 if found - math.log(per_year) > LONGEST_SETTLED else error


@compiled
def _predictive_level(
    cell: Cell, buffers: PosteriorBuffers, wanted: float, start: float
) -> tuple[float, float]:
    """The value whose predictive variate is `wanted`, and the relative error of its chance.

    This is Newton's method, with bisection whenever a step would leave the bracket.
    """
    level = start
    below, above = -math.inf, math.inf
    error = math.inf
    for _ in range(200):
        found, slope, error = _predictive_variate(cell, buffers, level)
        step = (wanted - found) / slope
        if abs(wanted - found) < 1e-4:
            return level + step, error
        if found < wanted:
            below = level
        else:
            above = level
        if below < level + step < above:
            level += step
        elif math.isfinite(above - below):
            level = 0.5 * (below + above)
        else:
            level += math.copysign(1.0 + abs(level), wanted - found)
    return level, math.inf


@compiled
def _predictive_variate(
    cell: Cell, buffers: PosteriorBuffers, value: float
) -> tuple[float, float, float]:
    """The Gumbel variate of a block whose yearly chance equals the value's predictive chance.

    Also returns its slope in the value, and the relative standard error of the yearly chance.
    """
    per_year = cell.model.blocks_per_year
    _set_variates(cell, buffers, value)
    chance, density, variance = _mean_chance(buffers.gev, buffers.nodes.weight, per_year)
    intensity = -math.log1p(-min(chance, 1.0))
    slope = density / ((1.0 - chance) * intensity)
    return math.log(per_year / intensity), slope, math.sqrt(max(variance, 0.0)) / chance


@inlined
def _set_variates(cell: Cell, buffers: PosteriorBuffers, value: float) -> None:
    """Set the value's Gumbel variate at each node, and the slope of that."""
    mu, over_sigma, xi, y, slope = buffers.gev
    if has_life(cell):
        for i in range(len(y)):
            set_life_parameters(cell, buffers.nodes.theta[i])
            y[i], slope[i] = life_variate(cell, value, xi[i])
        return
    for i in range(len(y)):
        y[i] = finite_variate((value - mu[i]) * over_sigma[i], xi[i])
    for i in range(len(y)):
        slope[i] = over_sigma[i] / max(1.0 + xi[i] * (value - mu[i]) * over_sigma[i], 1e-100)


@summing
def _mean_chance(
    gev: NodeDistributions, weight: np.ndarray, per_year: float
) -> tuple[float, float, float]:
    """p of the last value, minus its derivative, and its variance if nodes were independent."""
    y = gev.variate
    chance = density = squares = products = weights = 0.0
    for i in range(len(weight)):
        intensity = per_year * exp(-max(y[i], -50.0)) if y[i] < 600.0 else 0.0
        cdf = exp(-intensity)
        exceeds = 1.0 - cdf if intensity > 1e-5 else intensity * (1.0 - 0.5 * intensity)
        part = weight[i] * exceeds
        chance += part
        density += weight[i] * cdf * intensity * gev.slope[i]
        squares += part * part
        products += part * weight[i]
        weights += weight[i] * weight[i]
    return chance, density, squares - 2.0 * chance * products + chance * chance * weights


# Draws


@shows_progress("Drawing from the posterior")
def posterior(fit: xr.Dataset, n_draws: int, seed: int, point: Point) -> xr.Dataset:
    """Independent draws of the parameters, laid out as one chain."""
    n_draws = whole_number("n_draws", n_draws, 1)
    seed = whole_number("seed", seed, 0)
    if n_draws > MOST_DRAWS:
        raise ValueError(f"n_draws={n_draws:,} is over the limit of {MOST_DRAWS:,}. Give fewer.")
    require_likelihood(fit, "posterior()")
    if point:
        fit = select(fit, point, fit["status"].dims)
    model = model_of(fit)
    status = fit["status"]
    at_once = status.size if status.chunks is None else np.prod(status.data.chunksize)
    if at_once * n_draws * len(model.parameters) > MOST_VALUES:
        raise PointNeeded(fit, list(status.dims))
    if status.chunks is None and (point or not status.dims):
        for cell in cells_of(fit):
            if cell["status"] != NO_MAXIMUM:
                require_fitted(cell)
    draw = _draw_cells
    if model.ungauged_scale:  # Its module imports much of scipy, which is slow.
        from xevmiss.inference.prior_only import draw_from_prior as draw
    work = partial(draw, model=model, n_draws=n_draws, seed=seed)
    inputs = fitted_variables(fit, with_blocks=not model.ungauged_scale)
    inputs["status"] = status.variable
    outputs: OutputTypes = {"draws": (np.float64, ("parameter", "draw")), "is_poor": (np.bool_, ())}
    draws = apply_to_cells(work, inputs, outputs, {"draw": n_draws})["draws"]
    draws = draws.set_dims(["chain", *draws.dims]).transpose("chain", "draw", ...)
    variables = {name: draws.isel(parameter=k) for k, name in enumerate(model.parameters)}
    result = as_result(fit, variables, {"seed": seed, "inference_library": "xevmiss"})
    return result[list(variables)].assign_coords(chain=[0], draw=np.arange(n_draws))


def _draw_cells(
    cells: Cells, model: Model, n_draws: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    draws = cells.blank(len(model.parameters), n_draws)
    is_poor = cells.blank(fill=False, dtype=bool)

    def work(rows: slice) -> None:
        samples = samples_of(cells, model, rows)
        is_wanted = _has_posterior(cells, rows)
        for prior_model, has_prior in _models_by_prior(model, samples):
            for index in np.flatnonzero(has_prior & is_wanted).tolist():
                is_good = _draw_cell(prior_model, samples, index, seed, draws[rows][index])
                is_poor[rows][index] = not is_good

    run_in_batches(work, cells.size, 16, threaded=threaded)
    if is_poor.any():
        flag = CAUTIONS["poor_integration"]
        warn([f"In some cells {flag.meaning} (poor_integration).", flag.remedy])
    draws *= model.signs[:, None]
    return {"draws": cells.restore(draws), "is_poor": cells.restore(is_poor)}


def _draw_cell(model: Model, samples: Samples, index: int, seed: int, out: np.ndarray) -> bool:
    """Fill in one cell's draws, on (parameter, draw). False if they are in doubt.

    Each round resamples random nodes, and takes few enough that a node is seldom drawn twice.
    """
    size, n_draws = out.shape
    rng = _random_generator(samples, index, seed)
    n = int(np.clip(2 * NODES_PER_DRAW * n_draws, 8192, 32768))
    kinds, indices = parameter_targets(model.parameters)
    arguments = np.broadcast_to(indices.values, (len(samples.at), size))
    climates = samples.at, samples.at, read_only(samples.covariates[..., :0])
    targets = Targets(read_only(kinds, np.int64), read_only(arguments), *climates)
    work = model.workspace(samples)
    buffers = _allocate(n, size)
    spread = initial_spreads(1, size)[0]
    n_done = n_trials = 0
    is_good = True
    while n_done < n_draws:
        cube = rng.uniform(1e-12, 1 - 1e-12, (n, size))
        cube[:, 0].sort()
        values = np.full((size, n), np.nan)
        moments = np.zeros_like(spread)
        points = points_from_cube(cube)
        is_good &= posterior_nodes(
            work, samples, targets, index, points, spread, buffers, values, moments
        )
        if np.isnan(values).any() or np.isnan(buffers.values).any():
            return False
        spread = adapt_spreads(moments)
        n_effective = 1 / np.sum(buffers.values**2)
        if n_effective < LEAST_NODES and n_trials < MOST_TRIALS:
            n_trials += 1
            continue
        is_good &= n_effective >= LEAST_NODES
        count = max(int(n_effective / NODES_PER_DRAW), math.ceil(n_draws / MOST_ROUNDS))
        taken = rng.choice(n, min(count, n_draws - n_done), p=buffers.values)
        out[:, n_done : n_done + len(taken)] = values[:, taken]
        n_done += len(taken)
    return bool(is_good)


def _random_generator(samples: Samples, index: int, seed: int) -> np.random.Generator:
    """A cell's own generator, keyed by the order of its maxima, which chunks and units keep."""
    used = samples.events[index, samples.weight[index] > 0, 0]
    return np.random.default_rng([seed, *np.argsort(used, kind="stable").tolist()])


@entry_point
def posterior_nodes(
    work: Workspace,
    samples: Samples,
    targets: Targets,
    index: int,
    points: SamplingPoints,
    spread: np.ndarray,
    buffers: PosteriorBuffers,
    values: np.ndarray,
    moments: np.ndarray,
) -> bool:
    """Set one cell's targets on (target, node). False if the ridge is not whole.

    The weights are copied to `buffers.values`, since measuring the moments flattens the nodes' own.
    """
    cell, terms = work.cells[0], work.terms
    is_whole = _load_ridge(cell, terms, samples, index, buffers.ridge)
    if buffers.ridge.span[0] == buffers.ridge.span[1]:
        return False
    sample_posterior(cell, terms, buffers.ridge, points, spread, buffers.nodes)
    set_climates(cell, targets, index)
    for t in range(len(values)):
        set_target(cell, targets.kinds[t], targets.arguments[index, t])
        for i in range(values.shape[1]):
            values[t, i] = target_in_data_units(cell, evaluate_target(cell, buffers.nodes.theta[i]))
    for i in range(values.shape[1]):
        buffers.values[i] = buffers.nodes.weight[i]
    measure_scores(cell, buffers.nodes, moments)
    return is_whole
