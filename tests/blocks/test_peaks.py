"""Peaks over a threshold and each block's largest events, against plain loops."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import assert_same_fit, caught, network, nothing_computed, series, with_outages

from xevmiss.blocks import peaks

DAYS = pd.date_range("2001", "2004-12-31")


def stormy(seed, n_cells=3):
    """Rounded, so that values tie, with spells of several days, gaps and absent rows."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(len(DAYS), n_cells))
    values = pd.DataFrame(shocks).ewm(alpha=0.3).mean().to_numpy().round(1) * 10
    values[rng.random(values.shape) < 0.1] = rng.choice([np.nan, np.inf, -np.inf])
    record = xr.DataArray(values.round(), {"time": DAYS}, ("time", "cell"))
    record.loc["2001-12-30":"2002-01-02"] = 20 * rng.choice([1, 1.5], (4, n_cells))
    record[[0, -1]] = 0
    return record.drop_isel(time=rng.integers(400, 1400, 40))


def observed(one):
    one = one[np.isfinite(one)]
    return (one.time - DAYS[0].to_numpy()).dt.days.values, one.time.dt.year.values, one.values


def plain_runs(one, threshold, separation):
    """The year and the peak of each event."""
    days, years, values = observed(one)
    above = np.flatnonzero(values > threshold)
    runs = np.split(above, np.flatnonzero(np.diff(days[above]) > separation) + 1)
    return [(years[run[values[run].argmax()]], values[run].max()) for run in runs if len(run)]


def plain_largest(one, k, separation):
    days, years, values = observed(one)
    is_near = abs(days[:, None] - days) <= separation
    is_higher = (values > values[:, None]) | ((values == values[:, None]) & (days < days[:, None]))
    is_peak = ~(is_near & is_higher).any(axis=1)
    for year in np.unique(years):
        peaks, highest = values[is_peak & (years == year)], values[years == year].max()
        for peak in sorted([*peaks, *([] if highest in peaks else [highest])])[-k:]:
            yield year, peak


def events_of(table, cell, sign=1):
    peaks = sign * table.block_peaks.isel(cell=cell).transpose("block", "rank").values
    np.testing.assert_array_equal(peaks, -np.sort(-peaks))
    pairs = zip(table.year.values, peaks, strict=True)
    return sorted((year, peak) for year, row in pairs for peak in row[~np.isnan(row)])


def in_random_chunks(record, seed):
    rng = np.random.default_rng(seed)
    cuts = np.unique([0, 363, 364, 365, 366, len(record), *rng.integers(1, len(record), 9)])
    record = record.transpose("cell", "time").copy(deep=True) if seed % 2 else record
    return record.chunk(time=tuple(np.diff(cuts).tolist()), cell=2)


@pytest.mark.parametrize("separation", [0, 1, 2, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_peaks_over_a_threshold_are_those_of_a_plain_loop(separation, sign):
    record = stormy(separation)
    options = {"threshold": sign * 4, "separation": separation}
    options["extreme"] = "max" if sign > 0 else "min"
    table = (sign * record).evmiss.blocks(**options)
    for cell in range(3):
        assert events_of(table, cell, sign) == sorted(plain_runs(record[:, cell], 4, separation))
    assert (table.threshold == sign * 4).all()
    with nothing_computed():
        lazy = in_random_chunks(sign * record, separation).evmiss.blocks(**options)
    xr.testing.assert_identical(lazy.compute(), table)


@pytest.mark.parametrize("separation", [0, 1, 2, 7])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_events_are_those_of_a_plain_loop(separation, sign):
    record = stormy(separation)
    options = {"largest": 9, "separation": separation, "extreme": "max" if sign > 0 else "min"}
    table = (sign * record).evmiss.blocks(**options)
    for cell in range(3):
        assert events_of(table, cell, sign) == sorted(plain_largest(record[:, cell], 9, separation))
    np.testing.assert_array_equal(table.block_peaks.isel(rank=0), table.block_extreme)
    lazy = in_random_chunks(sign * record, separation).evmiss.blocks(**options)
    xr.testing.assert_identical(lazy.compute(), table)


@pytest.mark.parametrize("separation", [0, 2, 7])
@pytest.mark.parametrize("is_rounded", [True, False])
def test_a_rate_gives_the_threshold_with_the_nearest_count(separation, is_rounded):
    record = stormy(separation)
    record += 0 if is_rounded else np.random.default_rng(0).random(record.shape)
    table = record.evmiss.blocks(peaks_per_year=5, separation=separation)
    wanted = 5 * (table.n_observed / table.n_possible).sum("block").values
    for cell, threshold in enumerate(table.threshold.values):
        one = record[:, cell]
        events = plain_runs(one, threshold, separation)
        assert events_of(table, cell) == sorted(events)
        levels = np.unique(observed(one)[2])[::-1]
        levels = levels[: np.searchsorted(-levels, -threshold) + 1]
        misses = [abs(len(plain_runs(one, u, separation)) - wanted[cell]) for u in levels]
        assert abs(len(events) - wanted[cell]) == min(misses) <= (8 if is_rounded else 0.5)
    lazy = in_random_chunks(-record, separation)
    mirrored = lazy.evmiss.blocks(peaks_per_year=5, separation=separation, extreme="min")
    for name in ("threshold", "block_peaks"):
        xr.testing.assert_equal(-mirrored[name].compute(), table[name])


@pytest.mark.parametrize("choice", [{"threshold": 6}, {"largest": 3}, {"peaks_per_year": 3}])
def test_windows_seasons_and_steps_are_the_series_that_they_stand_for(choice):
    record = stormy(3).reindex(time=DAYS)
    record = record.where(np.isfinite(record))
    hourly = record.resample(time="6h").ffill()
    in_season = record.where(record.time.dt.month.isin([6, 7, 8]))
    for source, options, plain in [
        (record, {"window": 3, "statistic": "sum"}, record.rolling(time=3).sum()),
        (hourly, {"step": "D"}, record),
        (record, {"season": "JJA"}, in_season),
    ]:
        found = source.chunk(time=100).evmiss.blocks(**options, **choice).compute()
        wanted = plain.evmiss.blocks(season=options.get("season"), **choice)
        assert all(events_of(found, cell) == events_of(wanted, cell) != [] for cell in range(3))


def test_a_storm_across_new_year_a_chunk_and_a_gap_counts_once():
    record = xr.zeros_like(series("2001", "2003-12-31"))
    record.loc["2001-12-30":"2002-01-02"] = [7, 9, np.nan, 8]
    peaks = record.chunk(time=365).evmiss.blocks(threshold=5).block_peaks
    assert (peaks.count("rank").values.tolist(), peaks.max()) == ([1, 0, 0], 9)


@pytest.mark.parametrize(
    ("separation", "n"), [(None, 2), ("2D", 2), ("49h", 1), ("47h", 3), (48, 2), ("0D", 4)]
)
def test_the_separation_is_a_time_or_a_number_of_steps(separation, n):
    record = xr.zeros_like(series("2001", "2001-12-31 23:00", "h"))
    record[[100, 101, 149, 198]] = 1
    assert record.evmiss.blocks(threshold=0, separation=separation).block_peaks.count() == n


def test_a_value_that_equals_the_threshold_in_the_records_precision_is_not_over_it():
    record = xr.zeros_like(series("2001", "2001-12-31"), "f4")
    record[[10, 20]] = [30.1, 30.2]
    assert record.evmiss.blocks(threshold=30.1).block_peaks.count() == 1


@pytest.mark.parametrize("chunks", [None, 50])
def test_a_block_with_more_peaks_than_ranks_keeps_its_largest(monkeypatch, chunks):
    record = stormy(0)
    whole = record.evmiss.blocks(threshold=-5, separation=0).block_peaks
    assert whole.count("rank").min() > 200
    monkeypatch.setattr(peaks, "MAX_PEAK_VALUES", 1)
    record = record.chunk(time=chunks) if chunks else record
    kept = record.evmiss.blocks(threshold=-5, separation=0).block_peaks
    xr.testing.assert_equal(kept, whole.isel(rank=slice(peaks.MIN_RANKS)))


@pytest.mark.parametrize("is_lazy", [(False, False), (True, False), (False, True), (True, True)])
def test_a_field_is_lined_up_by_its_labels(is_lazy):
    record = network(3)
    field = xr.DataArray([np.nan, 0, 36, 33], {"station": list("czba")})
    given = [a.chunk(station=2) if lazy else a for a, lazy in zip((record, field), is_lazy)]  # noqa: B905
    table = given[0].evmiss.blocks(threshold=given[1], separation=0).compute()
    np.testing.assert_array_equal(table.threshold, [33, 36, np.nan])
    expected = (record > table.threshold).sum("time")
    np.testing.assert_array_equal(table.block_peaks.count(["block", "rank"]), expected)


def test_a_field_whose_stations_are_in_another_order_with_no_index_is_refused():
    record = network(2).drop_vars("station").assign_coords(lat=("station", [50.1, 51.1]))
    field = record.quantile(0.99, "time").assign_coords(lat=record.lat.astype("f4"))
    np.testing.assert_array_equal(record.evmiss.blocks(threshold=field).threshold, field)
    with pytest.raises(ValueError, match="differ in 'lat'"):
        record.evmiss.blocks(threshold=field[::-1])


def test_a_rate_that_no_threshold_gives_is_named():
    record = xr.zeros_like(network(2))
    record[:, ::400] = 1 + np.arange(28)
    record[1] = np.nan
    with caught() as messages:
        table = record.evmiss.blocks(peaks_per_year=4)
    assert "no threshold gives" in " ".join(messages)
    np.testing.assert_array_equal(table.threshold, [0.5, np.nan])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": 30, "largest": 3}, "Give one of them"),
        ({"threshold": 30, "peaks_per_year": 3}, "Give one of them"),
        ({"separation": "2D"}, "Leave it out"),
        ({"threshold": np.nan}, "plain number"),
        ({"threshold": [30, 31]}, "plain number"),
        ({"peaks_per_year": 0}, "positive number"),
        ({"peaks_per_year": 100}, "at most 122 separate events"),
        ({"largest": 10**6}, "over the limit"),
        ({"largest": 2, "separation": -1}, "0 or more"),
        ({"largest": 2, "separation": "MS"}, "no fixed length"),
        ({"largest": 2, "method": "weight2"}, "method='adjust'"),
        ({"threshold": network(2)}, "varies along 'time'"),
        ({"threshold": xr.DataArray([30, 31], dims="quantile")}, "dimension 'quantile'"),
        (
            {"threshold": xr.DataArray([30, 31], {"station": ["a", "z"]})},
            "does not cover the record's",
        ),
        ({"threshold": xr.DataArray(300, attrs={"units": "K"})}, "Convert"),
    ],
)
def test_senseless_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        network(2).assign_attrs(units="degC").evmiss.fit(**options)


def test_a_record_without_dates_counts_its_separation_in_steps():
    record = xr.DataArray(np.tile([0, 1, 0, 1, 0, 0, 0, 0], 10), dims="step")
    assert record.evmiss.blocks(block=40, threshold=0).block_peaks.count() == 10
    with pytest.raises(ValueError, match="Give a number of steps"):
        record.evmiss.blocks(block=40, threshold=0, separation="2D")


@pytest.mark.parametrize("method", ["adjust", "events"])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_the_one_largest_is_the_fit_to_maxima(method, extreme):
    record, options = with_outages(network(2)), {"method": method, "extreme": extreme}
    record.loc[:, "1990-12-31":"1991-01-01"] = [[45, 46], [11, 10]]
    assert_same_fit(record.evmiss.fit(largest=1, **options), record.evmiss.fit(**options), 1e-6)


def test_members_share_the_threshold_of_a_rate():
    record = network(3, end="1990-12-31")
    options = {"peaks_per_year": 3, "members": "station", "separation": 0, "interval": None}
    highest = np.sort(record.values, axis=None)[::-1]
    for fit in (record.evmiss.fit(**options), record.chunk(station=2).evmiss.fit(**options)):
        assert fit.n_peaks == 90
        np.testing.assert_allclose(fit.threshold, highest[89:91].mean())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sw_england_pp", {"threshold": 30, "separation": 0}),
        ("fort_collins_pp", {"threshold": 0.395, "separation": 0}),
        ("fort_collins_pp_runs", {"threshold": 0.395}),
    ],
)
@pytest.mark.parametrize("chunks", [None, 1000])
def test_published_fits_to_peaks(data, reference, name, options, chunks):
    case = json.loads((reference / "extensions.json").read_text())[name]
    rain = pd.read_csv(data / case["data"], index_col=0, parse_dates=True).iloc[:, 0].to_xarray()
    fit = (rain.chunk(chunks) if chunks else rain).evmiss.fit(**options).compute()
    values = case["values"]
    assert (fit.n_peaks, fit.cautions) == (values["events"], 0)
    for parameter, unit in [("mu", values["sigma"]), ("sigma", values["sigma"]), ("xi", 1)]:
        assert fit[parameter] == pytest.approx(values[parameter], abs=1e-4 * unit)
        assert fit[f"{parameter}_se"] == pytest.approx(values[f"se_{parameter}"], rel=2e-3)
    assert fit.return_level.sel(return_period=100) == pytest.approx(values["level_100"], rel=1e-4)


def test_venices_five_largest_laid_out_as_a_record(data, reference):
    case = json.loads((reference / "extensions.json").read_text())["venice_r5"]
    tides = pd.read_csv(data / case["data"], index_col="year").to_numpy()
    days = np.zeros((len(tides), 365))
    days[:, 30:330:30] = np.nan_to_num(tides)
    fit = xr.DataArray(days.ravel(), dims="day").evmiss.fit(block=365, largest=5, interval=None)
    for name in ("mu", "sigma", "xi"):
        assert fit[name] == pytest.approx(case["values"][name], rel=1e-4)
