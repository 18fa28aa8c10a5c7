"""Public calls show their options and what they return, and every example in a docstring runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import xevmiss
from xevmiss.accessor import DataArrayAccessor, DatasetAccessor
from xevmiss.cli import main
from xevmiss.core.options import declared_options, option_names
from xevmiss.options import FitOptions
from xevmiss.plot import DataArrayPlots, DatasetPlots
from xevmiss.record_calls import RecordAccessor

PACKAGE = Path(xevmiss.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))
CLASSES = [RecordAccessor, DatasetAccessor, DataArrayAccessor, DatasetPlots, DataArrayPlots]
PUBLIC = [
    *(f for c in CLASSES for n, f in vars(c).items() if inspect.isfunction(f) and n[0] != "_"),
    *(
        xevmiss.fit,
        xevmiss.from_blocks,
        xevmiss.read_table,
        xevmiss.open_record,
        xevmiss.tutorial.open_dataset,
    ),
    *(getattr(xevmiss.study, name) for name in xevmiss.study.__all__),
]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


@pytest.mark.parametrize("call", PUBLIC, ids=lambda call: call.__qualname__)
def test_a_public_call_says_what_it_returns_and_has_an_example(call):
    assert "Returns\n-------" in inspect.getdoc(call)
    assert ">>> " in inspect.getdoc(call)


@pytest.mark.parametrize("accessor", [DatasetAccessor, DataArrayAccessor])
def test_help_shows_every_option_of_a_fit(accessor):
    parameters = inspect.signature(accessor.fit).parameters
    assert set(option_names(FitOptions)) <= set(parameters)
    assert all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values())
    assert "Literal['adjust', 'naive'" in str(parameters["method"])
    assert parameters["method"].default == "adjust"
    assert all(f"\n{name}\n" in accessor.fit.__doc__ for name in option_names(FitOptions))


def test_help_is_grouped_as_the_commands_is_and_explains_each_choice():
    text = DatasetAccessor.fit.__doc__
    titles = re.findall(r"^(.+)\n-+$", text, re.MULTILINE)
    assert titles == ["Common options", "Blocks", "Model", "Levels", "Returns", "Examples"]
    assert text.index("\nreturn_periods\n") < text.index("\nBlocks\n") < text.index("\nstep\n")
    shell = CliRunner().invoke(main, ["fit", "--help"]).stdout
    assert [title for title in re.findall(r"^(.+):$", shell, re.M) if title in titles][
        :4
    ] == titles[:4]
    for field in declared_options(FitOptions):
        for choice in set(field.choices) - {"neighbors"}:
            assert f"- {choice!r}: " in text.partition(f"\n{field.name}\n")[2].split("\n\n")[1]
            assert re.search(rf"^ +{str(choice).lower()}  +\w", shell, re.MULTILINE)


@pytest.mark.parametrize(
    "name", [module_name(path) for path in SOURCES if ">>> " in path.read_text("utf-8")]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    """A module's examples go on from each other, and from the accessor's own."""
    monkeypatch.chdir(tmp_path)
    finder, runner, names = (
        doctest.DocTestFinder(),
        doctest.DocTestRunner(optionflags=doctest.ELLIPSIS),
        {},
    )
    examples = finder.find(DatasetAccessor)[:1] + finder.find(import_module(name))
    for example in examples:
        example.globs = names
        runner.run(example, clear_globs=False)
        plt.close("all")
    assert runner.failures == 0
