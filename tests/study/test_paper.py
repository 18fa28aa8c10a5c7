"""A short, seeded study agrees with the paper."""

import re

import numpy as np
import pytest

from benchmarks.simulated_gaps import confirmed_misses
from xevmiss import study
from xevmiss.study.scores import outside_tolerance, published

DISTRIBUTIONS = ["exponential", "gaussian", "student_t", "beta"]
METHODS = ["adjust", "weight2", "weight1", "naive", "discard"]
PARAMETERS = [(p, s) for s in ("bias", "sd", "rmse") for p in ("mu", "sigma", "xi")]
LEVELS = [
    ("return_level", s) for s in ["bias", "median_bias", "sd", "iqr", "rmse", "mae", "coverage"]
]


def test_every_table_agrees(summary):
    assert summary.tolerance.count() == 5 * 5 * 9 + 4 * (6 * 7 - 4)
    outside = outside_tolerance(summary).reset_index()
    # These rest on fits near xi = -1, which 500 replicates hold too few of.
    is_rare = (outside.approach == "discard") & (outside.quantity == "xi")
    assert outside[~is_rare].empty
    assert ((outside.value - outside.paper).abs() < 1.5 * outside.tolerance).all()


def test_heavy_tailed_intervals_that_miss_are_right_to(results):
    n_missed, n_confirmed = confirmed_misses(results)
    assert 10 < n_missed == n_confirmed


def test_the_comparison_sees_a_wrong_method(results):
    names = results.approach.values.tolist()
    swapped = [{"adjust": "naive", "naive": "adjust"}.get(name, name) for name in names]
    wrong = results.assign_coords(approach=swapped)
    outside = outside_tolerance(study.summarise(wrong)).index
    for name in DISTRIBUTIONS:
        assert (name, "adjust", "mu", "bias") in outside
    assert re.search(r"adjust +-0\.11\d*\*", study.report(wrong))


@pytest.mark.parametrize(
    ("label", "column", "scenarios", "methods", "columns"),
    [
        ("gev_table", "paper", DISTRIBUTIONS, METHODS, PARAMETERS),
        ("gev_table_mcse", "paper_se", DISTRIBUTIONS, METHODS, PARAMETERS),
        ("rl_table", "paper", DISTRIBUTIONS, ["full", *METHODS], LEVELS),
        ("rl_table_mcses", "paper_se", DISTRIBUTIONS, ["full", *METHODS], LEVELS),
        ("gev_table_maxAR1", "paper", ["max_autoregressive"], METHODS, PARAMETERS),
    ],
)
def test_published_values_are_the_papers(reference, label, column, scenarios, methods, columns):
    source = (reference / "simpson_northrop_2026.tex").read_text(encoding="utf-8")
    table = source.partition(f"\\label{{tab:{label}}}")[0].rpartition("\\hline \\hline")[2]
    printed = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", table.partition("\\end{tabular}")[0])
    ours = published().set_index(["scenario", "approach", "quantity", "statistic"])[column]
    keys = [(s, m, *c) for s in scenarios for m in methods for c in columns]
    np.testing.assert_allclose(ours[keys], np.array(printed, float), rtol=1e-12)
