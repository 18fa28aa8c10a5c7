import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import artists, band_at, fitted, gamma_series, words
from scipy import stats

THRESHOLDS = [16.0, 20.0, 26.0]


def slow_peaks(values, threshold, separation):
    rows = np.flatnonzero(values > threshold)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > separation) + 1)
    return np.array([values[run].max() for run in runs])


@pytest.mark.parametrize(("extreme", "sign"), [("max", 1), ("min", -1)])
@pytest.mark.parametrize("separation", [0, 4])
def test_mean_excess_of_the_declustered_peaks(extreme, sign, separation):
    record = gamma_series()
    ax = (sign * record).evmiss.plot.mean_residual_life(
        thresholds=sign * np.array(THRESHOLDS), extreme=extreme, separation=separation
    )
    for x, y in artists(ax, "estimate")[0].get_xydata():
        excess = slow_peaks(record.values, sign * x, separation) - sign * x
        assert y == pytest.approx(excess.mean())
        assert_allclose(band_at(ax, x), stats.ttest_1samp(excess, 0).confidence_interval())
        assert f"| {len(excess) / 30:.2g} |" in words(ax)


@pytest.mark.parametrize(("extreme", "sign"), [("max", 1), ("min", -1)])
def test_stability_against_scipys_pareto_fit(extreme, sign):
    record = gamma_series()
    axes = (sign * record).evmiss.plot.threshold_stability(
        thresholds=sign * np.array(THRESHOLDS), extreme=extreme
    )
    shape, scale = (artists(ax, "estimate")[0].get_xydata() for ax in axes[:2])
    for (x, xi), (_, modified) in zip(shape, scale, strict=True):
        peaks = slow_peaks(record.values, sign * x, 2)
        wanted, _, sigma = stats.genpareto.fit(peaks - sign * x, 0.01, floc=0)
        assert xi == pytest.approx(wanted, abs=1e-3)
        assert modified == pytest.approx(sigma - wanted * sign * x, abs=0.02)
        error = np.sqrt(
            (1 + xi) * (2 * sigma**2 + 2 * sigma * sign * x + (1 + xi) * x**2) / len(peaks)
        )
        assert np.ptp(band_at(axes[1], x)) == pytest.approx(2 * 1.96 * error, rel=0.25)


def test_the_levels_are_those_of_the_fit_with_its_gaps():
    record = gamma_series().where(lambda r: (r.time.dt.year % 2 == 0) | (r.time.dt.month < 7))
    options = {"method": "events", "return_periods": 50}
    ax = record.evmiss.plot.threshold_stability(thresholds=THRESHOLDS, **options)[2]
    fit = fitted(record, threshold=20, **options).squeeze()
    assert artists(ax, "level")[0].get_ydata()[1] == pytest.approx(float(fit["return_level"]))
    assert_allclose(band_at(ax, 20), [fit["return_level_lower"], fit["return_level_upper"]])


def test_the_usual_thresholds_leave_enough_peaks():
    record = gamma_series()
    x = artists(record.evmiss.plot.mean_residual_life(), "estimate")[0].get_xdata()
    assert len(slow_peaks(record.values, x[-1], 2)) == 15
    assert 8 < len(slow_peaks(record.values, x[0], 2)) / 30 < 13


def test_bad_threshold_plots_are_explained():
    record = gamma_series(years=12)
    for data, options, message in [
        (record, {"threshold": 3}, "Give thresholds="),
        (record, {"thresholds": 3}, "a list of 2"),
        (record, {"thresholds": [500, 600]}, "No threshold has two peaks"),
        (record, {"window": [1, 2], "statistic": "sum"}, "one window"),
        (record * 0, {}, "too few distinct peaks"),
        (fitted(record), {}, "needs the raw record"),
        (record.expand_dims(station=2), {}, "Choose a point"),
    ]:
        with pytest.raises(ValueError, match=message):
            data.evmiss.plot.mean_residual_life(**options)
