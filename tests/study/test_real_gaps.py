"""`events` and the gap check, on outages, seasons and dependence."""

import numpy as np
import pytest
import xarray as xr

import xevmiss
from benchmarks import real_gaps, simulated_gaps


@pytest.fixture
def folder(data, monkeypatch):
    monkeypatch.setenv("XEVMISS_DATA_DIR", str(data))
    return data


@pytest.mark.parametrize("name", ["mu", "sigma", "xi"])
def test_events_does_no_harm_where_the_paper_is_right(summary, name):
    events, adjust = (summary.value["exponential", m, name, "rmse"] for m in ("events", "adjust"))
    assert events == pytest.approx(adjust, rel=0.05)


def test_events_removes_the_bias_from_dependence(summary):
    bias = summary.value["max_autoregressive", :, "mu", "bias"]
    assert bias["adjust"] == pytest.approx(0.05, abs=0.007)
    assert abs(bias["events"]) < 0.015


@pytest.mark.parametrize(("name", "sign"), [("summer_outages", -1), ("winter_outages", 1)])
def test_events_removes_the_bias_from_seasonal_outages(results, summary, name, sign):
    sigma = results.sigma.sel(scenario=name, approach="full").mean().item()
    bias = summary.value[name, :, "mu", "bias"] / sigma
    assert sign * bias["adjust"] > 0.05 > abs(bias["events"])
    coverage = summary.value[name, :, "return_level", "coverage"]
    assert coverage["events"] == pytest.approx(coverage["full"], abs=0.02)


def test_the_gap_check_is_quiet_when_gaps_fall_at_random(summary):
    assert summary.value[simulated_gaps.PAPER][:, "adjust", "fits", "gaps_suspect"].mean() <= 0.02


def test_the_gap_check_fires_on_long_summer_outages():
    assert simulated_gaps.summer_outages(simulated_gaps.LONG, 300)["gap check fires"] >= 0.9


@pytest.mark.parametrize("name", ["tx", "rr"])
def test_events_is_the_most_accurate_under_real_outages(folder, name):
    table, adjusted = real_gaps.compare(name, real_gaps.read_patterns(folder))
    assert adjusted.missing_fraction.mean() == pytest.approx(0.09, abs=0.01)
    assert not table.failed.any()
    assert abs(table.loc["events", "bias of xi"]) < 0.02
    assert table[["rmse of xi", "level error"]].idxmin().tolist() == ["events", "events"]


def test_amos_lost_a_summer(folder):
    record = xevmiss.tutorial.open_dataset("ahccd").tasmax.sel(location="Amos")
    with pytest.warns(xevmiss.EvmissWarning, match="events"):
        adjust = record.evmiss.fit()
    events, discard = (record.evmiss.fit(method=method) for method in ("events", "discard"))
    found = xr.concat([fit[["sigma", "xi"]] for fit in (adjust, events, discard)], "fit")
    np.testing.assert_allclose(found.sigma, [2.59, 1.57, 1.46], atol=0.02)
    np.testing.assert_allclose(found.xi, [-0.39, -0.11, -0.06], atol=0.02)
