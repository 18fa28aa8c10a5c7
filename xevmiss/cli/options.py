"""The flags of `xevmiss fit`, and how their text becomes the options of `fit()`."""

import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from xevmiss.stats.methods import METHODS

NUMBER_LISTS = ("--return-periods", "--missing-values", "--season", "--shape-prior")
NUMBER = re.compile(r"-?\.?\d[\d.,e+-]*")


class Parsed(click.ParamType):
    def __init__(self, parse: Callable[[str], Any], example: str) -> None:
        self.name, self._parse, self._example = "text", parse, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value.strip()) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not of the form {self._example}.", param, ctx)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in re.split(r"\s*,\s*|\s+", text)]


def _season(text: str) -> str | list[int]:
    return text if text.isalpha() else [int(part) for part in re.split(r"\s*,\s*|\s+", text)]


def _block(text: str) -> str | int:
    return int(text) if text.lstrip("-").isdecimal() else text


def _prior(text: str) -> str | tuple[float, ...]:
    return text if text.isalpha() else tuple(_numbers(text))


def _named_number(text: str) -> tuple[str, float]:
    name, value = text.split("=")
    return name.strip(), float(value)


def _covariate(text: str) -> tuple[str, str]:
    name, equals, source = text.partition("=")
    if not name or (equals and not source):
        raise ValueError(text)
    return name.strip(), source.strip()


def _flag(names: str, metavar: str | None, text: str, **settings: Any) -> click.Option:
    return click.Option(names.split(), metavar=metavar, help=text, default=None, **settings)


def _choice(names: str, choices: Iterable[str], text: str) -> click.Option:
    return _flag(names, None, text, type=click.Choice(list(choices), case_sensitive=False))


def _list(names: str, metavar: str, text: str, parse: Callable[[str], Any]) -> click.Option:
    return _flag(names, metavar, text, type=Parsed(parse, metavar), multiple=True)


# No flag has a default of its own: what is not given is not passed on.
# fmt: off
TABLE_FLAGS = [
    _flag("--wide", None, "Each column is a station.", is_flag=True),
    _flag("--station-column", "NAME", "The column of station ids in a long table."),
    _flag("--time-column", "NAME", "The column of dates, or several: year,month,day."),
    _flag("--date-format", "FORMAT", "A strptime format, such as %d/%m/%Y."),
]
BLOCK_FLAGS = [
    _flag("--dim", "NAME", "The time dimension. Default: the one that holds dates."),
    _flag("--block", "BLOCK", "YS (default), YS-OCT, 2YS, MS, a number of steps, or the name of a "
          "variable of labels.", type=Parsed(_block, "YS")),
    _flag("--season", "MONTHS", "One block a year, of these months: DJF or 11,12,1,2,3.",
          type=Parsed(_season, "DJF or 11,12,1")),
    _choice("--extreme", ("max", "min"), "Default: max."),
    _flag("--step", "STEP", "The step that is counted, such as D. Default: the commonest spacing."),
    _flag("--window", "N", "Take extremes of a running statistic over N steps.", type=int),
    _choice("--statistic", ("sum", "mean"), "The statistic of the window."),
    _list("--missing-values", "CODE,...", "Codes that mean missing, such as -9999.", _numbers),
    _choice("--edges", ("drop", "keep"), "For a part block at either end. Default: drop."),
]
MODEL_FLAGS = [
    _choice("--method", METHODS, "How gaps are allowed for. Default: adjust."),
    _flag("--max-missing", "FRACTION", "Leave out blocks with more missing.", type=float),
    _flag("--min-blocks", "N", "With fewer usable blocks, no fit. Default: 10.", type=int),
    _list("--return-periods", "YEARS,...", "Default: 10,25,50,100.", _numbers),
    _choice("--interval", ("profile", "delta", "bootstrap", "none"), "Default: profile."),
    _flag("--confidence", "FRACTION", "Default: 0.95.", type=float),
    _flag("--n-bootstrap", "N", "Refits for the bootstrap. Default: 1000.", type=int),
    _flag("--seed", "N", "For the bootstrap. Default: 0.", type=int),
    _flag("--shape-prior", "PRIOR", "geophysical, or MEAN,SD of a normal prior on xi.",
          type=Parsed(_prior, "geophysical or MEAN,SD")),
    _list("--covariate --covariates covariates", "NAME[=FILE]", "year, a variable of the input, "
          "or a name and the file that holds it. Repeat it for several.", _covariate),
    _choice("--trend", ("location", "location_scale", "proportional"), "Default: location."),
    _list("--at", "NAME=VALUE", "Report the fit at this value of a covariate. Default: the last "
          "block's.", _named_number),
]
# fmt: on


def given(values: dict[str, Any], flags: Iterable[click.Option]) -> dict[str, Any]:
    """The options among these flags that the user gave, as Python takes them."""
    names = [str(flag.name) for flag in flags]
    options = {name: values[name] for name in names if values[name] not in (None, ())}
    for name in {"missing_values", "return_periods"} & set(options):
        options[name] = [number for numbers in options[name] for number in numbers]
    for name in {"covariates", "at"} & set(options):
        pairs, options[name] = options[name], dict(options[name])
        if len(options[name]) < len(pairs):
            raise ValueError(f"{name}= gives one name twice. Give each once.")
    if options.get("interval") == "none":
        options["interval"] = None
    return options


def _with_lists_joined(args: list[str]) -> list[str]:
    """So that `--return-periods 10 100` means `--return-periods 10,100`."""
    joined: list[str] = []
    for word in args:
        follows_list = len(joined) > 1 and joined[-2] in NUMBER_LISTS
        if follows_list and NUMBER.fullmatch(word) and not os.path.exists(word):
            joined[-1] = f"{joined[-1].rstrip(',')},{word}"
        else:
            joined.append(word)
    return joined


class GroupedCommand(click.Command):
    """A command with all these flags, which its help lists by subject."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.params += [*TABLE_FLAGS, *BLOCK_FLAGS, *MODEL_FLAGS]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, _with_lists_joined(args))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = {"Text files": TABLE_FLAGS, "Blocks": BLOCK_FLAGS, "Model": MODEL_FLAGS}
        grouped = [flag for flags in groups.values() for flag in flags]
        others = [p for p in self.get_params(ctx) if isinstance(p, click.Option)]
        others = [option for option in others if option not in grouped]
        for title, params in {"Options": others, **groups}.items():
            with formatter.section(title):
                formatter.write_dl([row for p in params if (row := p.get_help_record(ctx))])
