"""The cautions, and the one warning that reports them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from samples import caught, network, nothing_computed, series
from scipy.stats import genextreme

import xevmiss
from xevmiss.model.cautions import caution_notes


def doubtful():
    """Two stations with a code among their values, one with only summers, and a sound one."""
    record = network(4)
    record[:2, 100] = -9999
    record[2] = record[2].where(record.time.dt.season == "JJA")
    return record


@pytest.mark.parametrize(("xi", "caution"), [(-0.6, 1), (-0.4, 0), (0.4, 0), (0.6, 2)])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_a_tail_is_marked_without_a_warning(xi, caution, extreme):
    maxima = genextreme.ppf((np.arange(200) + 0.5) / 200, -xi) * (1 if extreme == "max" else -1)
    with caught() as messages:
        fit = xevmiss.from_blocks(maxima, extreme=extreme).evmiss.fit()
    assert (fit.status, fit.cautions, messages) == (0, caution, [])


@pytest.mark.parametrize(("n_observed", "caution"), [(89, 8), (90, 0)])
def test_one_block_nine_tenths_observed_is_enough(n_observed, caution):
    maxima = genextreme.ppf((np.arange(30) + 0.5) / 30, 0)
    with caught() as messages:
        fit = xevmiss.from_blocks(maxima, [n_observed, *[85] * 29], 100).evmiss.fit()
    assert fit.cautions == caution
    assert len(messages) == bool(caution)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("code", [-99.9, -999, -9999, 9999, 1e20, -1e30, 9.97e36, 9.96921e36])
@pytest.mark.parametrize("options", [{}, {"window": 3, "statistic": "mean"}, {"extreme": "min"}])
def test_a_usual_code_is_suspected_until_it_is_named(code, dtype, options):
    record = series().astype(dtype)
    record[500] = code
    with caught() as messages:
        assert record.evmiss.fit(**options).cautions & 16
        assert record.evmiss.blocks(**options).evmiss.fit().cautions & 16
        assert record.evmiss.fit(missing_values=code, **options).cautions == 0
    assert len(messages) == 2
    assert all("missing_values=" in message for message in messages)


@pytest.mark.parametrize("value", [99.9, 999, -100, -998.9, 1013.25])
def test_an_everyday_value_is_not_suspected(value):
    record = series()
    record[500] = value
    assert not record.evmiss.fit().cautions & 16


def test_a_code_among_given_maxima_is_suspected():
    with pytest.warns(xevmiss.EvmissWarning, match="suspect_fill_value"):
        assert xevmiss.from_blocks([*series().values[:30], -9999]).evmiss.fit().cautions & 16


def test_an_eager_fit_warns_once_with_counts_and_remedies():
    with pytest.warns(xevmiss.EvmissWarning) as found:
        fit = doubtful().evmiss.fit()
    assert (fit.cautions & 24).values.tolist() == [16, 16, 8, 0]
    assert len(found) == 1
    assert found[0].filename == __file__
    for words in ("1 of 4 cells", "season=", "from_blocks", "2 of 4 cells", "missing_values="):
        assert words in str(found[0].message)


def test_the_named_remedies_end_the_warning():
    with caught() as messages:
        doubtful().evmiss.fit(season="JJA", missing_values=-9999)
    assert not messages


def test_the_note_on_a_coarser_step_joins_the_one_warning():
    record = series("1991-01-01", "2005-12-31 23:00", "h")
    record = record.where((record.time.dt.year > 1993) | (record.time.dt.hour % 3 == 0))
    record[-1] = -999
    with caught() as messages:
        record.evmiss.fit()
    assert len(messages) == 1
    assert "step='3h'" in messages[0]
    assert "suspect_fill_value" in messages[0]


def test_a_lazy_fit_warns_as_it_is_computed_in_words_that_show_once():
    record = xr.concat([doubtful(), doubtful()[[0, 2, 2, 3]]], "station").drop_vars("station")
    with caught() as messages, nothing_computed():
        fit = record.chunk(station=4).evmiss.fit()
    assert not messages
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("default")
        fit.compute(scheduler="synchronous")
    shown = " ".join(str(warning.message) for warning in found)
    assert shown.count("suspect_fill_value") == shown.count("no_complete_block") == 1


@pytest.mark.parametrize(("n_suspect", "n_notes"), [(5, 0), (6, 1)])
def test_suspect_gaps_are_reported_in_over_a_twentieth_of_fitted_cells(n_suspect, n_notes):
    status, cautions = np.repeat([0, 1], 100), 4 * (np.arange(200) < n_suspect)
    assert len(caution_notes(status, cautions, counted=True)) == n_notes


def test_gaps_that_take_the_season_of_extremes_are_suspected():
    record = series("1951-01-01")
    is_summer = record.time.dt.season == "JJA"
    record = (record + 25 * is_summer).where(~is_summer | (record.time.dt.year % 4 > 0))
    with pytest.warns(xevmiss.EvmissWarning, match="In this fit, .*gaps_suspect.*method='events'"):
        assert record.evmiss.fit().cautions & 4


@pytest.mark.slow
def test_a_warning_on_a_cluster_reaches_the_user():
    distributed = pytest.importorskip("distributed")
    cluster = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.Client(dashboard_address=None, **cluster) as client:
        with pytest.warns(xevmiss.EvmissWarning, match="suspect_fill_value"):
            doubtful().chunk().evmiss.fit(interval=None).compute()
        assert client.get_events("warn")
