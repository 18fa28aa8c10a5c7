import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from xevmiss.model.pooling.neighbourhoods import SIZES, Neighbourhoods


def plain_weights(places, size, reach):
    def row(distances):
        def weights(narrowness):
            return np.maximum(1 - narrowness * distances**2, 0)

        fits = len(places) > size
        found = brentq(lambda u: weights(u).sum() - size, 0, 1e12, xtol=1e-15) if fits else 0
        return weights(max(found, reach**-2))

    return np.array([row(distances) for distances in cdist(places, places)])


PLACES = {
    "grid": lambda rng: np.indices((21, 19)).reshape(2, -1).T.astype(float),
    "clusters and a remote station": lambda rng: np.vstack(
        [rng.normal(size=(200, 3)), 30 + 0.1 * rng.normal(size=(90, 3)), [[500, 0, 0]]]
    ),
    "three at each place": lambda rng: np.repeat(rng.random((70, 2)), 3, axis=0),
    "few": lambda rng: rng.random((3, 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("reach", [np.inf, 6.0])
@pytest.mark.parametrize("name", PLACES)
def test_sums_are_those_of_a_full_matrix_of_weights(name, reach):
    rng = np.random.default_rng(0)
    places = PLACES[name](rng)
    values, cells = rng.normal(size=(len(places), 7)), np.arange(0, len(places) // 2 + 1, 2)
    near, found = Neighbourhoods(places, reach, threaded=False), {}
    near.for_sums(
        values, cells, 3, lambda some, s: found.update(zip(some, s.swapaxes(0, 1), strict=True))
    )
    weights = np.array([plain_weights(places, size, reach)[cells] for size in SIZES])
    assert sorted(found) == list(cells)
    np.testing.assert_allclose(np.stack([found[c] for c in cells], 1), weights @ values, atol=1e-7)
    assert set(np.flatnonzero((weights > 1e-9).any(axis=(0, 1)))) <= set(near.around(cells))
