"""The parametric bootstrap of targets."""

import numpy as np

from xevmiss.core.compilation import entry_point
from xevmiss.inference.kernels.interval_cells import (
    Targets,
    is_answerable,
    set_climates,
)
from xevmiss.inference.kernels.redrawing import Redrawn, refit, stream_of, take_for_truth
from xevmiss.model.kernels.sample import Samples
from xevmiss.model.kernels.scaling import reported_target, set_target
from xevmiss.model.kernels.targets import evaluate_target
from xevmiss.model.kernels.workspace import (
    Workspace,
)


@entry_point
def bootstrap_cells(
    work: Workspace,
    samples: Samples,
    estimates: np.ndarray,
    redrawn: Redrawn,
    by_moments: bool | None,
    targets: Targets,
    draws: np.ndarray,
    n_failed: np.ndarray,
) -> None:
    """Each target in each refit, on (cell, target, replicate). A failed refit is left out.

    `by_moments` is None for maximum likelihood, so that only one estimator is compiled.
    """
    cell, terms = work.cells[0], work.terms
    for index in range(len(draws)):
        if not take_for_truth(cell, terms, samples, estimates, index, redrawn, by_moments):
            continue
        set_climates(cell, targets, index)
        stream = stream_of(cell, terms, redrawn.seed)
        for replicate in range(draws.shape[2]):
            if not refit(cell, terms, samples, index, redrawn, stream, replicate, by_moments):
                n_failed[index] += 1
                continue
            for t in range(len(targets.kinds)):
                set_target(cell, targets.kinds[t], targets.arguments[index, t])
                if is_answerable(cell):
                    value = evaluate_target(cell, cell.best.theta)
                    draws[index, t, replicate] = reported_target(cell, value)
