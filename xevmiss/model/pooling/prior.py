"""A cell's prior: what its neighbours say of it, beyond what its own record says already.

Neighbours share their storms, so their errors are correlated. Let y be a cell's estimate, and m a
mean of its neighbours, whose error is rho times that of y plus an independent part. Then m - rho y
estimates (1 - rho) times the truth, and is independent of y. So it can serve as a prior. A copy of
the cell has rho = 1, and adds nothing.

`priors_from` makes three passes over the neighbourhoods:

1. `features_of` puts the cells' estimates on a common footing, so that they can be averaged.
2. `neighbour_means` takes their means at each size of neighbourhood, with the sampling errors.
3. `real_covariance` measures how much the truth itself differs over those distances.

The means are then joined by generalised least squares, with the real differences as further errors.
"""

from typing import NamedTuple

import numpy as np

from xevmiss.model.pooling.evidence import (
    LARGEST,
    MAXIMA,
    OVER_THRESHOLD,
    convert_to_reported,
    prior_type,
)
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA, MU, N_GEV_PARAMETERS, XI

N_PASSES = 3  # A cell can affect the prior of another that is this many neighbourhoods away.

# For the features
UNIT_RANGE = 4.0  # A cell's unit stays within this factor of its own scale.
SHAPE_CLIP = 0.6  # In a mean, a shape is clipped to within this of the shapes around it.
# The bias of mu / sigma, log sigma and xi, each over its variance, is close to a + b xi. These
# (a, b) are from simulated samples of 20 to 80 blocks, with xi from -0.35 to 0.35.
BIAS = {
    MAXIMA: [(0.5, -0.7), (-1.8, 0.0), (-0.75, 3.4)],
    LARGEST: [(-0.25, 0.0), (-2.4, 6.0), (-1.3, 5.5)],
    OVER_THRESHOLD: [(0.0, 0.0), (-1.6, 2.0), (-2.3, 5.0)],
}
BIAS_PER_SLOPE = -0.7  # Each slope of the location takes a degree of freedom from the scale.
LARGEST_BIAS = 0.2

# For the means
LEAST_WEIGHT = 1e-4  # A neighbourhood is empty if its neighbours' weights add up to less.
SLOPE_SD = 0.5  # The prior sd of a `ScaleLaw`'s slope. It matters only if locations hardly differ.
N_LAW_TERMS = 7  # The number of sums from which a `ScaleLaw` is fitted

# For the real differences
PERSISTENCE = (-0.5, 0.8)  # The range of the correlation between one step and the next
# Where few steps are seen, real differences in xi are taken to be about this large.
USUAL_SHAPE_SD = 0.1
# Larger differences in xi than this come from the smallest extremes, as in rivers that nearly run
# dry. They say nothing of the largest extremes.
LARGEST_SHAPE_SD = 0.17

# For the prior
LEAST_ERROR = 0.005  # Every mean has an error variance of at least this share of one cell's.
# These three are in standard deviations of the difference between a cell and its prior. Beyond the
# first, the cell is cautioned. Beyond the others, its prior is widened. That happens later for xi,
# whose estimate is often far off by chance.
UNLIKE = 3.5
WIDEN_BEYOND = 3.0
WIDEN_SHAPE_BEYOND = 5.0
# The mean and sd of xi in nature. The less the neighbours know, the more their mean is drawn to it.
NATURAL_SHAPE = (0.1, 0.3)
# The location is pooled only if the neighbours' precision exceeds this share of the cell's own.
LEAST_LOCATION_SHARE = 0.04
# In a cell with no fit, the variance of the location, in its unit, is this over its count.
ROUGH_LOCATION_VARIANCE = 1.5
WIDEST_SUPPORT = 0.35  # A cell with no fit of its own gets no prior if that of xi has a larger sd.


class Features(NamedTuple):
    """The cells' estimates, in a form that can be averaged.

    The location and its slopes are in the cell's unit. The scale is 1 + log(sigma / unit), which is
    close to sigma in that unit, but has the symmetric errors of a logarithm. `value`, `variance`
    and `weight` are on (cell, parameter).
    """

    unit: np.ndarray  # The scale that is usual nearby, for the cell's location
    value: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # In its neighbours' means
    clipped_shape: np.ndarray


class Means(NamedTuple):
    """Each cell's features, and the means of its neighbours' features.

    Tier 0 is the cell itself. The later tiers are the other cells in each of its neighbourhoods,
    from the smallest. The scale is given as its departure from the neighbours' `ScaleLaw`.
    """

    has_neighbour: np.ndarray
    value: np.ndarray  # On (cell, parameter, tier)
    covariance: np.ndarray  # Of sampling errors, on (cell, parameter, tier, tier)
    correlation: np.ndarray  # Of the neighbours' errors, on (cell, parameter, parameter)
    slope: np.ndarray  # Of the law of the scale
    law_variance: np.ndarray  # What the error of that slope adds to the variance of the scale


class ScaleLaw(NamedTuple):
    """How the scale follows the location among neighbours: sigma = intercept + slope * mu.

    Among rivers the intercept is near 0, and among temperatures the slope may be. Unlike the ratio
    sigma / mu, a line says the same in any units, wherever their zero is.
    """

    intercept: np.ndarray
    slope: np.ndarray
    slope_variance: np.ndarray
    centre: np.ndarray  # The location at which the line is best known

    def scale(self, location: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * location


def priors_from(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> np.ndarray:
    """The priors of `cells`, which are indices into the evidence of one region."""
    neighbours = near.around(cells)
    features = features_of(evidence, near, near.around(neighbours), model)
    means = neighbour_means(features, evidence["influence"], near, neighbours)
    size = len(model.parameters)
    priors = np.zeros(len(evidence), prior_type(size))

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        real = real_covariance(sums, size, near.n_sizes)
        found = _priors(
            evidence["count"][some],
            Features(*(part[some] for part in features)),
            Means(*(part[some] for part in means)),
            real,
            model,
        )
        priors[some] = convert_to_reported(found, evidence["shift"][some], model)

    near.for_sums(step_terms(means, features.weight), cells[means.has_neighbour[cells]], 2, keep)
    return priors[cells]


def _priors(
    count: np.ndarray, features: Features, means: Means, real: np.ndarray, model: Model
) -> np.ndarray:
    """The priors of some cells, from their neighbours' means and the covariance `real`."""
    size = real.shape[1]
    is_fitted = features.weight[:, MU] > 0
    offset, variance, noise = _least_squares(means, real)
    variance[:, LOG_SIGMA] += means.law_variance
    own_variance = np.where(is_fitted[:, None], means.covariance[..., 0, 0], np.inf)
    own_variance[:, MU] = np.where(is_fitted, own_variance[:, MU], ROUGH_LOCATION_VARIANCE / count)
    is_unlike = (offset**2 > UNLIKE**2 * (variance + own_variance))[:, LOG_SIGMA:].any(axis=1)

    # Widen a prior that the cell's own estimate contradicts, and drop one that says too little.
    furthest = np.where(np.arange(size) == XI, WIDEN_SHAPE_BEYOND, WIDEN_BEYOND)
    credible = offset.copy()
    credible[:, XI] += features.value[:, XI] - features.clipped_shape
    precision = 1 / np.maximum(variance, (credible / furthest) ** 2 - own_variance)
    to_nature = NATURAL_SHAPE[0] - features.value[:, XI] - offset[:, XI]
    offset[:, XI] += to_nature / (1 + precision[:, XI] * NATURAL_SHAPE[1] ** 2)
    precision[:, MU] -= LEAST_LOCATION_SHARE / own_variance[:, MU]
    is_supported = is_fitted | (precision[:, XI] > WIDEST_SUPPORT**-2)
    if model.shape is not None:
        is_supported[:] = True
        precision[:, XI] = 0.0
    precision = np.maximum(precision, 0) * is_supported[:, None]

    # Real differences are taken as independent between parameters, but sampling errors are not.
    share = np.sqrt((noise * precision).clip(0, 0.99))
    correlation = means.correlation * share[:, None] * share[..., None]
    correlation[:, range(size), range(size)] = 1.0
    units = np.where(has_data_units(model), features.unit[:, None], 1.0)
    jacobian = np.eye(size) / units[:, None]
    jacobian[:, LOG_SIGMA, MU] = -means.slope / features.unit
    jacobian *= np.sqrt(precision)[..., None]

    # Go back from the features to the parameters.
    offset *= precision > 0
    mean = (features.value + offset) * units
    mean[:, LOG_SIGMA] += np.log(features.unit) - 1 + means.slope * offset[:, MU]
    priors = np.empty(len(count), prior_type(size))
    priors["mean"] = mean
    priors["is_unlike"] = is_unlike
    priors["precision"] = jacobian.mT @ np.linalg.solve(correlation, jacobian)
    return priors


def _least_squares(means: Means, real: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join the means of all sizes by generalised least squares.

    Returns the prior's mean less the cell's estimate, the prior's variance, and the part of that
    variance that is sampling error.
    """
    own, shared = means.covariance[..., 0, :1], means.covariance[..., 0, 1:]
    rho = shared / np.where(own > 0, own, np.inf)
    noise = means.covariance[..., 1:, 1:] - rho[..., None] * shared[..., None, :]
    largest = np.maximum(own, means.covariance[..., 1, 1:2])[..., None]
    errors = noise + real
    errors += np.where(largest > 0, LEAST_ERROR * largest, 1.0) * np.eye(real.shape[2])
    weights = np.linalg.solve(errors, (1 - rho)[..., None])[..., 0]
    # If the neighbours are copies of the cell, this precision is only rounding error.
    precision = np.einsum("cps,cps->cp", weights, 1 - rho)
    is_known = precision * largest[..., 0, 0] > 1e-4
    variance = 1 / np.where(is_known, precision, np.inf)
    weights *= variance[..., None]
    offset = np.einsum("cps,cps->cp", weights, means.value[..., 1:] - means.value[..., :1])
    sampling = np.einsum("cps,cpst,cpt->cp", weights, noise, weights)
    return offset, np.where(is_known, variance, np.inf), sampling


# The first pass: a common footing for the cells' estimates


def has_data_units(model: Model) -> np.ndarray:
    """Which parameters have the units of the data: the location and its slopes."""
    return np.array([name.startswith("mu") for name in model.parameters])


def features_of(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> Features:
    """The features of `cells`. The rows of the other cells are finite, but must not be used."""
    value, variance = evidence["estimate"].copy(), evidence["variance"].copy()
    count, is_fitted = evidence["count"], evidence["is_fitted"]
    location, scale = value[:, MU].copy(), np.exp(value[:, LOG_SIGMA])
    weight = count * is_fitted
    log_variance = np.log(np.where(variance[:, XI] > 0, variance[:, XI] * count, 1.0))
    terms = np.column_stack([scale_law_terms(location, scale, scale), value[:, XI], log_variance])
    means = terms.copy()

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        has_neighbour = sums[-1, :, N_LAW_TERMS - 1] > 1e-6
        means[some[has_neighbour]] = sums[-1, has_neighbour]

    near.for_sums(terms * weight[:, None], cells, 1, keep)
    unit = np.maximum(
        fit_scale_law(means[:, :N_LAW_TERMS], count).scale(location), scale / UNIT_RANGE
    )
    unit = np.where(is_fitted, np.minimum(unit, scale * UNIT_RANGE), unit)
    usual_shape, log_variance = (means[:, N_LAW_TERMS:] / means[:, N_LAW_TERMS - 1, None]).T

    value[:, LOG_SIGMA] = 1 + np.log(scale / unit) * is_fitted
    value[:, has_data_units(model)] /= unit[:, None]
    variance[:, has_data_units(model)] /= unit[:, None] ** 2
    if model.shape is None:  # A cell's own variance of xi goes up and down with its error.
        variance[:, XI] = np.exp(log_variance) / count * is_fitted
    bias = variance * bias_over_variance(evidence["kind"], usual_shape, model)
    bias[:, MU] *= unit / scale
    value -= bias.clip(-LARGEST_BIAS, LARGEST_BIAS)
    variance *= excess_variance(count, value.shape[1])

    weights = np.repeat(weight[:, None], value.shape[1], axis=1)
    slopes = (
        variance[:, N_GEV_PARAMETERS:]
        * np.where(has_data_units(model), (unit / scale)[:, None] ** 2, 1)[:, N_GEV_PARAMETERS:]
    )
    weights[:, N_GEV_PARAMETERS:] = np.divide(
        1, slopes, out=np.zeros_like(slopes), where=slopes > 0
    )
    clipped_shape = value[:, XI].clip(usual_shape - SHAPE_CLIP, usual_shape + SHAPE_CLIP)
    return Features(unit, value, variance, weights, clipped_shape)


def bias_over_variance(kind: np.ndarray, shape: np.ndarray, model: Model) -> np.ndarray:
    """The bias of maximum likelihood estimates, over their variance.

    The bias is small beside one cell's error, but averaging over cells does not reduce it.
    """
    intercept, slope = np.array([BIAS[k] for k in range(len(BIAS))])[kind].transpose(2, 0, 1)
    factors = np.zeros((len(kind), len(model.parameters)))
    factors[:, :N_GEV_PARAMETERS] = intercept + slope * shape.clip(-0.4, 0.4)[:, None]
    factors[:, LOG_SIGMA] += BIAS_PER_SLOPE * (has_data_units(model).sum() - 1)
    return factors


def excess_variance(count: np.ndarray, size: int) -> np.ndarray:
    """The true variance of estimates from `count` extremes, over their asymptotic variance."""
    excess = np.where(np.arange(size) == XI, 8.0, 2.5)
    return 1 + np.minimum(excess / count[:, None], 0.5)


def scale_law_terms(location: np.ndarray, scale: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each cell's terms of a least-squares fit whose errors are in proportion to `unit`."""
    one, x, y = 1 / unit, location / unit, scale / unit
    return np.column_stack([one * one, one * x, x * x, one * y, x * y, y * y, np.ones_like(x)])


def fit_scale_law(sums: np.ndarray, count: np.ndarray) -> ScaleLaw:
    """Fit the law to sums of `scale_law_terms`, each weighted by its cell's count of extremes."""
    one, x, xx, y, xy, yy, weight = sums.T
    centre = x / one
    spread, product = np.maximum(xx - centre * x, 0), xy - centre * y
    slope = product / (spread + SLOPE_SD**-2)
    squares = yy - y * y / one - slope * (2 * product - slope * spread)
    scatter = np.maximum(squares / weight * count, 1.0)  # Sampling error alone gives about 1.
    information = spread / scatter + SLOPE_SD**-2
    slope = product / scatter / information
    return ScaleLaw(y / one - slope * centre, slope, 1 / information, centre)


# The second pass: the means of each cell's neighbours


def neighbour_means(
    features: Features, influence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray
) -> Means:
    """The means around each of `cells`, and how their errors go with the cell's own.

    Neighbours share their storms. So the errors are summed within each block before they are
    squared, and those sums show how much a mean really knows.
    """
    n_cells, size, n_blocks = influence.shape
    unit = features.unit
    n_tiers = near.n_sizes + 1
    weight, value = features.weight.copy(), features.value.copy()
    count = weight[:, LOG_SIGMA]
    deviation = np.sqrt(features.variance)
    location = value[:, MU] * unit
    value[:, XI] = features.clipped_shape
    law_terms = scale_law_terms(location, value[:, LOG_SIGMA] * unit, unit) * count[:, None]
    # The location is averaged in the data's units, so a cell with a smaller unit has more weight.
    totals = np.column_stack([count / unit, weight[:, 1:]])
    head = np.column_stack([count > 0, law_terms, totals, weight * value])
    terms = np.empty((n_cells, head.shape[1] + size * n_blocks))
    terms[:, : head.shape[1]] = head
    weighted = terms[:, head.shape[1] :].reshape(influence.shape)
    np.multiply(influence, (weight * deviation)[..., None], out=weighted)
    shapes = (size, n_tiers), (size, n_tiers, n_tiers), (size, size), (), ()
    out = Means(np.zeros(n_cells, bool), *(np.zeros((n_cells, *shape)) for shape in shapes))

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        sums -= terms[some]  # A cell is not its own neighbour.
        has_neighbour = sums[-1, :, 0] > LEAST_WEIGHT
        if not has_neighbour.all():
            some, sums = some[has_neighbour], sums[:, has_neighbour]
        for k in reversed(range(len(sums) - 1)):  # An empty neighbourhood takes the next wider one.
            is_empty = sums[k, :, 0] <= LEAST_WEIGHT
            sums[k, is_empty] = sums[k + 1, is_empty]
        starts = np.cumsum([1, N_LAW_TERMS, size, size])
        _, law_sums, total, mean, error = np.split(sums, starts, axis=2)
        law = fit_scale_law(law_sums[-1], law_sums[-1, :, -1] / sums[-1, :, 0])
        over_unit, in_units = (part[..., MU] / total[..., LOG_SIGMA] for part in (total, mean))
        own_unit = unit[some]

        values = np.concatenate([features.value[None, some], mean / total])
        values[1:, :, MU] /= own_unit
        values[0, :, LOG_SIGMA] -= law.scale(location[some]) / own_unit
        values[1:, :, LOG_SIGMA] -= law.intercept * over_unit + law.slope * in_units
        # These errors are sums, not means. It is quicker to divide their small covariance matrices.
        errors = np.empty((len(some), size, n_tiers, n_blocks))
        errors[:, :, 0] = influence[some] * deviation[some, :, None]
        errors[:, :, 1:] = error.reshape(len(sums), len(some), size, n_blocks).transpose(1, 2, 0, 3)
        errors[:, LOG_SIGMA] -= law.slope[:, None, None] * errors[:, MU]
        divisor = np.ones((len(some), size, n_tiers))
        divisor[..., 1:] = total.transpose(1, 2, 0)
        divisor[:, MU, 1:] *= own_unit[:, None]

        out.has_neighbour[some] = True
        out.value[some] = values.transpose(1, 2, 0)
        out.covariance[some] = errors @ errors.mT / (divisor[..., None] * divisor[..., None, :])
        out.correlation[some] = _correlation(errors[:, :, max(n_tiers - 2, 1)])
        out.slope[some] = law.slope
        lever = (location[some] - law.centre) / own_unit - in_units[-1] + law.centre * over_unit[-1]
        out.law_variance[some] = law.slope_variance * lever**2

    near.for_sums(terms, cells, near.n_sizes, keep)
    return out


def _correlation(errors: np.ndarray) -> np.ndarray:
    products = errors @ errors.mT
    norm = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    norm = np.where(norm > 0, norm, 1.0)
    return products / (norm[:, None] * norm[..., None])


# The third pass: how much the truth differs from place to place. The *step* from a cell to the mean
# of its nearest neighbours, or from one mean to the next wider one, has a known sampling variance.
# Whatever the steps show beyond that variance is real.


def step_terms(means: Means, weight: np.ndarray) -> np.ndarray:
    """What each cell adds to the sums that `real_covariance` takes."""
    covariance, steps = means.covariance, np.diff(means.value)
    variance, beside, beyond = (np.diagonal(covariance, k, 2, 3) for k in range(3))
    noise = variance[..., :-1] + variance[..., 1:] - 2 * beside
    shared = beside[..., :-1] + beside[..., 1:] - variance[..., 1:-1] - beyond
    products = steps[..., :-1] * steps[..., 1:] - shared
    terms = np.concatenate([steps**2, noise, products, variance, np.ones((*weight.shape, 1))], 2)
    terms *= (weight * means.has_neighbour[:, None])[..., None]
    return terms.reshape(len(terms), -1)


def real_covariance(sums: np.ndarray, n_parameters: int, n_steps: int) -> np.ndarray:
    """The covariance of the true differences between a cell and the means around it.

    It is on (cell, parameter, size, size). `sums` has the sums of `step_terms` over two
    neighbourhoods: first the cells close by, and then the widest.
    """
    sums = sums.reshape(*sums.shape[:2], n_parameters, -1)
    starts = np.cumsum([n_steps, n_steps, n_steps - 1, n_steps + 1])
    seen, expected, products, variance, _ = np.split(_ratio(sums, sums[..., -1:]), starts, axis=3)
    return _covariance_of_sums(_step_variance(seen, expected, variance[1]), products[1])


def _step_variance(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # Count the independent steps: a mean with a tenth of the variance is worth ten of them.
    """The real variance of each step: what is seen, beyond what sampling errors would give."""
    inner, close = variance[..., :-1], max(variance.shape[2] - 2, 1)
    n_wide = 1 + _ratio(inner, variance[..., -1:])
    n_close = np.maximum(_ratio(inner, variance[..., close, None]), 1)
    excess = seen[1] - expected[1]
    doubt = np.maximum(seen[1], expected[1]) * np.sqrt(2 / n_wide)
    excess[:, XI] -= (doubt[:, XI] / USUAL_SHAPE_SD) ** 2  # As an exponential prior would
    usual = (excess + np.sqrt(excess**2 + doubt**2)) / 2  # Never 0, which no sample could show
    # Close by, as along a coast, the steps may be larger than chance would explain.
    chance = (expected[0] + usual) * (1 + np.sqrt(2 / n_close))
    real = usual + np.maximum(seen[0] - chance, 0)
    real[:, XI] /= np.maximum(real[:, XI].sum(axis=1, keepdims=True) / LARGEST_SHAPE_SD**2, 1)
    return real


def _covariance_of_sums(variance: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The covariance of sums of steps. Along a gradient, a step tends to follow the one before."""
    sd, n_steps = np.sqrt(variance), variance.shape[2]
    persistence = _ratio(products, sd[..., :-1] * sd[..., 1:]).clip(*PERSISTENCE)
    covariance = sd[..., None] * sd[..., None, :]
    for k in range(n_steps - 1):
        covariance[..., : k + 1, k + 1 :] *= persistence[..., k, None, None]
        covariance[..., k + 1 :, : k + 1] *= persistence[..., k, None, None]
    sums = np.kron(*[np.tri(n_steps)] * 2)
    return (covariance.reshape(-1, n_steps**2) @ sums.T).reshape(covariance.shape)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """above / below, or 0 where `below` is not positive."""
    return above / np.where(below > 0, below, np.inf)
