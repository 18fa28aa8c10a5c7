"""Universal kriging of several quantities, each measured with an error at every station.

Each quantity is a regression on the predictors, with an intercept for each region, plus a field
whose covariance at the distance d is

    (sill + slope_sill u.v) exp(-d / range) + nugget [d = 0]

where u and v are the two places' standardised predictors. So the slopes may vary in space too, as
rain's rise with height does. A station sees all that with its own `noise`. The four numbers
maximise the restricted likelihood. Two approximations keep the cost in proportion to the numbers of
stations and of places:

- The likelihood takes groups of close stations as independent.
- A place is kriged from the neighbours of its nearest station, so that many places share one
  factorisation. Those are the closest stations, and ever fewer of the more distant ones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

GROUP_STATIONS = 160  # The most in one group of the likelihood
MOST_GROUPS = 8  # More would hardly change the sill, the range and the nugget.
N_CLOSEST, N_AT_EACH_SCALE = 32, 8
BATCH_PLACES = 1024
# Regions lie this many extents of the network apart, along an axis of their own. That is far beyond
# any range, so no station informs another region's field.
REGIONS_APART = 1e4
# A place is at a station if it is within this share of the stations' usual spacing, and its
# predictors are within this many standard deviations. It then shares that station's nugget.
SAME_PLACE = 0.005


class Stations(NamedTuple):
    """Where the stations are, or the places. All arrays have a row for each."""

    points: np.ndarray
    regions: np.ndarray  # Numbered from 0
    predictors: np.ndarray

    def take(self, rows: np.ndarray) -> "Stations":
        return Stations(*(array[rows] for array in self))


class Field(NamedTuple):
    """One quantity's fitted model."""

    sill: float
    range: float
    nugget: float
    slope_sill: float
    coefficients: np.ndarray
    covariance: np.ndarray  # Of the coefficients


class Prediction(NamedTuple):
    """`mean` and `variance` are on (place, quantity)."""

    mean: np.ndarray
    variance: np.ndarray
    carried: np.ndarray  # The nearby stations' mean of whatever was given to carry
    distance: np.ndarray  # To the nearest station


class Kriging:
    """The fields of `values`, whose errors have the variances `noise`, on (station, quantity)."""

    def __init__(self, stations: Stations, values: np.ndarray, noise: np.ndarray) -> None:
        self._extent = float(np.linalg.norm(np.ptp(stations.points, axis=0)))
        self._centre, self._spread = stations.predictors.mean(0), stations.predictors.std(0)
        self._regions = np.unique(stations.regions)
        self._points, self._design = self._locate(stations)
        self._tree, self._values, self._noise = KDTree(self._points), values, noise
        distinct = np.unique(stations.points, axis=0)
        self.spacings = KDTree(distinct).query(distinct, [2])[0][:, 0]
        self._spacing = float(np.median(self.spacings))
        self._neighbours = _choose_neighbours(self._points, self._spacing, self._extent)
        groups = _split_groups(self._points, np.lexsort(self._points.T))
        fields = [self._fit_field(groups, *each) for each in zip(values.T, noise.T, strict=True)]
        # From here on, each part of the field has a first axis for the quantities.
        self._field = Field._make(map(np.array, zip(*fields, strict=True)))
        self._residuals = values.T - self._field.coefficients @ self._design.T

    def covers(self, regions: np.ndarray) -> np.ndarray:
        return np.isin(regions, self._regions)

    def is_outside(self, places: Stations) -> np.ndarray:
        """Whether any predictor of each place lies outside the range of the stations'."""
        own = self._design[:, len(self._regions) :]
        standard = (places.predictors - self._centre) / self._spread
        beyond = np.maximum(standard - own.max(axis=0), own.min(axis=0) - standard)
        return (beyond > SAME_PLACE).any(axis=1)

    def closest(self, count: int) -> np.ndarray:
        """The other stations that are closest to each, on (station, count)."""
        count = min(count, len(self._points) - 1)
        return np.array([near[1 : count + 1] for near in self._neighbours])

    def predict(self, places: Stations, carry: np.ndarray) -> Prediction:
        """Krige at places whose regions have stations. `carry` is on (station, anything)."""
        points, design = self._locate(places)
        distance, nearest = self._tree.query(points)
        found = self._allocate(distance, carry.shape[1])
        for station, rows in pd.Series(nearest).groupby(nearest).indices.items():
            near = self._neighbours[station]
            inverse = self._invert_covariance(near)
            for first in range(0, len(rows), BATCH_PLACES):
                batch = rows[first : first + BATCH_PLACES]
                apart = cdist(points[batch], self._points[near])
                shared = self._share_nugget(apart, design[batch], near)
                mean, variance, of_regression = self._krige(
                    apart, shared, design[batch], near, inverse
                )
                found.mean[batch], found.variance[batch] = mean, variance + of_regression
                weights = ((apart / self._spacing) ** 2 + 0.1) ** -2
                found.carried[batch] = weights @ carry[near] / weights.sum(axis=1, keepdims=True)
        return found

    def leave_out(self) -> Prediction:
        """Predict each station from the others. One that is alone in its region gets NaN."""
        found = self._allocate(np.full(len(self._points), np.nan), 0)
        for k, near in enumerate(self._neighbours):
            others = near[1:]
            apart = cdist(self._points[[k]], self._points[others])
            if apart.min() > self._extent * REGIONS_APART / 2:
                continue
            inverse = self._invert_covariance(others)
            mean, variance, of_regression = self._krige(
                apart, 0.0, self._design[[k]], others, inverse
            )
            # The station had a say in the regression, which its leverage takes out again.
            total = variance + self._noise[k]
            kept = 1 - np.minimum(of_regression / total, 0.9)
            found.mean[k] = self._values[k] - (self._values[k] - mean) / kept
            found.variance[k] = variance + total * (1 / kept - 1)
            found.distance[k] = apart.min()
        return found

    def _locate(self, places: Stations) -> tuple[np.ndarray, np.ndarray]:
        """The points with their regions' axis, and the rows of the regression."""
        points = np.column_stack([places.points, places.regions * self._extent * REGIONS_APART])
        standard = (places.predictors - self._centre) / self._spread
        return points, np.column_stack([places.regions[:, None] == self._regions, standard])

    def _allocate(self, distance: np.ndarray, n_carried: int) -> Prediction:
        mean, variance = np.full((2, len(distance), self._values.shape[1]), np.nan)
        return Prediction(mean, variance, np.full((len(mean), n_carried), np.nan), distance)

    def _compare(self, design: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The products u.v of some places' predictors and some stations'."""
        return design[:, len(self._regions) :] @ self._design[near, len(self._regions) :].T

    def _covary(self, apart: np.ndarray, design: np.ndarray, near: np.ndarray) -> np.ndarray:
        """The covariances with these stations, with no nugget and a first axis of quantities."""
        sill, reach, _, slope_sill = (np.reshape(part, (-1, 1, 1)) for part in self._field[:4])
        return (sill + slope_sill * self._compare(design, near)) * np.exp(apart * (-1 / reach))

    def _invert_covariance(self, near: np.ndarray) -> np.ndarray:
        covariance = self._covary(
            cdist(self._points[near], self._points[near]), self._design[near], near
        )
        diagonal = np.arange(len(near))
        covariance[:, diagonal, diagonal] += (self._field.nugget + self._noise[near]).T
        return np.linalg.inv(covariance)

    def _share_nugget(
        self, apart: np.ndarray, design: np.ndarray, near: np.ndarray
    ) -> np.ndarray | float:
        """Each place's share of each station's nugget. Stations at one place split it."""
        is_same = apart < SAME_PLACE * self._spacing
        if not is_same.any():
            return 0.0
        is_same &= cdist(design, self._design[near], "chebyshev") < SAME_PLACE
        return is_same / np.maximum(is_same.sum(axis=1, keepdims=True), 1)

    def _krige(
        self,
        apart: np.ndarray,
        shared: np.ndarray | float,
        design: np.ndarray,
        near: np.ndarray,
        inverse: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the variance of the field, and what the regression's error adds to that."""
        field = self._field
        cross = self._covary(apart, design, near)
        cross += np.reshape(field.nugget, (-1, 1, 1)) * shared
        weights = cross @ inverse
        mean = design @ field.coefficients.T + (weights @ self._residuals[:, near, None])[..., 0].T
        squares = np.sum(design[:, len(self._regions) :] ** 2, axis=1, keepdims=True)
        variance = field.sill + field.nugget + field.slope_sill * squares
        variance -= np.einsum("qps,qps->pq", weights, cross)
        lever = design - weights @ self._design[near]
        of_regression = np.einsum("qpc,qpc->pq", lever @ field.covariance, lever)
        return mean, np.maximum(variance, 0.0), of_regression

    def _fit_field(self, groups: list[np.ndarray], values: np.ndarray, noise: np.ndarray) -> Field:
        """Maximise the restricted likelihood, in units in which the values vary by about 1."""
        centre, unit = values.mean(), max(np.sqrt(values.var() + np.median(noise)), 1e-12)
        columns = np.column_stack([self._design, (values - centre) / unit])
        parts = [
            (
                cdist(self._points[rows], self._points[rows]),
                self._compare(self._design[rows], rows),
                noise[rows] / unit**2,
                columns[rows],
            )
            for rows in groups
        ]
        sample = parts[:: -(-len(parts) // MOST_GROUPS)]

        def deviance(logs: np.ndarray) -> float:
            # The last term is a weak prior that keeps both variances from 0, which no sample shows.
            return _regress(sample, *np.exp(logs))[0] - (logs[0] + logs[2]) / 2

        ranges = np.log([self._spacing / 2, 5 * self._extent])
        start = [np.log(0.3), ranges.mean(), np.log(0.1), np.log(0.02)]
        bounds = [(-14.0, 6.0), tuple(ranges), (-14.0, 3.0), (-14.0, 3.0)]
        best = minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6})
        sill, reach, nugget, slope_sill = np.exp(best.x)
        _, coefficients, covariance = _regress(parts, sill, reach, nugget, slope_sill)
        coefficients *= unit
        coefficients[: len(self._regions)] += centre
        return Field(
            sill * unit**2,
            reach,
            nugget * unit**2,
            slope_sill * unit**2,
            coefficients,
            covariance * unit**2,
        )


def _regress(
    parts: list[tuple], sill: float, reach: float, nugget: float, slope_sill: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Generalised least squares: the restricted deviance, the coefficients and their covariance.

    Each part has a group's distances, its products u.v, its noise, and its columns: those of the
    regression, and then the values.
    """
    log_determinant, whitened = 0.0, []
    for apart, products, noise, columns in parts:
        covariance = (sill + slope_sill * products) * np.exp(apart * (-1 / reach))
        covariance.flat[:: len(noise) + 1] += nugget + noise
        root = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        log_determinant += 2 * np.log(root.diagonal()).sum()
        whitened.append(solve_triangular(root, columns, lower=True, check_finite=False))
    design, values = np.split(np.concatenate(whitened), [-1], axis=1)
    # The slight ridge allows for collinear predictors, and for a region that no part has.
    information = design.T @ design + 1e-6 * np.eye(design.shape[1])
    covariance = np.linalg.inv(information)
    coefficients = covariance @ (design.T @ values)
    squares = np.sum((values - design @ coefficients) ** 2)
    deviance = log_determinant + np.linalg.slogdet(information)[1] + squares
    return float(deviance), coefficients[:, 0], covariance


def _split_groups(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Halve the stations across their longest side, until the groups are small."""
    if len(rows) <= GROUP_STATIONS:
        return [rows]
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    halves = np.array_split(rows[np.argsort(along, kind="stable")], 2)
    return [group for half in halves for group in _split_groups(points, half)]


def _choose_neighbours(points: np.ndarray, spacing: float, extent: float) -> list[np.ndarray]:
    """For each station: itself, its closest stations, and the closest of ever sparser networks.

    Without the last, a place between two clusters would see only one, and the map would have seams.
    """
    order = np.lexsort(points.T)
    chosen = [np.arange(len(points))[:, None]]
    kept, count, side = order, N_CLOSEST, 2 * spacing
    while side < 2 * extent or len(chosen) == 1:
        ranks = np.arange(min(count, len(kept))) + 1
        chosen.append(kept[KDTree(points[kept]).query(points, ranks)[1]])
        count, side = N_AT_EACH_SCALE, 2 * side
        boxes = np.floor((points[order] - points.min(axis=0)) / side)
        kept = order[np.unique(boxes, axis=0, return_index=True)[1]]  # One station from each box
    return [pd.unique(row) for row in np.hstack(chosen)]
