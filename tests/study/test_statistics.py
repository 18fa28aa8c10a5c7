"""The study's statistics, and their Monte Carlo standard errors."""

import numpy as np
import pytest
from scipy import stats

from xevmiss import study
from xevmiss.study.scores import OF_LEVELS, measure

PLAIN = {
    "bias": np.mean,
    "median_bias": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "iqr": stats.iqr,
    "rmse": lambda x: np.sqrt(np.mean(x**2)),
    "mae": lambda x: np.mean(abs(x)),
}


@pytest.mark.parametrize("name", OF_LEVELS)
def test_a_standard_error_is_the_spread_between_studies(name):
    studies = np.random.default_rng(0).gumbel(size=(600, 1000))
    values, errors = np.transpose([measure(OF_LEVELS[name], sample) for sample in studies])
    np.testing.assert_allclose(values, [PLAIN[name](sample) for sample in studies])
    assert errors.mean() == pytest.approx(values.std(), rel=0.1)


def test_errors_are_from_the_full_fit_and_the_true_level(tiny):
    fits = tiny.sel(scenario="exponential")
    naive, value = fits.sel(approach="naive"), study.summarise(tiny).value["exponential", "naive"]
    truth = -np.log(1 - 0.99 ** (1 / 90))
    assert value["mu", "bias"] == pytest.approx((naive.mu - fits.mu.sel(approach="full")).mean())
    assert value["return_level", "mae"] == pytest.approx(abs(naive.return_level - truth).mean())
    misses = (naive.return_level_lower > truth) | (naive.return_level_upper < truth)
    assert value["return_level", "coverage"] == pytest.approx(1 - misses.mean())


def test_failed_fits_are_counted_and_left_out(tiny):
    spoilt = tiny.where(tiny.replicate >= 4).assign(
        status=tiny.status.where(tiny.replicate >= 4, 4),
        **tiny[["cautions", "true_level", "penultimate_level"]],
    )
    found, rest = (study.summarise(r).value for r in (spoilt, tiny.isel(replicate=slice(4, None))))
    is_count = found.index.get_level_values("statistic") == "n_failed"
    assert (found[is_count] == 4).all()
    np.testing.assert_allclose(found[~is_count], rest[~is_count])
