"""`xevmiss.study` and `xevmiss study`, as a user meets them."""

import re
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

from xevmiss import study
from xevmiss.cli import main
from xevmiss.study import simulation
from xevmiss.study.simulation import SCENARIOS

pytestmark = pytest.mark.slow


def test_a_replicate_is_a_maximum_likelihood_fit(tiny):
    complete, gappy = next(simulation.batches("exponential", SCENARIOS["exponential"], 30, 0))
    for approach, values in (("full", complete), ("naive", gappy)):
        shape, mu, sigma = stats.genextreme.fit(np.nanmax(values[7], axis=-1), 0)
        fit = tiny.sel(scenario="exponential", approach=approach, replicate=7)
        np.testing.assert_allclose([fit.mu, fit.sigma, fit.xi], [mu, sigma, -shape], atol=1e-3)


def test_records_depend_on_the_seed_and_not_on_what_else_is_run(tiny):
    alone, other = (
        study.run("summer_outages", methods="naive", replicates=30, seed=s) for s in (0, 1)
    )
    xr.testing.assert_equal(
        alone, tiny.sel(scenario=["summer_outages"], approach=["full", "naive"])
    )
    assert not np.isin(other.mu, alone.mu).any()


def test_batches_differ_and_bound_the_memory(monkeypatch, tiny):
    monkeypatch.setattr(simulation, "BATCH", 40)
    tracemalloc.start()
    found = study.run("summer_outages", methods="full", replicates=610)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(np.unique(found.mu)) == 610
    assert peak < 610 * 50 * 365 * 8 / 2


def test_results_survive_a_file(tiny, tmp_path):
    tiny.to_netcdf(tmp_path / "study.nc")
    assert study.report(xr.load_dataset(tmp_path / "study.nc")) == study.report(tiny)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenarios": "gausian"}, "Did you mean 'gaussian'"),
        ({"scenarios": []}, "scenarios is empty"),
        ({"scenarios": 3}, "scenarios=3 is not known"),
        ({"methods": ["adjust", "best"]}, "methods='best' is not known"),
        ({"replicates": 1}, "replicates must be a whole number, 2 or more"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        study.run(**options)


def test_bad_results_are_named(tiny):
    with pytest.raises(ValueError, match="use lists"):
        study.summarise(tiny.sel(scenario="exponential"))
    with pytest.raises(ValueError, match="'full', so keep it"):
        study.report(tiny.sel(approach=["naive"]))
    with pytest.raises(ValueError, match="Choose from 'exponential', 'summer_outages'"):
        study.plot_histograms(tiny, "beta")


def test_histograms_show_the_levels(results):
    figure = study.plot_histograms(results, "student_t")
    fits = results.sel(scenario="student_t")
    for ax, approach in zip(figure.axes, fits.approach.values, strict=True):
        levels = fits.return_level.sel(approach=approach).dropna("replicate").values
        counts, edges, _ = ax.patches[0].get_data()
        np.testing.assert_array_equal(counts, np.histogram(levels, edges)[0])
        assert ax.get_title().startswith(f"{approach} ({len(levels) - int(sum(counts))} off")
        assert {line.get_label(): line.get_xdata()[0] for line in ax.lines} == pytest.approx(
            {
                "true": stats.t.ppf(0.99 ** (1 / 90), 2),
                "penultimate": fits.penultimate_level.item(),
                "median": np.median(levels),
                "mean": levels.mean(),
            }
        )
    plt.close(figure)


def test_the_command_prints_the_report():
    done = CliRunner().invoke(main, "study --replicates 20 --seed 3 --scenario beta")
    assert done.exit_code == 0
    assert done.stdout == study.report(study.run("beta", replicates=20, seed=3)) + "\n"
    assert re.search(r"paper +-0.0002 +-0.0002 +0.0004 ", done.stdout)


def test_the_smallest_study_has_every_scenario():
    done = CliRunner().invoke(main, "study --replicates 2")
    assert done.exit_code == 0
    assert all(f"{name}: 100-block level" in done.stdout for name in SCENARIOS)


@pytest.mark.parametrize("words", ["--replicates 1", "--seed x", "--scenario nothing"])
def test_the_command_names_a_bad_option(words):
    done = CliRunner().invoke(main, f"study {words}")
    assert done.exit_code == 2
    assert words.split()[0] in done.stderr
