"""Credible limits and predictive values: integrate each cell's posterior until they are settled.

Each answer is that of the first round that settles it, whatever else is asked, of whichever cells.
"""

import numpy as np

from xevmiss.core.compilation import read_only
from xevmiss.inference import integration
from xevmiss.inference.kernels.interval_cells import Targets
from xevmiss.inference.kernels.posterior_cells import (
    LIMITS,
    PREDICTIVE,
    Answers,
    Demands,
    posterior_cells,
)
from xevmiss.model.kernels import codes
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.specification import Model

# The nodes of each round, which is spread as the last one found the posterior to be. The
# first is too few for a model with slopes.
ROUNDS = (761, 2039, 2039, 8191, 8191, 32749, 32749, 131071)
# The standard errors allowed, were the nodes independent: of a limit over the interval's width,
# and of a probability over itself. With few parameters a lattice errs by a fraction of that.
ERRORS = {3: (0.07, 0.2), 4: (0.03, 0.08)}
ERRORS_WITH_MORE = (0.015, 0.04)


def credible_limits(
    model: Model,
    samples: Samples,
    has_posterior: np.ndarray,
    targets: Targets,
    tails: np.ndarray,
    out: dict[str, np.ndarray],
) -> None:
    """Fill in `lower`, `upper` and `predictive` on (cell, target), and `is_poor`."""
    is_level = (targets.kinds == codes.LEVEL) & (targets.arguments != 0)
    is_predicted = is_level | (targets.kinds == codes.VARIATE)
    doubts = (LIMITS | PREDICTIVE * is_predicted) * has_posterior[:, None]
    answers = Answers(out["lower"], out["upper"], out["predictive"], doubts)
    for own, has_it in integration.priors(model, samples):
        _refine(own, samples, targets, read_only(tails), np.flatnonzero(has_it), answers)
    out["is_poor"][:] = doubts.any(axis=1)


def _refine(
    model: Model,
    samples: Samples,
    targets: Targets,
    tails: np.ndarray,
    chosen: np.ndarray,
    out: Answers,
) -> None:
    size, work = len(model.parameters), model.workspace(samples)
    moments = None
    for n in ROUNDS[size > codes.SLOPES :]:
        is_open = (out.doubts[chosen] & (LIMITS | PREDICTIVE)).any(axis=1)
        chosen = chosen[is_open]
        if not chosen.size:
            return
        if moments is None:
            spreads = integration.first_spreads(len(chosen), size)
        else:
            spreads = integration.spreads_of(moments[is_open])
        moments = np.zeros_like(spreads)
        demands = Demands(tails, min(0.3 * n, 1500.0), *ERRORS.get(size, ERRORS_WITH_MORE))
        points, room = integration.lattice(n, size), integration.room_for(n, size)
        posterior_cells(
            work, samples, targets, chosen, points, spreads, demands, room, out, moments
        )
