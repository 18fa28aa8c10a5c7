"""A profile log-likelihood, traced as the limits of intervals of rising confidence."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import erf

from xevmiss.inference.levels import parameter_targets
from xevmiss.inference.query import Climate, ask
from xevmiss.inference.questions import Interval, require_likelihood
from xevmiss.model.formats import model_of
from xevmiss.model.kernels import codes
from xevmiss.model.periods import variate_of_period

# Normal scores, as shares of the interval's own. The curve goes on a little past the limits.
N_INSIDE = 30
SHARES = np.arange(1, N_INSIDE + 7) / N_INSIDE


class Profile(NamedTuple):
    values: np.ndarray  # rising, and finite
    log_likelihood: np.ndarray  # less that of the fit
    estimate: float
    limits: tuple[float, float]
    cut: float


def profile(cell: xr.Dataset, name: str, period: float, confidence: float, at: Climate) -> Profile:
    """That of a parameter, or of "return_level" at the period."""
    model = model_of(cell)
    require_likelihood(cell, "A profile")
    if name == "xi" and model.shape is not None:
        raise ValueError("xi is fixed in this fit, so it has no profile. Refit without shape=.")
    if name == "return_level":
        kind, argument = codes.LEVEL, variate_of_period(period, model.blocks_per_year)
    else:
        (kinds, arguments), k = parameter_targets(model.parameters), model.parameters.index(name)
        kind, argument = kinds[k], arguments.values[k]
    scores = NormalDist().inv_cdf((1 + confidence) / 2) * SHARES
    confidences = np.minimum(erf(scores / np.sqrt(2)), 1 - 1e-15)
    targets = [kind] * len(scores), xr.Variable("target", np.full(len(scores), argument))
    answer = ask(cell, *targets, Interval("profile", tuple(confidences)), at)
    estimate, lower, upper = (answer[key].values for key in ("value", "lower", "upper"))
    values = np.concatenate([lower[::-1], estimate[:1], upper])
    heights = -0.5 * np.concatenate([scores[::-1], [0.0], scores]) ** 2
    is_finite, last = np.isfinite(values), N_INSIDE - 1
    if name == "return_level" and model.floor is not None:  # Those beyond it were held at it.
        is_finite &= values > model.floor
    limits = lower[last], upper[last]
    cut = -0.5 * scores[last] ** 2
    return Profile(values[is_finite], heights[is_finite], estimate[0], limits, cut)
