"""What an editor completes, and what a notebook shows."""

import ast
import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import nothing_computed, rain_grid, rain_network, rain_series

import xevmiss
from xevmiss.core.options import option_names
from xevmiss.options import FitOptions

ROOT = Path(__file__).parents[1]


def test_the_editors_stub_is_current():
    """If this fails, run `python .ci/editor_stub.py`."""
    script = runpy.run_path(str(ROOT / ".ci" / "editor_stub.py"))
    saved, wanted = script["STUB"].read_text("utf-8"), script["stub_text"]()
    assert ast.dump(ast.parse(saved)) == ast.dump(ast.parse(wanted))


@pytest.mark.slow
def test_an_editor_completes_the_options_without_running_anything():
    jedi = pytest.importorskip("jedi")

    def script(code):
        return jedi.Script(f"import xevmiss\n{code}", project=jedi.Project(ROOT))

    call = script("xevmiss.fit(record, ")
    assert {f"{name}=" for name in option_names(FitOptions)} <= {c.name for c in call.complete()}
    assert "gaps are ignored" in call.get_signatures()[0].docstring()
    assert "return_level" in {c.name for c in script("xevmiss.fit(record).evmiss.").complete()}


def test_the_function_is_the_accessors_fit():
    record = rain_series()
    found = xevmiss.fit(record, "rain", season="JJA", shape=0)
    xr.testing.assert_identical(found, record.evmiss.fit("rain", season="JJA", shape=0))
    own, accessors = (
        list(inspect.signature(f).parameters) for f in (xevmiss.fit, record.evmiss.fit)
    )
    assert own[1:] == accessors


@pytest.mark.parametrize(
    ("data", "words"), [("rain.csv", "open_record"), (np.ones(30), "from_blocks")]
)
def test_the_function_says_what_to_do_with_other_data(data, words):
    with pytest.raises(TypeError, match=words):
        xevmiss.fit(data)


def test_a_call_on_a_fit_is_not_one_on_a_record():
    with pytest.raises(AttributeError, match=r"\.evmiss\.fit\(\)\.evmiss\.return_level"):
        rain_series().rain.evmiss.return_level(100)


def test_a_fit_shows_its_summary():
    fit = rain_network().evmiss.fit()
    assert repr(fit.evmiss) == repr(fit.evmiss.summary())
    assert fit.evmiss._repr_html_() == fit.evmiss.summary()._repr_html_()


def test_nothing_lazy_is_computed():
    record = rain_grid().chunk(lat=1)
    fit = record.evmiss.fit(covariates="year", threshold=20, return_periods=[30, 200])
    shown = {
        "30, 200": fit,
        "A lazy fit": fit.drop_vars(["n_observed", "n_possible"]),  # As where there is no gauge
        "A record": record,
        "not read": record.rain,
        "A block table": record.evmiss.blocks(),
        "has not been computed": fit.evmiss.return_period(50),
    }
    with nothing_computed():
        for words, data in shown.items():
            assert words in repr(data.evmiss)
            assert words in data.evmiss._repr_html_()


def test_a_record_shows_its_dates_and_its_gaps():
    rain = rain_series().rain.assign_attrs(long_name="<script>")
    text = repr(rain.evmiss)
    assert all(words in text for words in ("1990-01-01 to 2009-12-31", "24 h", ".evmiss.fit()"))
    assert f"{float(rain.isnull().mean()):.1%}" in text
    assert "<script>" not in rain.evmiss._repr_html_()


def test_a_record_in_a_file_is_not_read(tmp_path):
    rain_series().to_netcdf(tmp_path / "rain.nc")
    with xr.open_dataset(tmp_path / "rain.nc") as record:
        assert "not read" in repr(record.evmiss)


@pytest.mark.slow
def test_anything_can_be_shown():
    record = rain_series()
    fit = record.evmiss.fit()
    others = [
        xr.Dataset(),
        xr.DataArray(["a"]),
        record.convert_calendar("360_day", align_on="year"),
        record.isel(time=slice(0)),
        fit.mu,
        fit.drop_attrs(),
        fit.drop_vars("status"),
        fit.evmiss.return_level(100),
    ]
    for data in others:
        assert repr(data.evmiss).splitlines()[0] in data.evmiss._repr_html_()
