"""What the posterior's kernels are given: its default prior, points, spreads and memory."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from xevmiss.core.compilation import read_only
from xevmiss.inference.kernels.nodes import Nodes, Points
from xevmiss.inference.kernels.posterior_cells import Room
from xevmiss.inference.kernels.predictive import Distributions
from xevmiss.inference.kernels.quantiles import Heap
from xevmiss.inference.kernels.ridge import MOST_SLICES, Ridge
from xevmiss.inference.questions import DEFAULT_SHAPE_PRIOR
from xevmiss.model.kernels.codes import XI
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.specification import Model

# Korobov's lattices: n points, of which point i is i (1, a, a^2, ...) / n modulo 1. Each a is that
# of a search for the least worst-case error, with most weight on the first axes. Lattices converge
# quickly here, because the weights vanish on every face of the cube.
MULTIPLIERS = {761: 360, 2039: 196, 8191: 1733, 32749: 14945, 131071: 56568}


def priors(model: Model, samples: Samples) -> list[tuple[Model, np.ndarray]]:
    """The model with each prior on xi that is in use, and the cells that have it."""
    precision = samples.prior_precision
    is_pooled = precision[:, XI, XI] > 0 if precision.size else np.zeros(len(precision), bool)
    default = replace(model, shape_prior=model.shape_prior or DEFAULT_SHAPE_PRIOR)
    return [(model, is_pooled), (default, ~is_pooled)]


@lru_cache(maxsize=16)
def lattice(n: int, size: int) -> Points:
    generator = [pow(MULTIPLIERS[n], axis, n) for axis in range(size)]
    return as_points((np.outer(np.arange(n), generator) % n + 0.5) / n)


def as_points(cube: np.ndarray) -> Points:
    """From (node, axis), with the first axis rising. Logistic tails outlast the posterior's."""
    rest = cube[:, 1:]
    deviates = np.log(rest / (1 - rest)) * (np.sqrt(3) / np.pi)
    return Points(*map(read_only, (cube[:, 0], deviates, np.log(rest * (1 - rest)).sum(axis=1))))


def first_spreads(n_cells: int, size: int) -> np.ndarray:
    """The mean of log sigma lies above its mode."""
    spread = np.eye(size - 1, size) * _margin(size)
    spread[0, -1] = 0.2
    return np.tile(spread, (n_cells, 1, 1))


def spreads_of(moments: np.ndarray) -> np.ndarray:
    """The spreads that cover what was measured, on (cell, axis, axis and mean)."""
    mean, size = moments[..., -1:], moments.shape[-1]
    covariance = moments[..., :-1] - mean * mean.swapaxes(-1, -2)
    # Few nodes may have counted, so no direction is let collapse. Only the lower triangle is read.
    root = np.linalg.cholesky(covariance + 0.05 * np.eye(size - 1))
    return np.concatenate([root * _margin(size), mean], axis=-1)


def _margin(size: int) -> float:
    """How much wider than the posterior the points are spread. Each axis costs efficiency."""
    return 1.05 + 1.1 / (size - 1)


def room_for(n: int, size: int) -> Room:
    slices = (np.zeros((MOST_SLICES, *own)) for own in ((size,), (size - 1, size - 1), ()))
    return Room(
        Ridge(*slices, np.zeros(2, np.int64)),  # type: ignore[call-arg]
        Nodes(np.empty((n, size)), np.empty((n, size - 1)), np.empty(n)),
        Distributions(*np.empty((4, n))),
        Heap(*np.empty((2, n))),
        np.empty(n),
    )
