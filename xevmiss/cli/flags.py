"""The flags of the commands, and the Python keywords that they stand for.

Most flags are made from the library's declared options (see `core/options.py`), so a new option is
a flag with no more work. No flag has a default of its own: one that is not given is not passed on.
"""

import os
import re
import shlex
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from itertools import pairwise
from typing import Any, ClassVar, TypeVar

import click
import xarray as xr

from xevmiss.cli.terminal import flag_of
from xevmiss.core.guesses import guess_option, guess_value
from xevmiss.core.messages import warn
from xevmiss.core.options import (
    DeclaredOption,
    Option,
    declared_options,
    group_options,
    has_plain_default,
    parse_named_number,
)
from xevmiss.core.provenance import COMMAND, describe_command
from xevmiss.inference.points import Labels, PointNeeded, resolve_coordinate

NUMBER = re.compile(r"-?\.?\d[\d.,e+-]*")
NEAR_FLAG = 0.75  # How alike a misspelt flag must be. The dashes alone make any two somewhat alike.


class OptionType(click.ParamType):
    """The type of a flag whose text is parsed as its option declares."""

    name = "text"

    def __init__(self, option: Option) -> None:
        self._option = option

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        try:
            return self._option.parse(value.strip()) if isinstance(value, str) else value
        except ValueError:
            kinds: dict[object, str] = {int: "a whole number", float: "a plain number"}
            form = kinds.get(self._option.parse, f"of the form {self._option.metavar}")
            example = ", as in year=2020" * (self._option.parse is parse_named_number)
            self.fail(f"{value!r} is not {form}{example}.", param, ctx)


def given_keywords(values: Mapping[str, Any], options: type) -> dict[str, Any]:
    """The options of this class that the user gave, as Python takes them."""
    keywords = {}
    for field in declared_options(options):
        if field.has_flag and (found := values[field.name]):
            keywords[field.name] = _keyword(field, found)
    return keywords


def _keyword(field: DeclaredOption, found: Any) -> object:
    if field.type is bool:
        return True
    if field.option.gather:
        return field.option.gather(field.name, list(found))
    value = last_value(flag_of(field.name), found)
    words = _choices_by_word(field)
    return words.get(value) if words else value


def last_value(flag: str, values: Sequence[Any]) -> Any:
    """A flag's last value. A repeat only warns, since scripts override a flag that way."""
    if any(value != values[-1] for value in values):
        warn([f"{flag} is given more than once, and only its last value is used."])
    return values[-1]


def _choices_by_word(field: DeclaredOption) -> dict[str, Any]:
    """The shell's spelling of each choice."""
    return {str(c).lower(): c for c in field.choices if c is None or isinstance(c, str)}


def _make_flag(field: DeclaredOption) -> click.Option:
    option = field.option
    names = [*filter(None, [option.alias]), flag_of(field.name), field.name]
    text = option.flag_help or option.help
    if field.type is bool:
        return click.Option(names, help=text, is_flag=True)
    if has_plain_default(field):
        values = field.default if isinstance(field.default, tuple) else [field.default]
        text += f" Default: {','.join(v if isinstance(v, str) else f'{v:g}' for v in values)}."
    words = list(_choices_by_word(field))
    kind = click.Choice(words, case_sensitive=False) if words else OptionType(option)
    metavar = option.metavar or ("WORD" if len(words) > 2 and option.meanings else None)
    return click.Option(names, metavar=metavar, help=text, type=kind, multiple=True)


class GroupedCommand(click.Command):
    """A command with a flag for each option of its `groups`, which its help lists by subject."""

    groups: ClassVar[Mapping[str, type]] = {}
    common: ClassVar[Sequence[str]] = ()  # These are listed first, and not in their groups.

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._sections = group_options(self.groups, self.common)
        self._fields = {f.name: f for each in self._sections.values() for f in each if f.has_flag}
        self._flags = {name: _make_flag(field) for name, field in self._fields.items()}
        self._own = list(self.params)
        self.params += self._flags.values()

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the numbers after a list's flag, so `--return-periods 10 100` means `10,100`."""
        ctx.meta[COMMAND] = describe_command([str(self.name), *args])
        args = self.expand_words(args)
        flags = self._flags.values()
        lists = [name for flag in flags if "," in (flag.metavar or "") for name in flag.opts]
        joined: list[str] = []
        for word in args:
            follows_list = len(joined) > 1 and joined[-2] in lists
            if follows_list and NUMBER.fullmatch(word) and not os.path.exists(word):
                joined[-1] = f"{joined[-1].rstrip(',')},{word}"
            else:
                joined.append(word)
        try:
            return super().parse_args(ctx, joined)
        except click.NoSuchOption as error:
            advice = self._advise_on_flag(error.option_name)
            raise click.UsageError(f"No such option: {error.option_name}. {advice}", ctx) from None
        except click.BadParameter as error:
            if advice := self._advise_on_value(error.param, args):
                raise click.UsageError(f"{error.format_message()} {advice}", ctx) from None
            raise
        except click.UsageError as error:
            if "unexpected extra argument" not in error.message:
                raise
            raise click.UsageError(
                f"{error.message}. Give each value after its flag.", ctx
            ) from None

    def expand_words(self, args: list[str]) -> list[str]:
        """For a command that accepts a shorthand of its own."""
        return args

    def _advise_on_flag(self, typed: str) -> str:
        """What was probably meant by a flag that does not exist."""
        names = [str(param.name) for param in self.params]
        flags = [flag for param in self.params for flag in param.opts if flag.startswith("--")]
        near = [f"Did you mean {flag}?" for flag in get_close_matches(typed, flags, 1, NEAR_FLAG)]
        return guess_option(typed.lstrip("-").replace("-", "_"), names) or "".join(near)

    def _advise_on_value(self, flag: click.Parameter | None, args: Sequence[str]) -> str:
        """What was probably meant by the value that a flag refused."""
        words = [part for word in args for part in word.split("=", 1)]
        typed = [after for word, after in pairwise(words) if flag and word in flag.opts]
        choices = {name: field.choices for name, field in self._fields.items()}
        return guess_value(str(flag.name), typed[-1], choices) if flag and typed else ""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        own = [p for p in (*self._own, self.get_help_option(ctx)) if isinstance(p, click.Option)]
        with formatter.section("Options"):
            formatter.write_dl([row for p in own if (row := p.get_help_record(ctx))])
        for title, fields in self._sections.items():
            with formatter.section(title):
                formatter.write_dl([row for f in fields for row in self._help_rows(f, ctx)])

    def _help_rows(self, field: DeclaredOption, ctx: click.Context) -> Iterator[tuple[str, str]]:
        if field.has_flag and (row := self._flags[field.name].get_help_record(ctx)):
            yield row
            for choice, meaning in (field.option.meanings or {}).items():
                yield f"    {str(choice).lower()}", meaning


# The flags that choose stations or points of a saved fit


Command = TypeVar("Command", bound=Callable[..., Any])
POINT_FLAGS = (
    click.option("--lat", multiple=True, type=float, help="The latitude of a point."),
    click.option("--lon", multiple=True, type=float, help="The longitude of a point."),
    click.option(
        "--point",
        "labels",
        multiple=True,
        metavar="NAME=VALUE",
        help="Another coordinate, such as station=162. Repeat a name, or --lat and --lon, for "
        "several points.",
    ),
)


def point_flags(command: Command) -> Command:
    """Give a command the arguments `lat`, `lon` and `labels`."""
    for flag in reversed(POINT_FLAGS):
        command = flag(command)
    return command


def given_point(
    fit: xr.Dataset, lat: Sequence[float], lon: Sequence[float], labels: Sequence[str]
) -> dict[str, Labels]:
    """The keywords that choose the points. Text becomes a number where its coordinate is one."""
    dims = list(fit["status"].dims)
    point: dict[str, list[Hashable]] = {}
    for label in labels:
        if "=" not in label:
            raise click.UsageError(f"--point takes NAME=VALUE, as in station=162, not {label!r}.")
    positions = [*(("lat", value) for value in lat), *(("lon", value) for value in lon)]
    for keyword, value in [*positions, *(label.split("=", 1) for label in labels)]:
        name = str(resolve_coordinate(fit, str(keyword), dims))
        is_number = fit[name].dtype.kind in "iuf"
        point.setdefault(name, []).append(as_number(str(value)) if is_number else value)
    return {name: values[0] if len(values) == 1 else values for name, values in point.items()}


def as_number(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text  # The error about it then lists the choices.


@contextmanager
def suggest_point_flags() -> Iterator[None]:
    """If several cells are left where one is needed, give the flags that would choose one."""
    try:
        yield
    except PointNeeded as error:
        example = " ".join(f"--point {shlex.quote(f'{n}={v}')}" for n, v in error.example.items())
        raise click.UsageError(f"{error.cause} Choose one, as in {example}.") from error
