"""Kriging, against its textbook equations with every station at once."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from xevmiss.model.kriging import Kriging, Stations


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    points, heights = rng.uniform(0, 1, (n, 2)), rng.normal(size=(n, 1))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.2) + 0.1 * np.eye(n))
    noise = rng.uniform(0.01, 0.2, (n, 1))
    values = 3 + 2 * heights + root @ rng.normal(size=(n, 1)) + noise**0.5 * rng.normal(size=(n, 1))
    return Stations(points, np.zeros(n), heights), values, noise


def textbook(kriging, stations, values, noise, places):
    """The bordered system of universal kriging, with the covariance that was fitted."""
    sill, reach, nugget, slope_sill = (part.item() for part in kriging._field[:4])
    u, v = ((each.predictors - kriging._centre) / kriging._spread for each in (stations, places))
    design, new = (np.column_stack([np.ones(len(each)), each]) for each in (u, v))
    among = (sill + slope_sill * u @ u.T) * np.exp(-cdist(stations.points, stations.points) / reach)
    among += np.diag(nugget + noise[:, 0])
    cross = (sill + slope_sill * u @ v.T) * np.exp(-cdist(stations.points, places.points) / reach)
    right = np.vstack([cross, new.T])
    weights = np.linalg.solve(np.block([[among, design], [design.T, np.zeros((2, 2))]]), right)
    variance = sill + slope_sill * v[:, 0] ** 2 + nugget - (weights * right).sum(axis=0)
    return weights[:-2].T @ values[:, 0], variance


@pytest.mark.parametrize(("n", "tolerance"), [(30, 1e-4), (400, 0.1)])
def test_a_prediction_is_the_textbooks(n, tolerance):
    """A small network needs neither approximation, and in a large one they cost little."""
    stations, values, noise = simulate(n)
    places, kriging = simulate(200, seed=1)[0], Kriging(stations, values, noise)
    found = kriging.predict(places, values)
    mean, variance = textbook(kriging, stations, values, noise, places)
    assert np.abs((found.mean[:, 0] - mean) / variance**0.5).mean() < tolerance
    np.testing.assert_allclose(found.variance[:, 0], variance, rtol=tolerance)


def test_leaving_a_station_out_is_kriging_without_it():
    stations, values, noise = simulate(30)
    kriging = Kriging(stations, values, noise)
    found = kriging.leave_out()
    for k in range(30):
        rest = np.arange(30) != k
        place = stations.take([k])
        expected = textbook(kriging, stations.take(rest), values[rest], noise[rest], place)
        np.testing.assert_allclose([found.mean[k], found.variance[k]], expected, rtol=1e-4)


def test_a_place_between_two_clusters_sees_both():
    rng = np.random.default_rng(0)
    points = rng.normal(0, 0.02, (200, 2)) + np.repeat([[0, 0], [1, 0]], 100, axis=0)
    values = 10 * points[:, :1] + rng.normal(0, 0.1, (200, 1))
    kriging = Kriging(Stations(points, np.zeros(200), points[:, :0]), values, 0 * values + 0.01)
    line = np.column_stack([np.linspace(0.1, 0.9, 401), np.zeros(401)])
    found = kriging.predict(Stations(line, np.zeros(401), line[:, :0]), values)
    assert np.abs(np.diff(found.mean[:, 0])).max() < 0.2
