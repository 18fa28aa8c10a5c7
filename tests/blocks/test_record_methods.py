"""The methods that read the raw record, against slow, plain versions."""

from fractions import Fraction

import numpy as np
import pytest
from samples import quietly, seasonal_cells

from xevmiss.blocks.events import n_events


def plain_events(years, wanted, per_day):
    """Lists of (year, positions, peak), at the highest threshold that gives enough of them."""
    for threshold in np.unique(np.concatenate([y[np.isfinite(y)] for y in years]))[::-1]:
        events = []
        for k, year in enumerate(years):
            above = np.flatnonzero(year >= threshold)
            runs = np.split(above, np.flatnonzero(np.diff(above) > 2 * per_day) + 1)
            events += [(k, run, run[year[run].argmax()]) for run in runs if len(run)]
        if len(events) >= wanted:
            return events
    raise AssertionError("too few events")


def plain_exposures(years, per_day=1):
    observed = [np.isfinite(year) for year in years]
    events = plain_events(years, round(2 * sum(seen.mean() for seen in observed)), per_day)
    weights = [1 / np.mean([o[peak] for o in observed if peak < len(o)]) for *_, peak in events]
    for k, seen in enumerate(observed):
        total = hits = 0.0
        for (own_year, run, _), weight in zip(events, weights, strict=True):
            shifted = [run + days * per_day for days in range(-7, 8)]
            inside = [steps[(steps >= 0) & (steps < len(seen))] for steps in shifted]
            sightings = [seen[steps].any() for steps in inside if len(steps)]
            if own_year != k and sightings:
                total, hits = total + weight, hits + weight * np.mean(sightings)
        yield hits / total


def by_year(series):
    return [year.values for _, year in series.groupby("time.year")]


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain", {}),
        ("rounded", {}),
        ("360_day", {}),
        ("6h", {}),
        ("6h", {"step": "D"}),
        ("plain", {"extreme": "min"}),
        ("plain", {"window": 3, "statistic": "sum"}),
    ],
)
def test_events_agrees_with_a_plain_version(case, options):
    record = seasonal_cells(1, freq="6h" if case == "6h" else "D")
    record = record.round(1) if case == "rounded" else record
    record = record.convert_calendar(case, align_on="year") if case == "360_day" else record
    record[:2] = np.nan  # so that the first windows are missing either way
    fit = quietly(record.chunk(time=1000).evmiss.fit, method="events", interval=None, **options)
    series = -record if "extreme" in options else record
    series = series.rolling(time=3).sum() if "window" in options else series
    series = series.resample(time="D").max() if "step" in options else series
    per_day = 4 if case == "6h" and not options else 1
    for cell in range(record.sizes["cell"]):
        expected = np.array(list(plain_exposures(by_year(series.isel(cell=cell)), per_day)))
        own = fit.isel(cell=cell)
        rest = slice(1, None) if "window" in options else slice(None)
        np.testing.assert_allclose(own.exposure[rest], expected[rest], atol=1e-9)
        np.testing.assert_array_equal(own.weight, expected >= 0.25)


@pytest.mark.parametrize("order", [("time", "y", "x"), ("y", "x", "time"), ("x", "time", "y")])
def test_events_in_batches_of_cells_is_each_cell_alone(order, monkeypatch):
    monkeypatch.setattr("xevmiss.blocks.events.CELLS_AT_ONCE", 8)
    record = seasonal_cells(4, n_cells=21, n_years=12)
    record[:, 9] = record[:, 9].fillna(0)
    grid = record.coarsen(cell=7).construct(cell=("y", "x")).transpose(*order)
    grid = grid.copy(data=np.ascontiguousarray(grid)).chunk(time=900)
    together = quietly(grid.evmiss.fit, method="events", interval=None).exposure
    for cell in (0, 7, 8, 9, 20):
        alone = quietly(record[:, cell].evmiss.fit, method="events", interval=None).exposure
        np.testing.assert_array_equal(together.isel(y=cell // 7, x=cell % 7), alone)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_number_of_events_is_exact_at_a_half(order):
    months = np.random.default_rng(0).integers(6, 13, (2000, 50))
    table = {"n_observed": np.asarray(months, order=order), "in_record": np.ones(50, np.int8)}
    expected = [round(Fraction(2 * int(total), 12)) for total in months.sum(axis=1)]
    np.testing.assert_array_equal(n_events(np.full(50, 12), table), expected)


def test_events_tells_a_lost_summer_from_a_lost_winter():
    record = seasonal_cells(2, n_cells=1, outages=0).squeeze()
    record.loc["1990-05-15":"1990-08-31"] = record.loc["1995-01-01":"1995-03-15"] = np.nan
    exposure = record.evmiss.fit(method="events").exposure.swap_dims(block="year")
    assert exposure.sel(year=1990) < 0.25
    assert exposure.sel(year=1995) > 0.97
    assert (exposure.drop_sel(year=[1990, 1995]) == 1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_weight2_uses_the_raw_values(sign):
    record = seasonal_cells(3).round(1)
    fit = record.evmiss.fit(method="weight2", extreme="max" if sign > 0 else "min", interval=None)
    for cell in range(record.sizes["cell"]):
        series = sign * record.isel(cell=cell)
        values = series.dropna("time").values
        years = by_year(series)
        expected = [np.mean(values <= np.nanmax(y)) ** np.isnan(y).sum() for y in years]
        np.testing.assert_allclose(fit.weight.isel(cell=cell), expected, rtol=1e-9)
