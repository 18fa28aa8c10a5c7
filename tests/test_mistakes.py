"""An error speaks the user's language, repeats what was typed, and gives advice that works."""

import ast
import re
import shlex

import pytest
from click.testing import CliRunner
from samples import rain_series

import xevmiss
from xevmiss.cli import main
from xevmiss.core.guesses import OPTION_GUESSES, VALUE_GUESSES
from xevmiss.core.options import option_names
from xevmiss.options import DatasetFitOptions

RECORD = rain_series()
# A guess, and the keyword that its error must offer
GUESSES = [
    ({"covariates": "time"}, {"covariates": "year"}),
    ({"distribution": "gumbel"}, {"shape": 0}),
    ({"shape": "gumbel"}, {"shape": 0}),
    ({"method": "lmoments"}, {"estimator": "lmoments"}),
    ({"method": "MLE"}, {"estimator": "likelihood"}),
    ({"method": "POT"}, {"peaks_per_year": 4}),
    ({"interval": "bayesian"}, {"interval": "posterior"}),
    ({"interval": 0.9}, {"confidence": 0.9}),
    ({"extreme": "low"}, {"extreme": "min"}),
    ({"alpha": 0.1}, {"confidence": 0.9}),
    ({"freq": "YS"}, {"block": "YS"}),
    ({"trend": "linear"}, {"covariates": "year"}),
    ({"duration": 3}, {"statistic": "sum"}),
]


@pytest.fixture
def error_at_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RECORD.to_netcdf("rain.nc")

    def run(line):
        result = CliRunner().invoke(main, shlex.split(line), prog_name="xevmiss")
        assert isinstance(result.exception, SystemExit), result.exception
        return result.stderr

    return run


def as_flag(keywords):
    ((name, value),) = keywords.items()
    return f"--{name.replace('_', '-').replace('covariates', 'covariate')} {value}"


@pytest.mark.parametrize(("guess", "remedy"), GUESSES, ids=str)
def test_a_guess_leads_to_the_option_in_both_languages(error_at_shell, guess, remedy):
    ((name, value),) = remedy.items()
    with pytest.raises((TypeError, ValueError), match=re.escape(f"{name}={value!r}")) as error:
        RECORD.evmiss.fit(**guess)
    assert "--" not in str(error.value)
    message = error_at_shell(f"fit rain.nc {as_flag(guess)}")
    assert as_flag(remedy) in message
    assert f"{name}=" not in message


def test_a_fit_takes_every_value_that_is_advised():
    advice = " ".join([*OPTION_GUESSES, *VALUE_GUESSES])
    pairs = re.findall(r"(\w+)=('[^']*'|\[[^]]*\]|-?\d+(?:\.\d+)?)", advice)
    pairs = [(n, ast.literal_eval(v)) for n, v in pairs if n in option_names(DatasetFitOptions)]
    assert len(pairs) > 30
    for name, value in pairs:
        needs = {"window": {"statistic": "sum"}, "separation": {"largest": 2}}.get(name, {})
        DatasetFitOptions(**{name: value}, **needs)  # This raises an error if it is refused.


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--window 10min,1h,24h", "--window 10min,1h,24h needs"),
        ("--window 36h,48h --statistic sum", "--window 36h is no whole"),
        ("--window 24h,1D --statistic sum", "--window 24h,1D gives one length twice"),
        ("--step 720min --statistic sum", "--step 720min is shorter"),
        (
            "--confidence 95",
            "--confidence must be a fraction between 0 and 1, such as 0.95, not 95.",
        ),
        ("--return-periods 0.01 10", "such as 10,100, not 0.01,10."),
        ("--season 6,8", "such as 11,12,1,2,3 or 7."),
        ("--covariate soi", "--covariate takes NAME=FILE, or a variable of the input."),
        ("--return_periods 100", "Did you mean --return-periods?"),
    ],
)
def test_the_shell_repeats_what_was_typed(error_at_shell, flags, words):
    assert words in error_at_shell(f"fit rain.nc {flags}")


def test_python_repeats_what_was_typed():
    with pytest.raises(ValueError, match=re.escape("window=['60min', '24h'] needs")):
        RECORD.evmiss.fit(window=["60min", "24h"])


def test_an_option_of_another_call_is_sent_there():
    with pytest.raises(TypeError, match=r"option of xevmiss\.open_record"):
        RECORD.evmiss.fit(scale=0.1)
    with pytest.raises(TypeError, match=r"give it with \.evmiss\.fit"):
        RECORD.evmiss.return_level(100, season="JJA")
    with pytest.raises(TypeError, match=r"'na_values'\. Give missing_values="):
        xevmiss.open_record("rain.csv", na_values=-99)
    with pytest.raises(TypeError, match=r"return_period\(\) needs value="):
        RECORD.evmiss.return_period()


@pytest.mark.parametrize(
    ("typed", "meant"), [("rain.nc", "fit rain.nc"), ("return-level", "levels"), ("fitt", "fit")]
)
def test_a_guess_leads_to_the_command(error_at_shell, typed, meant):
    assert f"Did you mean 'xevmiss {meant}'?" in error_at_shell(typed)
