import numpy as np
import pytest
from samples import printed_rows, rain_grid, rain_network


@pytest.fixture(scope="module")
def trend():
    return rain_grid(shape=(3, 4)).evmiss.fit(covariates="year", interval="delta")


def test_a_grids_ratio_has_a_range_for_each_value(trend):
    answer = trend.evmiss.probability_ratio([24, 28], reference={"year": 1990})
    title, *tables, _ = str(answer.evmiss.summary()).split("\n\n")
    assert title.endswith("at year = 2009 against year = 1990")
    for value, table in zip((24, 28), tables, strict=True):
        change = answer.intensity_change.sel(value=value)
        expected = [change.count(), change.min(), change.median(), change.max()]
        assert table.startswith(f"value {value}")
        assert printed_rows(table)["change in intensity [mm]"] == pytest.approx(
            [*map(float, expected)], rel=1e-3
        )
        assert f"above 1 in {int((answer.ratio_lower.sel(value=value) > 1).sum())}," in table


def test_every_question_has_a_summary_on_a_grid(trend):
    life = {"years": (2030, 2039), "interval": "delta"}
    assert "return period [years]" in trend.evmiss.return_period(28).evmiss.summary()
    assert "design level [mm]" in trend.evmiss.design_level(risk=0.1, **life).evmiss.summary()
    assert "Risk of 30 mm, for 2030 to 2039" in trend.evmiss.risk(30, **life).evmiss.summary()
    values = trend.isel(lat=1, lon=1).evmiss.return_period(np.arange(24, 30))
    assert str(values.evmiss.summary()).count("For value") == 6


def test_a_stations_sentence_has_its_own_years():
    record = rain_network(("long", "short"))
    record.rain[1, :1826] = np.nan
    fit = record.evmiss.fit(interval="delta")
    for ask in (
        lambda fit: fit.evmiss.design_level(years=(2030, 2039), risk=0.1, interval="delta"),
        lambda fit: fit.evmiss.return_period(28),
    ):
        for station, years in {"long": "1990-2009", "short": "1995-2009"}.items():
            assert years in ask(fit.sel(station=station)).attrs["summary"]
            assert years in ask(fit).sel(station=station).evmiss.summary()
