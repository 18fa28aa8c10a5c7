"""Draws from the posterior, by resampling a weighted sample that is ten times as large."""

from functools import partial

import numpy as np
import xarray as xr

from xevmiss.core.flags import CAUTIONS, NO_MAXIMUM
from xevmiss.core.jit import read_only
from xevmiss.core.messages import warn, whole_number
from xevmiss.core.parallel import Cells, apply_to_cells, in_batches
from xevmiss.inference.fitted_cells import Targets
from xevmiss.inference.intervals import as_result, has_posterior
from xevmiss.inference.options import require_likelihood
from xevmiss.inference.points import Point, PointNeeded, cells_of, require_fitted, select
from xevmiss.inference.posterior import (
    as_points,
    first_spreads,
    posterior_nodes,
    priors,
    room_for,
    spreads_of,
)
from xevmiss.inference.return_levels import parameter_targets
from xevmiss.model.observations import samples_of
from xevmiss.model.sample import Samples
from xevmiss.model.specification import Model, fitted_variables, model_of

MOST_DRAWS = 1_000_000
MOST_VALUES = 200_000_000  # In memory at once
NODES_PER_DRAW = 10
# A round with fewer effective nodes only shows how to spread the next, unless there were so many.
LEAST_NODES, MOST_TRIALS = 300, 8
MOST_ROUNDS = 100
OUTPUTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "draws": (np.float64, ("parameter", "draw")),
    "is_poor": (np.bool_, ()),
}


def posterior(fit: xr.Dataset, n_draws: int, seed: int, point: Point) -> xr.Dataset:
    n_draws, seed = whole_number("n_draws", n_draws, 1), whole_number("seed", seed, 0)
    if n_draws > MOST_DRAWS:
        raise ValueError(f"n_draws={n_draws:,} is over the limit of {MOST_DRAWS:,}. Give fewer.")
    require_likelihood(fit, "posterior()")
    fit = select(fit, point, fit["status"].dims) if point else fit
    model, status = model_of(fit), fit["status"]
    at_once = status.size if status.chunks is None else np.prod(status.data.chunksize)
    if at_once * n_draws * len(model.parameters) > MOST_VALUES:
        raise PointNeeded(fit, list(status.dims))
    if status.chunks is None and (point or not status.dims):
        for cell in cells_of(fit):
            if cell["status"] != NO_MAXIMUM:
                require_fitted(cell)
    work = partial(_draw_cells, model=model, n_draws=n_draws, seed=seed)
    inputs = fitted_variables(fit, with_blocks=True) | {"status": status.variable}
    draws = apply_to_cells(work, inputs, OUTPUTS, {"draw": n_draws})["draws"]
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
        samples, is_wanted = samples_of(cells, model, rows), has_posterior(cells, rows)
        for own, has_it in priors(model, samples):
            for index in np.flatnonzero(has_it & is_wanted).tolist():
                is_poor[rows][index] = not _draw(own, samples, index, seed, draws[rows][index])

    in_batches(work, cells.size, 16, threaded=threaded)
    if is_poor.any():
        flag = CAUTIONS["poor_integration"]
        warn([f"In some cells {flag.meaning} (poor_integration).", flag.remedy])
    draws *= model.signs[:, None]
    return {"draws": cells.restore(draws), "is_poor": cells.restore(is_poor)}


def _draw(model: Model, samples: Samples, index: int, seed: int, out: np.ndarray) -> bool:
    """Fill in one cell's draws, on (parameter, draw). False if they are in doubt."""
    (size, n_draws), rng = out.shape, _stream(samples, index, seed)
    n = int(np.clip(2 * NODES_PER_DRAW * n_draws, 8192, 32768))
    kinds, indices = parameter_targets(model.parameters)
    arguments = np.broadcast_to(indices.values, (len(samples.at), size))
    targets = Targets(read_only(kinds, np.int64), read_only(arguments), samples.at, samples.at)
    cell = model.workspace(samples), samples, targets, index
    room, spread = room_for(n, size), first_spreads(1, size)[0]
    n_done, n_trials, is_good = 0, 0, True
    while n_done < n_draws:
        cube = rng.uniform(1e-12, 1 - 1e-12, (n, size))
        cube[:, 0].sort()
        values, moments = np.full((size, n), np.nan), np.zeros_like(spread)
        points = as_points(cube)
        is_good &= posterior_nodes(*cell, points, spread, room, values, moments)
        if np.isnan(values).any() or np.isnan(room.values).any():
            return False
        spread, n_effective = spreads_of(moments), 1 / np.sum(room.values**2)
        if n_effective < LEAST_NODES and (n_trials := n_trials + 1) <= MOST_TRIALS:
            continue
        is_good &= n_effective >= LEAST_NODES
        count = max(int(n_effective / NODES_PER_DRAW), -(-n_draws // MOST_ROUNDS))
        taken = rng.choice(n, min(count, n_draws - n_done), p=room.values)
        out[:, n_done : n_done + len(taken)] = values[:, taken]
        n_done += len(taken)
    return bool(is_good)


def _stream(samples: Samples, index: int, seed: int) -> np.random.Generator:
    """A cell's own, keyed by the order of its blocks, which no chunks or units can alter."""
    used = samples.events[index, samples.weight[index] > 0, 0]
    return np.random.default_rng([seed, *np.argsort(used, kind="stable").tolist()])
