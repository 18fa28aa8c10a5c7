"""The posterior of a place with no gauge, which is its prior (model/ungauged.py).

That is normal in known coordinates, so fixed nodes with fixed weights stand for it at every place.
Each node is then a fit like any other, and `delta_cells` gives every kind of target at it. Credible
limits and predictive values mean what they do in posterior.py.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from xevmiss.core.jit import read_only
from xevmiss.core.parallel import Cells
from xevmiss.inference.fitted_cells import Targets, delta_cells
from xevmiss.inference.importance_sampling import lattice_cube
from xevmiss.model.gev import period_of_variate, variate_of_period
from xevmiss.model.specification import Model
from xevmiss.model.ungauged import Normal, from_coordinates, to_coordinates, transform
from xevmiss.model.workspace import GUMBEL_VARIATE, LEVEL, N_GEV_PARAMETERS

N_NODES, N_NODES_WITH_SLOPES = 761, 2039
BATCH_VALUES = 100_000
VARIATE_TOLERANCE = 1e-3  # The last step of the search for a predictive level starts this close.
MOST_STEPS = 100


def prior_limits(
    cells: Cells,
    model: Model,
    rows: slice,
    targets: Targets,
    tails: np.ndarray,
    out: dict[str, np.ndarray],
) -> None:
    """Fill in `lower`, `upper` and `predictive`, on (cell, target)."""
    prior, centre, _ = _read_prior(cells, model, rows)
    scores, weights = _lattice(len(model.parameters))
    known = np.flatnonzero(np.isfinite(prior.covariance).all(axis=(1, 2)))
    size = max(BATCH_VALUES // (len(weights) * max(len(tails), targets.life.shape[2])), 1)
    for first in range(0, len(known), size):
        some = known[first : first + size]
        nodes = from_coordinates(_spread(prior, some, scores), model, np.empty(0)) * model.signs
        evaluate = _evaluator(model, nodes, centre, targets, some)
        kinds, arguments = targets.kinds, targets.arguments[some]
        values = evaluate(kinds, arguments)
        lower, upper = (_quantile(values, weights, share) for share in (tails, 1 - tails))
        predictive = np.full(lower.shape, np.nan)
        is_variate, is_level = kinds == GUMBEL_VARIATE, (kinds == LEVEL) & arguments.any(axis=0)
        predictive[:, is_variate] = _mean_variate(values[:, is_variate], weights, model)
        if is_level.any():
            predictive[:, is_level] = _predictive_levels(
                evaluate, values[:, is_level], arguments[:, is_level], weights, model
            )
        out["lower"][some], out["upper"][some], out["predictive"][some] = lower, upper, predictive


def draw_from_prior(
    cells: Cells, model: Model, n_draws: int, seed: int, *, threaded: bool
) -> dict[str, np.ndarray]:
    """Draws on (cell, parameter, draw). Each place's are its own, and make no joint field."""
    prior, _, shift = _read_prior(cells, model, slice(0, cells.size))
    draws = cells.blank(len(model.parameters), n_draws)
    scores = np.random.default_rng(seed).standard_normal((n_draws, len(model.parameters)))
    for k in np.flatnonzero(np.isfinite(prior.covariance).all(axis=(1, 2))):
        nodes = _spread(prior, np.array([k]), scores)
        draws[k] = from_coordinates(nodes, model, shift[[k] * n_draws]).T
    is_poor = cells.blank(fill=False, dtype=bool)
    return {"draws": cells.restore(draws), "is_poor": cells.restore(is_poor)}


def _read_prior(cells: Cells, model: Model, rows: slice) -> tuple[Normal, np.ndarray, np.ndarray]:
    """The prior in its coordinates, the covariates at which it holds, and those less `at`."""
    centre, at = (
        cells.stack([f"{kind}_{name}" for name in model.covariates], rows)
        for kind in ("centre", "at")
    )
    reported = Normal(cells.stack(model.parameters, rows), cells.take("covariance", rows))
    return transform(to_coordinates, reported, model, centre - at), centre, centre - at


@cache
def _lattice(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal. They lie wider apart, to reach into its tails."""
    scores = ndtri(lattice_cube(N_NODES_WITH_SLOPES if size > N_GEV_PARAMETERS else N_NODES, size))
    width = 1 + 1.5 / size
    weights = np.exp((1 - width**2) / 2 * np.sum(scores**2, axis=1))
    return width * scores, weights / weights.sum()


def _spread(prior: Normal, some: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The coordinates at these scores, with a row for each cell and score."""
    deviation = np.sqrt(prior.variance[some].clip(1e-200))
    correlation = prior.covariance[some] / (deviation[:, None] * deviation[..., None])
    root = np.linalg.cholesky(correlation + 1e-6 * np.eye(scores.shape[1])) * deviation[..., None]
    return (prior.mean[some, None] + scores @ root.mT).reshape(-1, scores.shape[1])


Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _evaluator(
    model: Model, nodes: np.ndarray, centre: np.ndarray, targets: Targets, some: np.ndarray
) -> Evaluator:
    """A function from targets' kinds and arguments to their values on (cell, target, node)."""
    n_nodes = len(nodes) // len(some)
    at, *climates = (
        read_only(np.repeat(array[some], n_nodes, axis=0)) for array in (centre, *targets[2:])
    )
    work, nodes = model.workspace(), read_only(nodes)
    no_covariance = read_only(np.zeros((*nodes.shape, nodes.shape[1])))

    def evaluate(kinds: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        repeated = read_only(np.repeat(arguments, n_nodes, axis=0))
        asked = Targets(read_only(kinds, np.int64), repeated, *climates)
        values, errors = np.full((2, *repeated.shape), np.nan)
        delta_cells(work, nodes, at, no_covariance, asked, values, errors)
        return np.ascontiguousarray(values.reshape(len(some), n_nodes, -1).mT)

    return evaluate


def _quantile(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each target's weighted quantile. A node with no value, such as 0 / 0, does not count."""
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    below = np.cumsum(weights[order] * ~np.isnan(ordered), axis=-1)
    rank = np.sum(below < shares[:, None] * below[..., -1:], axis=-1, keepdims=True)
    return np.take_along_axis(ordered, rank, axis=-1)[..., 0]


def _mean_variate(variates: np.ndarray, weights: np.ndarray, model: Model) -> np.ndarray:
    """The variate whose yearly chance is the mean of the nodes' chances."""
    chance = (1 / period_of_variate(variates, model.blocks_per_year)) @ weights
    with np.errstate(divide="ignore"):
        return variate_of_period(1 / chance.clip(max=1), model.blocks_per_year)


def _predictive_levels(
    evaluate: Evaluator, levels: np.ndarray, wanted: np.ndarray, weights: np.ndarray, model: Model
) -> np.ndarray:
    """The values whose predictive variates are `wanted`. They lie among the nodes' own `levels`.

    This is the secant method, with bisection whenever a step would leave the bracket.
    """
    kinds = np.full(wanted.shape[1], GUMBEL_VARIATE)
    below, above = levels.min(axis=-1), levels.max(axis=-1)
    level = levels @ weights
    step = 0.5 * np.sqrt((levels - level[..., None]) ** 2 @ weights)
    last_miss, is_open = None, np.isfinite(level)
    for _ in range(MOST_STEPS):
        miss = _mean_variate(evaluate(kinds, level), weights, model) - wanted
        below, above = np.where(miss < 0, level, below), np.where(miss < 0, above, level)
        with np.errstate(divide="ignore", invalid="ignore"):
            if last_miss is not None:
                step = step * miss / (last_miss - miss)
            is_inside = (below < level + step) & (level + step < above)
        is_done = (abs(miss) < VARIATE_TOLERANCE) & (last_miss is not None)
        step = np.where(is_inside, step, np.where(is_done, 0.0, (below + above) / 2 - level))
        level, last_miss = np.where(is_open, level + step, level), miss
        is_open &= ~is_done
        if not is_open.any():
            break
    return level
