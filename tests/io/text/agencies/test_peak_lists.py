"""NRFA's .PT files become tables of peaks."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from samples import quietly

import xevmiss


def listing(peaks, gaps=(), rejected=(), period="01 Oct 1990,30 Sep 1993", threshold="20.000"):
    sections = {
        "STATION NUMBER": ["7001"],
        "POT Details": [f"Record Period,{period}", f"Threshold, {threshold}"],
        "POT Gaps": gaps,
        "POT Rejected": rejected,
        "POT Values": peaks,
    }
    lines = [
        line for name, rows in sections.items() if rows for line in (f"[{name}]", *rows, "[End]")
    ]
    return "\r\n".join(lines) + "\r\n"


PEAKS = ["02 Jan 1991,   25.500,    1.200", "30 Sep 1991,   31.000,     .900", "05 Feb 1993, 22.0,"]


def test_years_are_exposed_for_the_days_that_were_observed(read):
    gaps = ["21 Sep 1992,10 Oct 1992", "01 Oct 1992,15 Oct 1992"]
    table = read(listing(PEAKS, gaps, period="01 Nov 1990,30 Sep 1993"))
    assert_array_equal(table.n_possible, [365, 366, 365])
    assert_array_equal(table.n_observed, [365 - 31, 366 - 10, 365 - 15])
    assert_array_equal(table.block_peaks.T, [[31, 25.5, nan], [nan] * 3, [22, nan, nan]])
    assert_array_equal(table.block_upper, [nan, 20, nan])
    assert table.year.values.tolist() == [1991, 1992, 1993]
    assert (table.threshold, table.station, table.block_extreme.units) == (20, "7001", "m3/s")


def test_the_fit_is_that_of_the_daily_record_with_the_same_gaps(read, tmp_path):
    days = pd.date_range("1970-10-01", "2000-09-30")
    flow = pd.Series(np.random.default_rng(0).gumbel(10, 4, len(days)).round(3), days)
    gaps = [("1975-11-03", "1976-02-10"), ("1980-09-01", "1982-01-15")]
    for first, last in gaps:
        flow[first:last] = nan
    peaks = [f"{day:%d %b %Y},{value:9.3f}, 1.0" for day, value in flow[flow > 32].items()]
    periods = [",".join(f"{pd.Timestamp(end):%d %b %Y}" for end in gap) for gap in gaps]
    path = tmp_path / "7001.PT"
    path.write_text(listing(peaks, periods, period="01 Oct 1970,30 Sep 2000", threshold="32"))
    table = xevmiss.open_record(path)
    assert table.block_upper.count() > 0  # Some years have no peak.
    record = xr.DataArray(flow.rename_axis("time"))
    for options in ({}, {"covariates": "year"}, {"threshold": 34}):
        fit = quietly(table.evmiss.fit, **options)
        raw = quietly(
            record.evmiss.fit, block="YS-OCT", separation=0, **{"threshold": 32} | options
        )
        for name in ("return_level", "return_level_upper", "n_peaks", "exposure"):
            assert_allclose(fit[name], raw[name], rtol=1e-6)
    with pytest.raises(ValueError, match="too late for threshold=30"):
        table.evmiss.fit(threshold=30)


def test_peaks_that_are_no_fair_sample_are_left_out_and_counted(warned):
    others = ["01 Mar 1992, 50, 1", "10 Jun 1992, 60, 1", "01 Jun 1992, 40, 1"]
    others += ["01 Jan 1980, 70, 1", "01 May 1993, 19, 1", "01 Jun 1993, -9999, 1", PEAKS[0]]
    periods = ["01 Jun 1992,30 Jun 1992"], ["01 Feb 1992,31 Mar 1992"]
    table = warned(listing([*PEAKS, *others], *periods))
    assert table.made_missing == (
        "Peaks were left out: 1 outside the period of record; 1 in periods that the archive "
        "rejects; 1 inside gaps; 1 with no flow; 1 under the threshold."
    )
    assert_array_equal(table.block_extreme, [31, 40, 22])
    assert_array_equal(table.n_observed, [365, 366 - 60 - 29, 364])
    assert table.block_peaks.count() == 4


def test_a_peak_at_the_threshold_counts(read):
    table = read(listing(PEAKS, threshold="22"))
    assert (table.block_peaks > table.threshold).sum() == 3


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (listing(PEAKS).removesuffix("[End]\r\n"), {}, "cut short"),
        (listing(PEAKS, threshold=""), {}, "line 6 has no threshold"),
        (listing(PEAKS).replace("Record Period", "Period"), {}, "no 'Record Period'"),
        (listing(PEAKS, ["10 Oct 1992,01 Oct 1992"]), {}, "line 9 ends before"),
        (listing(PEAKS, ["10 Oct 1992"]), {}, "line 9"),
        (listing([*PEAKS, "01 Mar 1993, high, 1"]), {}, "line 12"),
        (listing([]), {}, "no peaks"),
        (listing(PEAKS), {"variable": "stage"}, "Leave out variable="),
        (listing(PEAKS), {"wide": True}, "Leave out wide="),
    ],
)
def test_refusals(refusal, text, options, words):
    assert words in refusal(text, **options)
