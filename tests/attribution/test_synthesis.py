"""The synthesis, against published tables and against the formulas written out one by one."""

import json
import math
import statistics

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import xevmiss
from xevmiss import EvmissWarning

INF = math.inf
SCALES = {
    "linear": (lambda x: x, lambda x: x),
    "log": (np.log, np.exp),
    "percent": (lambda x: np.log(1 + x / 100), lambda x: 100 * (np.exp(x) - 1)),
}


def weighted(rows, weights, tau=0.0):
    mean = np.average([e for e, _, _ in rows], weights=weights)
    below = np.average([(e - lo) ** 2 + (1.96 * tau) ** 2 for e, lo, _ in rows], weights=weights)
    above = np.average([(up - e) ** 2 + (1.96 * tau) ** 2 for e, _, up in rows], weights=weights)
    return mean, mean - math.sqrt(below), mean + math.sqrt(above)


def plain_synthesis(observed, models):
    e, lo, up = np.mean(observed, axis=0)
    spread = 1.96 * statistics.stdev(row[0] for row in observed) if len(observed) > 1 else 0
    first = e, e - math.hypot(e - lo, spread), e + math.hypot(up - e, spread)

    def join(tau):
        return weighted(
            models, [1 / (((up - lo) / 3.92) ** 2 + tau**2) for _, lo, up in models], tau
        )

    def excess(tau):
        mean = join(tau)[0]
        halves = [e - lo if e > mean else up - e for e, lo, up in models]
        terms = [
            (m[0] - mean) ** 2 / ((h / 1.96) ** 2 + tau**2)
            for m, h in zip(models, halves, strict=True)
        ]
        return sum(terms) - (len(models) - 1)

    tau = brentq(excess, 0, 100, xtol=1e-13) if excess(0) > 1e-12 else 0
    both = [first, join(tau)]
    return [*both, weighted(both, [1 / (up - lo) ** 2 for _, lo, up in both])], tau


@pytest.mark.parametrize("k", [0, 1])
def test_the_published_tables(reference, k):
    case = json.loads((reference / "synthesis.json").read_text())[k]
    table = xevmiss.synthesis(case["observations"], case["models"], scale=case["scale"])
    assert list(table.index) == ["observations", "models", "synthesis"]
    assert list(table.columns) == ["estimate", "lower", "upper"]
    on_scale, _ = SCALES[case["scale"]]
    right = np.array([case["right"][name] for name in table.index])
    np.testing.assert_allclose(on_scale(table.to_numpy()), on_scale(right), atol=0.002, rtol=0)


@pytest.mark.parametrize("scale", SCALES)
def test_random_tables_follow_the_formulas(scale):
    rng, (_, back), taus = np.random.default_rng(0), SCALES[scale], []
    for _ in range(25):
        n_observed, n_models = rng.integers(1, 4), rng.integers(1, 8)
        estimates = rng.normal(0.5, rng.choice([0.05, 1.0]), (n_observed + n_models, 1))
        rows = estimates + [0, -1, 1] * rng.uniform(0.1, 1.5, (len(estimates), 3))
        right, tau = plain_synthesis(rows[:n_observed], rows[n_observed:])
        table = xevmiss.synthesis(back(rows[:n_observed]), back(rows[n_observed:]), scale)
        np.testing.assert_allclose(table, back(np.array(right)), rtol=1e-8, atol=1e-9)
        taus.append(tau)
    assert 5 < np.count_nonzero(taus) < 20


def test_one_kind_of_source_is_the_synthesis():
    row = (2.0, 1.0, 4.0)
    np.testing.assert_allclose(xevmiss.synthesis([row], []), [row, [np.nan] * 3, row])
    np.testing.assert_allclose(xevmiss.synthesis([], [row]), [[np.nan] * 3, row, row])


@pytest.mark.parametrize(
    ("given", "replaced", "n_marks"),
    [
        ((8, 4, INF), (8, 4, 64), 1),
        ((INF, 10, INF), (20, 10, 160), 2),
        ((0.5, 0, 1), (0.5, 0.0625, 1), 1),
        ((0, 0, 4), (2, 0.25, 4), 2),
    ],
)
def test_infinite_numbers_and_zero_ratios_are_replaced_and_marked(given, replaced, n_marks):
    models = [(4, 2, 20), (6, 3, 9)]
    with pytest.warns(EvmissWarning, match=r"In observations\[0\], .* stands in"):
        table = xevmiss.synthesis([given], models, scale="log")
    np.testing.assert_allclose(table, xevmiss.synthesis([replaced], models, scale="log"))
    assert len(table.attrs["replaced"]) == n_marks


def test_an_estimate_with_no_given_limit_above_it_takes_one_that_was_made():
    with pytest.warns(EvmissWarning):
        table = xevmiss.synthesis([(INF, 5, INF)], [(2, 0, INF), (1, 0, 2)])
    np.testing.assert_allclose(table.loc["observations"], (8, 5, 17))


@pytest.mark.parametrize("row", [(INF, INF, INF), (3, 0, INF), (INF, 500, INF), (0, 0, 0)])
def test_a_source_that_no_rule_makes_finite_is_left_out(row):
    with pytest.warns(EvmissWarning, match=r"models\['wild'\] is left out"):
        table = xevmiss.synthesis([(8, 2, 50)], {"tame": (4, 2, 9), "wild": row}, scale="log")
    np.testing.assert_allclose(table, xevmiss.synthesis([(8, 2, 50)], [(4, 2, 9)], scale="log"))


def test_an_interval_of_no_width_decides():
    table = xevmiss.synthesis([(1, 1, 1)], [(2, 0, 4), (2, 2, 2)])
    np.testing.assert_allclose(table, [[1, 1, 1], [2, 2, 2], [1.5, 1.5, 1.5]])


def test_a_frame_goes_by_its_columns():
    frame = pd.DataFrame({"lower": [1, 0], "estimate": [2, 3], "upper": [4, 5], "name": ["a", "b"]})
    np.testing.assert_allclose(
        xevmiss.synthesis(frame, []), xevmiss.synthesis([(2, 1, 4), (3, 0, 5)], [])
    )


def test_the_confidence_scales_the_spread():
    table = xevmiss.synthesis([(1, 1, 1), (3, 3, 3)], [], confidence=0.9)
    assert table.loc["synthesis", "upper"] == pytest.approx(2 + 1.645 * math.sqrt(2))


@pytest.mark.parametrize(
    ("observations", "scale", "words"),
    [
        ([], "linear", "nothing to join"),
        ((2, 1, 3), "linear", "three numbers"),
        ([(2, 1)], "linear", "three numbers"),
        ([(2, np.nan, 3)], "linear", "three numbers"),
        ([(2, 3, 1)], "linear", "out of order"),
        ([(1, 2, 3), (0, 1, 4)], "linear", "out of order"),
        ([(2, -1, 3)], "log", "ratio below 0"),
        ([(2, -120, 3)], "percent", "below -100%"),
        ([(2, 1, 3)], "ratio", "Choose from"),
    ],
)
def test_mistakes_are_refused(observations, scale, words):
    with pytest.raises(ValueError, match=words):
        xevmiss.synthesis(observations, [], scale=scale)
