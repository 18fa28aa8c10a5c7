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

from xevmiss.core.elementary import aligned_zeros, exp
from xevmiss.core.flags import CAUTIONS, NO_MAXIMUM, OK
from xevmiss.core.jit import compiled, entry_point, inlined, integer, read_only, summing
from xevmiss.core.messages import warn, whole_number
from xevmiss.core.parallel import Cells, apply_to_cells, run_in_batches
from xevmiss.core.progress import shows_progress
from xevmiss.inference.answers import as_result
from xevmiss.inference.fitted_cells import Targets, is_answerable, parameter_targets, set_climates
from xevmiss.inference.importance_sampling import (
    MOST_SLICES,
    Nodes,
    Ridge,
    SamplingPoints,
    adapt_spreads,
    allocate_sampling,
    initial_spreads,
    is_location,
    lattice,
    measure_scores,
    points_from_cube,
    sample_posterior,
    trace_ridge,
)
from xevmiss.inference.node_likelihood import load_node
from xevmiss.inference.options import DEFAULT_SHAPE_PRIOR, OutputTypes, require_likelihood
from xevmiss.inference.points import Point, PointNeeded, cells_of, require_fitted, select
from xevmiss.inference.weighted_quantiles import Sorting, allocate_sorting, lower_quantile
from xevmiss.model.gev import finite_variate, quantile, variate
from xevmiss.model.observations import samples_of
from xevmiss.model.sample import Samples, load_cell, set_target, target_in_data_units
from xevmiss.model.service_life import life_level, life_variate, set_life_parameters
from xevmiss.model.specification import Model, fitted_variables, model_of
from xevmiss.model.targets import evaluate_target
from xevmiss.model.workspace import (
    GUMBEL_VARIATE,
    LEVEL,
    LOG_SIGMA,
    MU,
    N_GEV_PARAMETERS,
    PROPORTIONAL,
    XI,
    Cell,
    Workspace,
    copy_vector,
    has_covariates,
    has_life,
    n_covariates,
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
# A first guess of how far the predictive distribution's shape exceeds the most probable one
HEAVIER_BY = 0.2
# The last step to a predictive level starts this close to the wanted variate. It leaves about a
# thousandth of that if it follows the curve, and the square of it if it does not.
NEAR_ALONG_CURVE, NEAR = 0.025, 1e-4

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
    sorting: Sorting
    values: np.ndarray  # on (node,): a target's values
    kept: np.ndarray  # on (target, node), in the data's units. It has rows only for draws.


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
        buffers = _allocate(points)
        posterior_cells(
            work, samples, targets, chosen, points, spreads, tolerances, buffers, out, moments
        )


def _allocate(points: SamplingPoints, n_kept: int = 0) -> PosteriorBuffers:
    n = len(points.share)
    gev = NodeDistributions(*aligned_zeros((5, n)))
    kept = np.full((n_kept, n), np.nan)
    ridge, nodes = allocate_sampling(points)
    return PosteriorBuffers(ridge, nodes, gev, allocate_sorting(n), aligned_zeros(n), kept)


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

    A cell that needs another round gets the `moments` from which to spread it. A round of draws
    answers nothing, but keeps the targets' values. Its weights are exact, so that a seed picks the
    same nodes on every processor.
    """
    cell, terms = work.cells[0], work.terms
    is_for_draws = len(buffers.kept) > 0
    for k in range(len(chosen)):
        index = chosen[k]
        doubts = out.doubts[index]
        is_whole = _load_ridge(cell, terms, samples, index, buffers.ridge)
        n_effective = math.nan
        if buffers.ridge.span[0] < buffers.ridge.span[1]:
            n_effective = sample_posterior(
                cell, terms, buffers.ridge, points, spreads[k], buffers.nodes, is_for_draws
            )
        if not n_effective >= 1.0:
            for t in range(len(doubts)):
                doubts[t] = RIDGE
            continue
        set_climates(cell, targets, index)
        _set_distributions(cell, buffers.nodes.theta, buffers.gev)
        needs_more = False
        for t in range(len(doubts)):
            set_target(cell, targets.kinds[t], targets.arguments[index, t])
            if not is_answerable(cell):
                doubts[t] = 0
            elif is_for_draws:
                _set_values(cell, buffers)
                for i in range(len(buffers.values)):
                    buffers.kept[t, i] = target_in_data_units(cell, buffers.values[i])
                doubts[t] = 0 if is_whole else RIDGE
            elif doubts[t] & (LIMITS | PREDICTIVE):
                left = _answer_target(cell, buffers, tolerances, out, index, t)
                if n_effective >= tolerances.least_nodes:
                    doubts[t] = left
                if not is_whole:
                    doubts[t] |= RIDGE
                needs_more |= doubts[t] & (LIMITS | PREDICTIVE) > 0
        if needs_more or is_for_draws:
            measure_scores(buffers.nodes, moments[k])


@compiled
def _load_ridge(cell: Cell, terms: np.ndarray, samples: Samples, index: int, ridge: Ridge) -> bool:
    """Load a cell and trace its ridge. False if that leaves out some or all of the posterior."""
    ridge.span[0] = ridge.span[1] = 0
    return load_cell(cell, terms, samples, index, integer(0)) == OK and trace_ridge(
        cell, terms, ridge
    )


@compiled
def _set_distributions(cell: Cell, theta: np.ndarray, gev: NodeDistributions) -> None:
    """Take each node to the target's climate, as `set_tile_parameters` does with one theta."""
    mu, over_sigma, xi = gev[:3]
    log_growth = gev.variate  # This row is free until a target is answered.
    for i in range(len(mu)):
        mu[i], xi[i], log_growth[i] = theta[MU, i], theta[XI, i], 0.0
    for j in range(N_GEV_PARAMETERS, n_parameters(cell)):
        covariate = cell.search.climates[(j - N_GEV_PARAMETERS) % n_covariates(cell), 0]
        moved = mu if is_location(cell, j) else log_growth
        for i in range(len(mu)):
            moved[i] += theta[j, i] * covariate
    for i in range(len(mu)):
        over_sigma[i] = exp(-theta[LOG_SIGMA, i] - log_growth[i])
    if has_covariates(cell) and cell.model.trend == PROPORTIONAL:
        offset = cell.sample.centre / cell.sample.spread
        for i in range(len(mu)):
            mu[i] = (mu[i] + offset) * exp(log_growth[i]) - offset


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
    copy_vector(buffers.ridge.centre[MOST_SLICES // 2], cell.trial.theta, n_parameters(cell))
    start = evaluate_target(cell, cell.trial.theta)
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
    lower, lower_slope, lower_error = lower_quantile(values, 1.0, weight, tail, buffers.sorting)
    negated, upper_slope, upper_error = lower_quantile(values, -1.0, weight, tail, buffers.sorting)
    width = -negated - lower
    is_good = True
    for slope, error in ((lower_slope, lower_error), (upper_slope, upper_error)):
        is_good &= error <= 2.0 * tolerances.chance_error
        if math.isfinite(slope * width) and width > 1e-9:
            is_good &= slope * error <= tolerances.limit_error * width
    return lower, -negated, is_good


@compiled
def _set_values(cell: Cell, buffers: PosteriorBuffers) -> None:
    """Set the target's value at each node. Levels and variates have vectorised loops."""
    values = buffers.values
    argument = cell.search.argument
    mu, over_sigma, xi = buffers.gev[:3]
    if has_covariates(cell) and has_life(cell):
        for i in range(len(values)):
            load_node(cell, buffers.nodes.theta, i)
            set_life_parameters(cell, cell.trial.theta)
            if cell.search.kind == LEVEL:
                values[i] = life_level(cell, argument, xi[i])
            else:
                values[i] = life_variate(cell, argument, xi[i])[0]
    elif cell.search.kind == LEVEL:
        for i in range(len(values)):
            values[i] = mu[i] + quantile(argument, xi[i])[0] / over_sigma[i]
    elif cell.search.kind == GUMBEL_VARIATE:
        for i in range(len(values)):
            z = (argument - mu[i]) * over_sigma[i]
            values[i] = variate(z, xi[i]) if xi[i] * z > -1.0 else math.copysign(math.inf, z)
    else:
        for i in range(len(values)):
            load_node(cell, buffers.nodes.theta, i)
            values[i] = evaluate_target(cell, cell.trial.theta)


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

    This is Newton's method, with bisection whenever a step would leave the bracket. But a step
    follows a GEV's curve and not a straight line. Its shape is how fast 1 / slope has been growing.
    """
    level, shape = start, buffers.ridge.centre[MOST_SLICES // 2, XI] + HEAVIER_BY
    below, above = -math.inf, math.inf
    last_level = last_slope = math.nan
    for n_steps in range(200):
        found, slope, error = _predictive_variate(cell, buffers, level)
        if n_steps:
            shape = (1.0 / slope - 1.0 / last_slope) / (level - last_level)
        last_level, last_slope = level, slope
        is_gev = abs(shape) < 2.0  # False beside a corner, or where the slope is 0
        step = quantile(wanted - found, shape if is_gev else 0.0)[0] / slope
        if abs(wanted - found) < (NEAR_ALONG_CURVE if n_steps and is_gev else NEAR):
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
    if has_covariates(cell) and has_life(cell):
        for i in range(len(y)):
            load_node(cell, buffers.nodes.theta, i)
            set_life_parameters(cell, cell.trial.theta)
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
    chosen = np.array([index])
    tolerances = Tolerances(read_only([]), 0.0, 0.0, 0.0)  # Draws have no answers to settle.
    empty = np.empty((0, 0))
    results = PosteriorResults(empty, empty, empty, np.zeros(arguments.shape, np.int64))
    spread = initial_spreads(1, size)
    n_done = n_trials = 0
    is_good = True
    while n_done < n_draws:
        cube = rng.uniform(1e-12, 1 - 1e-12, (n, size))
        cube[:, 0].sort()
        points, moments = points_from_cube(cube), np.zeros_like(spread)
        buffers = _allocate(points, size)
        posterior_cells(
            work, samples, targets, chosen, points, spread, tolerances, buffers, results, moments
        )
        values, weight = buffers.kept[:, :n], buffers.nodes.weight[:n]
        if np.isnan(values).any():
            return False
        is_good &= not results.doubts.any()
        spread = adapt_spreads(moments)
        n_effective = 1 / np.sum(weight**2)
        if n_effective < LEAST_NODES and n_trials < MOST_TRIALS:
            n_trials += 1
            continue
        is_good &= n_effective >= LEAST_NODES
        count = max(int(n_effective / NODES_PER_DRAW), math.ceil(n_draws / MOST_ROUNDS))
        taken = rng.choice(n, min(count, n_draws - n_done), p=weight)
        out[:, n_done : n_done + len(taken)] = values[:, taken]
        n_done += len(taken)
    return bool(is_good)


def _random_generator(samples: Samples, index: int, seed: int) -> np.random.Generator:
    """A cell's own generator, keyed by the order of its maxima, which chunks and units keep."""
    used = samples.events[index, samples.weight[index] > 0, 0]
    return np.random.default_rng([seed, *np.argsort(used, kind="stable").tolist()])
