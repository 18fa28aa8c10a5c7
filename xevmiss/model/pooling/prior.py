"""What a cell's neighbours say of it, beyond what its own record says already.

Let y be a cell's estimate, and m a mean of its neighbours, whose error is rho times that of y and
an independent part. Then m - rho y estimates (1 - rho) times the truth, and is independent of y.
So it can be a prior. A copy of the cell has rho = 1, and adds nothing. The means at all distances
are joined by generalised least squares, with their real differences as further errors.
"""

from typing import NamedTuple

import numpy as np

from xevmiss.model.pooling.evidence import LARGEST, MAXIMA, OVER_THRESHOLD, as_reported, prior_type
from xevmiss.model.pooling.neighbourhoods import Neighbourhoods, WholeRegion
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA, MU, N_GEV_PARAMETERS, XI

# MERGED: Put the cells' estimates on a common footing, so that means of them can be taken.


UNIT_RANGE = 4.0  # A cell's unit stays within this factor of its own scale.
WILDEST_SHAPE = 0.6  # A shape further than this from those around it is lent as if it were not.
# The bias of mu / sigma, log sigma and xi, each over its variance, is close to a + b xi. These
# (a, b) are from simulated samples of 20 to 80 blocks, with xi from -0.35 to 0.35.
BIAS = {
    MAXIMA: [(0.5, -0.7), (-1.8, 0.0), (-0.75, 3.4)],
    LARGEST: [(-0.25, 0.0), (-2.4, 6.0), (-1.3, 5.5)],
    OVER_THRESHOLD: [(0.0, 0.0), (-1.6, 2.0), (-2.3, 5.0)],
}
BIAS_PER_SLOPE = -0.7  # Each slope of the location takes a degree of freedom from the scale.
LARGEST_BIAS = 0.2


class Features(NamedTuple):
    """All but `unit` are on (cell, parameter).

    The location and its slopes are in the cell's unit. The scale is 1 + log(sigma / unit), which
    is close to sigma in that unit, but has the even errors of a logarithm.
    """

    unit: np.ndarray  # The scale that is usual nearby, for the cell's location
    value: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # In its neighbours' means
    lent_shape: np.ndarray


def is_in_units(model: Model) -> np.ndarray:
    return np.array([name.startswith("mu") for name in model.parameters])


def features_of(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> Features:
    """Only those of `cells` are right. The others are finite."""
    value, variance = evidence["estimate"].copy(), evidence["variance"].copy()
    count, is_fitted = evidence["count"], evidence["is_fitted"]
    location, scale = value[:, MU].copy(), np.exp(value[:, LOG_SIGMA])
    weight = count * is_fitted
    log_variance = np.log(np.where(variance[:, XI] > 0, variance[:, XI] * count, 1.0))
    terms = np.column_stack([moments(location, scale, scale), value[:, XI], log_variance])
    means = terms.copy()

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        has_lender = sums[-1, :, N_MOMENTS - 1] > 1e-6
        means[some[has_lender]] = sums[-1, has_lender]

    near.for_sums(terms * weight[:, None], cells, 1, keep)
    unit = np.maximum(fitted_law(means[:, :N_MOMENTS], count).scale(location), scale / UNIT_RANGE)
    unit = np.where(is_fitted, np.minimum(unit, scale * UNIT_RANGE), unit)
    usual_shape, log_variance = (means[:, N_MOMENTS:] / means[:, N_MOMENTS - 1, None]).T

    value[:, LOG_SIGMA] = 1 + np.log(scale / unit) * is_fitted
    value[:, is_in_units(model)] /= unit[:, None]
    variance[:, is_in_units(model)] /= unit[:, None] ** 2
    if model.shape is None:  # A cell's own variance of xi goes up and down with its error.
        variance[:, XI] = np.exp(log_variance) / count * is_fitted
    bias = variance * _bias_over_variance(evidence["kind"], usual_shape, model)
    bias[:, MU] *= unit / scale
    value -= bias.clip(-LARGEST_BIAS, LARGEST_BIAS)
    variance *= _excess_variance(count, value.shape[1])

    weights = np.repeat(weight[:, None], value.shape[1], axis=1)
    slopes = (
        variance[:, N_GEV_PARAMETERS:]
        * np.where(is_in_units(model), (unit / scale)[:, None] ** 2, 1)[:, N_GEV_PARAMETERS:]
    )
    weights[:, N_GEV_PARAMETERS:] = np.divide(
        1, slopes, out=np.zeros_like(slopes), where=slopes > 0
    )
    lent = value[:, XI].clip(usual_shape - WILDEST_SHAPE, usual_shape + WILDEST_SHAPE)
    return Features(unit, value, variance, weights, lent)


def _bias_over_variance(kind: np.ndarray, shape: np.ndarray, model: Model) -> np.ndarray:
    """That of maximum likelihood. It is small beside one cell's error, but no mean lessens it."""
    intercept, slope = np.array([BIAS[k] for k in range(len(BIAS))])[kind].transpose(2, 0, 1)
    factors = np.zeros((len(kind), len(model.parameters)))
    factors[:, :N_GEV_PARAMETERS] = intercept + slope * shape.clip(-0.4, 0.4)[:, None]
    factors[:, LOG_SIGMA] += BIAS_PER_SLOPE * (is_in_units(model).sum() - 1)
    return factors


def _excess_variance(count: np.ndarray, size: int) -> np.ndarray:
    """The variance of estimates from so many extremes, over that which the information gives."""
    excess = np.where(np.arange(size) == XI, 8.0, 2.5)
    return 1 + np.minimum(excess / count[:, None], 0.5)


# MERGED: The mean of each cell's neighbours, and how its error goes with the cell's own.
#
# Neighbours share their storms. So errors are summed within each block before they are squared,
# and the sums say how much a mean really knows.


LEAST_WEIGHT = 1e-4  # Of a whole neighbour. With less, a neighbourhood is empty.


class Means(NamedTuple):
    """A rung is the cell itself, or the others in one of its neighbourhoods, from the smallest.

    The scale is now its departure from the neighbours' law.
    """

    has_lender: np.ndarray
    value: np.ndarray  # On (cell, parameter, rung)
    covariance: np.ndarray  # Of sampling errors, on (cell, parameter, rung, rung)
    correlation: np.ndarray  # Of the neighbours' errors, on (cell, parameter, parameter)
    slope: np.ndarray  # Of the law of the scale
    law_variance: np.ndarray  # What the doubt of that slope means for this cell


def neighbour_means(
    features: Features, influence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray
) -> Means:
    n_cells, size, n_blocks = influence.shape
    unit, n_rungs = features.unit, near.n_sizes + 1
    weight, value = features.weight.copy(), features.value.copy()
    count, deviation = weight[:, LOG_SIGMA], np.sqrt(features.variance)
    location, value[:, XI] = value[:, MU] * unit, features.lent_shape
    law_terms = moments(location, value[:, LOG_SIGMA] * unit, unit) * count[:, None]
    # The location is averaged as it stands, and the nearer to zero its unit, the more it counts.
    totals = np.column_stack([count / unit, weight[:, 1:]])
    head = np.column_stack([count > 0, law_terms, totals, weight * value])
    terms = np.empty((n_cells, head.shape[1] + size * n_blocks))
    terms[:, : head.shape[1]] = head
    weighted = terms[:, head.shape[1] :].reshape(influence.shape)
    np.multiply(influence, (weight * deviation)[..., None], out=weighted)
    shapes = (size, n_rungs), (size, n_rungs, n_rungs), (size, size), (), ()
    out = Means(np.zeros(n_cells, bool), *(np.zeros((n_cells, *shape)) for shape in shapes))

    def keep(some: np.ndarray, sums: np.ndarray) -> None:
        sums -= terms[some]
        has_lender = sums[-1, :, 0] > LEAST_WEIGHT
        if not has_lender.all():
            some, sums = some[has_lender], sums[:, has_lender]
        for k in reversed(range(len(sums) - 1)):
            is_empty = sums[k, :, 0] <= LEAST_WEIGHT
            sums[k, is_empty] = sums[k + 1, is_empty]
        starts = np.cumsum([1, N_MOMENTS, size, size])
        _, law_sums, total, mean, error = np.split(sums, starts, axis=2)
        law = fitted_law(law_sums[-1], law_sums[-1, :, -1] / sums[-1, :, 0])
        over_unit, in_units = (part[..., MU] / total[..., LOG_SIGMA] for part in (total, mean))
        own_unit = unit[some]

        values = np.concatenate([features.value[None, some], mean / total])
        values[1:, :, MU] /= own_unit
        values[0, :, LOG_SIGMA] -= law.scale(location[some]) / own_unit
        values[1:, :, LOG_SIGMA] -= law.intercept * over_unit + law.slope * in_units
        # The errors are sums as yet. Their small matrices are divided, which is quicker.
        errors = np.empty((len(some), size, n_rungs, n_blocks))
        errors[:, :, 0] = influence[some] * deviation[some, :, None]
        errors[:, :, 1:] = error.reshape(len(sums), len(some), size, n_blocks).transpose(1, 2, 0, 3)
        errors[:, LOG_SIGMA] -= law.slope[:, None, None] * errors[:, MU]
        divisor = np.ones((len(some), size, n_rungs))
        divisor[..., 1:] = total.transpose(1, 2, 0)
        divisor[:, MU, 1:] *= own_unit[:, None]

        out.has_lender[some] = True
        out.value[some] = values.transpose(1, 2, 0)
        out.covariance[some] = errors @ errors.mT / (divisor[..., None] * divisor[..., None, :])
        out.correlation[some] = _correlation(errors[:, :, max(n_rungs - 2, 1)])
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


# MERGED: What a cell's neighbours say of it, beyond what its own record says already.
#
# Let y be a cell's estimate, and m a mean of its neighbours, whose error is rho times that of y and
# an independent part. Then m - rho y estimates (1 - rho) times the truth, and is independent of y.
# So it can be a prior. A copy of the cell has rho = 1, and adds nothing. The means at all distances
# are joined by generalised least squares, with their real differences as further errors.


N_PASSES = 3  # So many neighbourhoods away, a cell can still matter.
LEAST_ERROR = 0.005  # No mean is trusted beyond this share of one cell's variance.
# In standard deviations of a cell's difference from its prior: a caution, and where the prior
# gives way. That is later for xi, whose estimate is often far off by chance.
UNLIKE, GIVES_WAY, SHAPE_GIVES_WAY = 3.5, 3.0, 5.0
# The mean and sd of xi in nature. The less the neighbours know, the more their mean is drawn to it.
NATURAL_SHAPE = (0.1, 0.3)
# Neighbours lend their location only if they know it this well, compared with the cell itself.
LEAST_LOCATION_SHARE = 0.04
ROUGH_LOCATION_VARIANCE = 1.5  # That of a cell with no fit, in its unit, times its count
WIDEST_SUPPORT = 0.35  # With a wider prior on xi, a cell that has no fit of its own gets none.


def priors_from(
    evidence: np.ndarray, near: Neighbourhoods | WholeRegion, cells: np.ndarray, model: Model
) -> np.ndarray:
    """The priors of `cells`, which are among a list of cells that may all lend to each other."""
    lenders = near.around(cells)
    features = features_of(evidence, near, near.around(lenders), model)
    means = neighbour_means(features, evidence["influence"], near, lenders)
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
        priors[some] = as_reported(found, evidence["shift"][some], model)

    near.for_sums(step_terms(means, features.weight), cells[means.has_lender[cells]], 2, keep)
    return priors[cells]


def _priors(
    count: np.ndarray, features: Features, means: Means, real: np.ndarray, model: Model
) -> np.ndarray:
    size, is_fitted = real.shape[1], features.weight[:, MU] > 0
    offset, variance, noise = _least_squares(means, real)
    variance[:, LOG_SIGMA] += means.law_variance
    own_variance = np.where(is_fitted[:, None], means.covariance[..., 0, 0], np.inf)
    own_variance[:, MU] = np.where(is_fitted, own_variance[:, MU], ROUGH_LOCATION_VARIANCE / count)
    is_unlike = (offset**2 > UNLIKE**2 * (variance + own_variance))[:, LOG_SIGMA:].any(axis=1)
    furthest = np.where(np.arange(size) == XI, SHAPE_GIVES_WAY, GIVES_WAY)
    credible = offset.copy()
    credible[:, XI] += features.value[:, XI] - features.lent_shape
    precision = 1 / np.maximum(variance, (credible / furthest) ** 2 - own_variance)
    to_nature = NATURAL_SHAPE[0] - features.value[:, XI] - offset[:, XI]
    offset[:, XI] += to_nature / (1 + precision[:, XI] * NATURAL_SHAPE[1] ** 2)
    precision[:, MU] -= LEAST_LOCATION_SHARE / own_variance[:, MU]
    is_supported = is_fitted | (precision[:, XI] > WIDEST_SUPPORT**-2)
    if model.shape is not None:
        is_supported[:], precision[:, XI] = True, 0.0
    precision = np.maximum(precision, 0) * is_supported[:, None]

    # Real differences are taken as independent between parameters, but sampling errors are not.
    share = np.sqrt((noise * precision).clip(0, 0.99))
    correlation = means.correlation * share[:, None] * share[..., None]
    correlation[:, range(size), range(size)] = 1.0
    units = np.where(is_in_units(model), features.unit[:, None], 1.0)
    jacobian = np.eye(size) / units[:, None]
    jacobian[:, LOG_SIGMA, MU] = -means.slope / features.unit
    jacobian *= np.sqrt(precision)[..., None]

    offset *= precision > 0
    mean = (features.value + offset) * units
    mean[:, LOG_SIGMA] += np.log(features.unit) - 1 + means.slope * offset[:, MU]
    priors = np.empty(len(count), prior_type(size))
    priors["mean"], priors["is_unlike"] = mean, is_unlike
    priors["precision"] = jacobian.mT @ np.linalg.solve(correlation, jacobian)
    return priors


def _least_squares(means: Means, real: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior's mean less the cell's estimate, its variance, and the sampling part of that."""
    own, shared = means.covariance[..., 0, :1], means.covariance[..., 0, 1:]
    rho = shared / np.where(own > 0, own, np.inf)
    noise = means.covariance[..., 1:, 1:] - rho[..., None] * shared[..., None, :]
    largest = np.maximum(own, means.covariance[..., 1, 1:2])[..., None]
    errors = noise + real
    errors += np.where(largest > 0, LEAST_ERROR * largest, 1.0) * np.eye(real.shape[2])
    weights = np.linalg.solve(errors, (1 - rho)[..., None])[..., 0]
    # Among mere copies nothing is known, and what is left is rounding.
    precision = np.einsum("cps,cps->cp", weights, 1 - rho)
    is_known = precision * largest[..., 0, 0] > 1e-4
    variance = 1 / np.where(is_known, precision, np.inf)
    weights *= variance[..., None]
    offset = np.einsum("cps,cps->cp", weights, means.value[..., 1:] - means.value[..., :1])
    sampling = np.einsum("cps,cpst,cpt->cp", weights, noise, weights)
    return offset, np.where(is_known, variance, np.inf), sampling


# MERGED: How the scale follows the location among neighbours: sigma = a + b mu.
#
# Among rivers a is near 0, and among temperatures b may be. Unlike the ratio sigma / mu, the line
# says the same in any units, whatever their zero.


SLOPE_SD = 0.5  # What is known of b beforehand. It matters only if the locations hardly differ.
N_MOMENTS = 7


class ScaleLaw(NamedTuple):
    intercept: np.ndarray
    slope: np.ndarray
    slope_variance: np.ndarray
    centre: np.ndarray  # The location at which the line is best known

    def scale(self, location: np.ndarray) -> np.ndarray:
        return self.intercept + self.slope * location


def moments(location: np.ndarray, scale: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each cell's terms of a least-squares fit whose errors are in proportion to `unit`."""
    one, x, y = 1 / unit, location / unit, scale / unit
    return np.column_stack([one * one, one * x, x * x, one * y, x * y, y * y, np.ones_like(x)])


def fitted_law(sums: np.ndarray, count: np.ndarray) -> ScaleLaw:
    """From sums of `moments`, each weighted by its cell's count of extremes."""
    one, x, xx, y, xy, yy, weight = sums.T
    centre = x / one
    spread, product = np.maximum(xx - centre * x, 0), xy - centre * y
    slope = product / (spread + SLOPE_SD**-2)
    squares = yy - y * y / one - slope * (2 * product - slope * spread)
    scatter = np.maximum(squares / weight * count, 1.0)  # Sampling error alone gives about 1.
    information = spread / scatter + SLOPE_SD**-2
    slope = product / scatter / information
    return ScaleLaw(y / one - slope * centre, slope, 1 / information, centre)


# MERGED: How much the truth itself differs from place to place, at each distance.
#
# The step from a cell to the mean of its nearest neighbours, or from that mean to the next wider
# one, has a sampling variance that is known. What the steps show beyond it is real.


PERSISTENCE = (-0.5, 0.8)  # The range of the correlation between one step and the next
# What is known beforehand of real differences in xi. Where few steps are seen, they are about the
# first of these. Beyond the second they come from the smallest extremes, as of rivers that nearly
# run dry, and say nothing of the largest.
USUAL_SHAPE_SD, LARGEST_SHAPE_SD = 0.1, 0.17


def step_terms(means: Means, weight: np.ndarray) -> np.ndarray:
    """What each cell adds to the sums that `real_covariance` takes."""
    covariance, steps = means.covariance, np.diff(means.value)
    variance, beside, beyond = (np.diagonal(covariance, k, 2, 3) for k in range(3))
    noise = variance[..., :-1] + variance[..., 1:] - 2 * beside
    shared = beside[..., :-1] + beside[..., 1:] - variance[..., 1:-1] - beyond
    products = steps[..., :-1] * steps[..., 1:] - shared
    terms = np.concatenate([steps**2, noise, products, variance, np.ones((*weight.shape, 1))], 2)
    terms *= (weight * means.has_lender[:, None])[..., None]
    return terms.reshape(len(terms), -1)


def real_covariance(sums: np.ndarray, n_parameters: int, n_steps: int) -> np.ndarray:
    """That of the true differences between a cell and its means, on (cell, parameter, 2 sizes).

    The first of the `sums` is over the cells close by, and the second over the widest.
    """
    sums = sums.reshape(*sums.shape[:2], n_parameters, -1)
    starts = np.cumsum([n_steps, n_steps, n_steps - 1, n_steps + 1])
    seen, expected, products, variance, _ = np.split(_ratio(sums, sums[..., -1:]), starts, axis=3)
    return _accumulated(_step_variance(seen, expected, variance[1]), products[1])


def _step_variance(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    # A mean that has a tenth of the variance of another holds ten independent ones of those.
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


def _accumulated(variance: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The covariance of sums of steps. On a slope, each step goes the way of the one before."""
    sd, n_steps = np.sqrt(variance), variance.shape[2]
    persistence = _ratio(products, sd[..., :-1] * sd[..., 1:]).clip(*PERSISTENCE)
    covariance = sd[..., None] * sd[..., None, :]
    for k in range(n_steps - 1):
        covariance[..., : k + 1, k + 1 :] *= persistence[..., k, None, None]
        covariance[..., k + 1 :, : k + 1] *= persistence[..., k, None, None]
    sums = np.kron(*[np.tri(n_steps)] * 2)
    return (covariance.reshape(-1, n_steps**2) @ sums.T).reshape(covariance.shape)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)
