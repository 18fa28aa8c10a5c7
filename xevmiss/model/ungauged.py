"""The prior of a place with no gauge: a normal distribution, learnt from the stations' fits.

It is normal in these *coordinates*, which are taken at the mean of any covariates:

| Parameter        | On the scale "linear" | On the scale "log"        |
|------------------|-----------------------|---------------------------|
| mu               | mu                    | log(mu + sigma), the size |
| sigma            | log sigma             | log(sigma / mu)           |
| a slope of mu    | itself                | itself over the size      |
| xi, other slopes | themselves            | themselves                |

Every point in them is a GEV with sigma > 0, so its levels rise with the period. On the log scale
mu > 0 too, and a river ten times the size differs only in the first coordinate.

Each coordinate is kriged (kriging.py). A station's error has two parts. Its own *noise* averages
away among its neighbours. The rest is *shared* with them, since they saw the same storms or lent it
a prior. No average removes that, so a place takes it over from the stations around it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from xevmiss.model.kriging import Kriging, Prediction, Stations
from xevmiss.model.pooling.evidence import shift_parameters
from xevmiss.model.pooling.prior import (
    LARGEST_BIAS,
    bias_over_variance,
    excess_variance,
    has_data_units,
)
from xevmiss.model.specification import Model
from xevmiss.model.workspace import LOG_SIGMA, MU, XI

# On the log scale, a river that is often dry has its mu raised to this share of sigma.
LEAST_LOCATION = 0.05
LOG_PENALTY = 4.0  # A predictor is logged only if that lowers the deviance by this much.
STEP = 1e-4  # For derivatives, in standard deviations
SPREAD = [LOG_SIGMA, XI]
# The kriged field already shows part of the error of a borrowed parameter, as its own variation.
# This share of it is added. It was set so that intervals cover on simulated fields.
UNSEEN_SHARE = 0.5
N_SHARING_STORMS = 6  # A station's storms are compared with those of so many neighbours.
# The variance near a station is scaled by how well so many of its neighbours are predicted. The
# network as a whole counts for N_AS_USUAL more.
N_JUDGING, N_AS_USUAL = 20, 10


class Normal(NamedTuple):
    mean: np.ndarray  # On (cell, parameter)
    covariance: np.ndarray  # On (cell, parameter, parameter)

    @property
    def variance(self) -> np.ndarray:
        return np.diagonal(self.covariance, axis1=1, axis2=2)


class StationFits(NamedTuple):
    """What the stations' fits say. All arrays have a row for each."""

    estimates: np.ndarray  # As they are reported
    covariance: np.ndarray
    borrowed: np.ndarray  # The part of their covariance that comes from priors
    shift: np.ndarray  # The mean of each covariate, less its value in the estimates
    extremes: np.ndarray  # On the blocks, with NaN for those that are not in use
    counts: np.ndarray  # Of the extremes or peaks in use

    def take(self, index: tuple) -> "StationFits":
        return StationFits(*(array[index] for array in self))


def to_coordinates(estimates: np.ndarray, model: Model, shift: np.ndarray) -> np.ndarray:
    """From reported estimates on (cell, parameter)."""
    found = estimates.copy()
    found[:, LOG_SIGMA] = np.log(found[:, LOG_SIGMA])
    if shift.size:
        found = shift_parameters(found, shift, model)[0]
    if model.ungauged_scale == "log":
        sigma = np.exp(found[:, LOG_SIGMA])
        mu = np.maximum(found[:, MU], LEAST_LOCATION * sigma)
        found[:, has_data_units(model)] /= (mu + sigma)[:, None]
        found[:, MU], found[:, LOG_SIGMA] = np.log(mu + sigma), np.log(sigma / mu)
    return found


def from_coordinates(coordinates: np.ndarray, model: Model, shift: np.ndarray) -> np.ndarray:
    """The inverse of `to_coordinates`. With an empty shift, mu and sigma stay at the mean."""
    found = coordinates.copy()
    if model.ungauged_scale == "log":
        size, ratio = np.exp(coordinates[:, MU]), np.exp(coordinates[:, LOG_SIGMA])
        found[:, MU] = 1 / (1 + ratio)
        found[:, has_data_units(model)] *= size[:, None]
        found[:, LOG_SIGMA] += np.log(found[:, MU])
    if shift.size:
        found = shift_parameters(found, -shift, model)[0]
    found[:, LOG_SIGMA] = np.exp(found[:, LOG_SIGMA])
    return found


def transform(
    function: Callable[..., np.ndarray], normal: Normal, model: Model, shift: np.ndarray
) -> Normal:
    """Take a mean and a covariance through one of the two functions above, by the delta method."""
    change = partial(function, model=model, shift=shift)
    steps = STEP * np.sqrt(normal.variance.clip(1e-200))
    jacobian = np.empty_like(normal.covariance)
    for k, axis in enumerate(np.eye(steps.shape[1])):
        rise = change(normal.mean + steps * axis) - change(normal.mean - steps * axis)
        jacobian[..., k] = rise / (2 * steps[:, [k]])
    return Normal(change(normal.mean), jacobian @ normal.covariance @ jacobian.mT)


def choose_logs(
    predictors: np.ndarray, can_be: np.ndarray, fits: StationFits, model: Model
) -> np.ndarray:
    """Which predictors explain the stations' sizes better by their logs, as a river's area does."""
    sizes = to_coordinates(fits.estimates, model, fits.shift)[:, MU]

    def misfit(is_logged: np.ndarray) -> float:
        design = np.column_stack([np.ones(len(sizes)), predictors])
        design[:, 1:][:, is_logged] = np.log(predictors[:, is_logged])
        design /= abs(design).max(axis=0)
        squares = np.sum((sizes - design @ np.linalg.lstsq(design, sizes)[0]) ** 2)
        return len(sizes) * np.log(squares + 1e-12) + LOG_PENALTY * is_logged.sum()

    chosen = can_be.copy()
    for k in np.flatnonzero(can_be):
        chosen = min(chosen, chosen & (np.arange(len(chosen)) != k), key=misfit)
    return chosen


class Network:
    """The stations of one window, or of one label along any other dimension without places."""

    def __init__(
        self, stations: Stations, fits: StationFits, model: Model, kind: int | None
    ) -> None:
        """`kind` is that of the samples (evidence.py), if their fits still have their bias."""
        self._model = model
        whole = transform(
            to_coordinates, Normal(fits.estimates, fits.covariance), model, fits.shift
        )
        borrowed = Normal(fits.estimates, fits.borrowed)
        lent = transform(to_coordinates, borrowed, model, fits.shift).variance.clip(0)
        own = _steady_variance((whole.variance - lent).clip(0), fits.counts)
        if kind is not None:  # The bias of a short record is small, but no average reduces it.
            shapes = np.full(len(own), np.median(whole.mean[:, XI]))
            bias = own * bias_over_variance(np.full(len(own), kind), shapes, model)
            whole.mean[:, SPREAD] -= bias[:, SPREAD].clip(-LARGEST_BIAS, LARGEST_BIAS)
        # A slope's standard error is too small by about as much as xi's.
        own *= excess_variance(fits.counts, XI + 1)[:, np.arange(own.shape[1]).clip(max=XI)]
        # Pooling draws a station towards its neighbours, and keeps only the share `kept` of its
        # real difference from them. So pooled stations look more alike than they are. We add back
        # the variance that this hides, which is 2 * kept * lent.
        precision = 1 / whole.variance.clip(1e-200)
        kept = (1 - lent * precision).clip(0)
        lent[:, LOG_SIGMA:] *= UNSEEN_SHARE + 2 * kept[:, LOG_SIGMA:]
        storms = _correlate_storms(stations, fits.extremes)[:, None] * np.ones_like(own)
        storms[:, SPREAD] **= 2  # These two depend on the squares of the anomalies.
        noise, shared = (1 - storms) * own, lent + storms * own
        self.kriging = Kriging(stations, whole.mean, noise)

        left_out = self.kriging.leave_out()
        scores = (whole.mean - left_out.mean) / np.sqrt(left_out.variance + noise)
        self._correlations = _correlate(scores), _mean_correlation(whole)
        factors = _judge_variance(scores, self.kriging.closest(N_JUDGING))
        degrees = len(own) - stations.predictors.shape[1] - 1
        factors *= (degrees + 1) / (degrees - 2)  # The variances are only estimates.
        # A place takes little from a station that knows little, and so little of its error too.
        self._carry = np.hstack([factors, precision * shared, precision])
        self._left_out = left_out._replace(carried=np.hstack([factors, noise, np.ones_like(noise)]))

    def predict(self, places: Stations, shift: np.ndarray) -> tuple[Normal, np.ndarray]:
        """The places' estimates as they are reported, and the distance to the nearest station."""
        return self._report(self.kriging.predict(places, self._carry), shift)

    def leave_out(self, shift: np.ndarray) -> tuple[Normal, np.ndarray]:
        """The same for each station, as if it had no gauge.

        The covariance is that of the difference from the station's own fit. So it includes the
        station's noise, and not the error that both share.
        """
        return self._report(self._left_out, shift)

    def _report(self, found: Prediction, shift: np.ndarray) -> tuple[Normal, np.ndarray]:
        factors, shared, weight = np.split(found.carried, 3, axis=1)
        deviations = np.sqrt(found.variance * factors), np.sqrt(shared / weight)
        covariance = np.zeros((*found.mean.shape, found.mean.shape[1]))
        for deviation, correlation in zip(deviations, self._correlations, strict=True):
            covariance += deviation[:, None] * correlation * deviation[..., None]
        if self._model.shape is not None:
            found.mean[:, XI] = self._model.shape + 0 * found.mean[:, MU]
            covariance[:, XI] *= 0
            covariance[:, :, XI] *= 0
        shift = np.broadcast_to(shift, (len(covariance), len(shift)))
        normal = transform(from_coordinates, Normal(found.mean, covariance), self._model, shift)
        return normal, found.distance


def _steady_variance(variance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The variances of the scale and the shape, from the lengths of the records.

    A station's own variance of xi rises with its estimate, so weights from it would favour light
    tails. It is used only where it shows that the fit is wild.
    """
    usual = np.median(variance[:, SPREAD] * counts[:, None], axis=0) / counts[:, None]
    variance[:, SPREAD] = np.maximum(usual, variance[:, SPREAD] / 3)
    return variance


def _correlate_storms(stations: Stations, extremes: np.ndarray) -> np.ndarray:
    """The mean correlation of each station's errors with its neighbours', from ranks by block."""
    ranks = pd.DataFrame(extremes).rank(axis=1)
    anomalies = ranks.sub(ranks.mean(axis=1), axis=0).fillna(0).to_numpy()
    anomalies = anomalies / np.linalg.norm(anomalies, axis=1, keepdims=True).clip(1e-9)
    count = min(N_SHARING_STORMS, len(anomalies) - 1)
    near = KDTree(stations.points).query(stations.points, count + 1)[1]
    total = sum(np.einsum("sb,sb->s", anomalies, anomalies[column]) for column in near.T)
    return np.clip((total - 1) / count, 0.0, 0.95)  # The total includes the station itself.


def _correlate(scores: np.ndarray) -> np.ndarray:
    """The correlation of the coordinates' errors, drawn towards none in a small network."""
    scores = np.nan_to_num(scores).clip(-4, 4)
    products = scores.T @ scores + 3 * np.eye(scores.shape[1])
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def _mean_correlation(normal: Normal) -> np.ndarray:
    deviation = np.sqrt(normal.variance.clip(1e-200))
    return np.mean(normal.covariance / (deviation[:, None] * deviation[..., None]), axis=0)


def _judge_variance(scores: np.ndarray, closest: np.ndarray) -> np.ndarray:
    """The factor of the variance near each station: mountains are harder to map than plains."""
    squares = np.nan_to_num(scores**2, nan=1.0).clip(max=25)
    return (squares[closest].sum(axis=1) + N_AS_USUAL) / (closest.shape[1] + N_AS_USUAL)
