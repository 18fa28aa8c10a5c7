"""Short, seeded versions of `benchmarks.calibration`."""

import pytest

from benchmarks import calibration

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("xi", calibration.SHAPES)
@pytest.mark.parametrize("measure", [calibration.stationary_coverage, calibration.trend_coverage])
def test_profile_intervals_cover(measure, xi):
    for name, coverage in measure(2000, xi, interval="profile").items():
        assert 0.92 <= coverage <= 0.98, name


def test_coverage_follows_the_confidence():
    for name, coverage in calibration.trend_coverage(1000, 0.1, confidence=0.5).items():
        assert coverage == pytest.approx(0.5, abs=0.06), name


@pytest.mark.parametrize("slope", [0, calibration.SLOPE])
def test_goodness_of_fit_holds_its_level(slope):
    assert 0.03 <= calibration.rejection_rate(800, 0.1, slope=slope) <= 0.07


def test_early_gaps_give_a_false_trend_unless_adjusted():
    naive, adjust = (calibration.false_trend(4000, method) for method in ("naive", "adjust"))
    assert naive["sigmas a century"] > 0.8
    assert naive["significant at 5%"] > 0.2
    assert abs(adjust["sigmas a century"]) < 0.1 * naive["sigmas a century"]
    assert 0.03 <= adjust["significant at 5%"] <= 0.07


def test_the_prior_helps_near_its_mean_and_harms_far_from_it():
    near, far = (calibration.prior_effect(500, xi).rmse for xi in (0.1, -0.3))
    assert near["geophysical"] < 0.6 * near["no prior"]
    assert far["geophysical"] > far["no prior"]
