"""The plots show the options that are declared elsewhere, in `help()` and in their signatures."""

import inspect
import pydoc

import pytest

from xevmiss.inference.options import AS_FITTED
from xevmiss.plot import DataArrayPlots, DatasetPlots

BAND = ["interval", "confidence", "n_bootstrap", "seed"]
PLOTS = [name for name in dir(DatasetPlots) if not name.startswith("_")]


@pytest.mark.parametrize(
    ("plot", "names"),
    [("diagnostics", BAND), ("return_level", BAND), ("idf", BAND[:2]), ("gap_risk", BAND[:2])],
)
def test_a_plot_with_a_band_shows_its_options(plot, names):
    parameters = inspect.signature(getattr(DatasetPlots, plot)).parameters
    assert [name for name in parameters if name in BAND] == names
    assert all(parameters[name].default is AS_FITTED for name in names)


@pytest.mark.parametrize("plot", PLOTS)
def test_help_shows_a_plot_as_a_method(plot):
    text = pydoc.render_doc(getattr(DatasetPlots, plot), renderer=pydoc.plaintext)
    assert f"\n{plot}(" in text
    assert all(word in text for word in ("self", "ax:", "figsize:", "**keywords", ">>> "))


def test_a_plot_of_a_record_shows_the_block_options_that_it_uses():
    gaps = inspect.signature(DataArrayPlots.gaps).parameters
    assert list(gaps)[:2] == ["self", "variable"]
    assert "season" in gaps
    assert "separation" not in gaps
    assert "separation" in inspect.signature(DataArrayPlots.mean_residual_life).parameters
