"""The flags of the commands, and the Python keywords that they stand for.

Most flags are made from the library's declared options (see `core/options.py`), so a new option is
a flag with no more work. No flag has a default of its own: one that is not given is not passed on.
"""

import os
import re
import shlex
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, TypeVar

import click
import xarray as xr

from xevmiss.cli.terminal import flag_of
from xevmiss.core.messages import warn
from xevmiss.core.options import DeclaredOption, Option, declared_options, has_plain_default
from xevmiss.inference.points import Labels, PointNeeded, resolve_coordinate

NUMBER = re.compile(r"-?\.?\d[\d.,e+-]*")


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
            self.fail(f"{value!r} is not of the form {self._option.metavar}.", param, ctx)


def options_with_flags(options: type) -> list[DeclaredOption]:
    """The options of this class that can be written as flags."""
    return [
        f
        for f in declared_options(options)
        if f.option.metavar or _choices_by_word(f) or f.type is bool
    ]


def given_keywords(values: Mapping[str, Any], options: type) -> dict[str, Any]:
    """The options of this class that the user gave, as Python takes them."""
    keywords = {}
    for field in options_with_flags(options):
        if found := values[field.name]:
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
    return click.Option(names, metavar=option.metavar, help=text, type=kind, multiple=True)


class GroupedCommand(click.Command):
    """A command with a flag for each option of its `groups`, which its help lists by subject."""

    groups: ClassVar[Mapping[str, type]] = {}

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._flags = {
            title: list(map(_make_flag, options_with_flags(c))) for title, c in self.groups.items()
        }
        self._own = list(self.params)
        self.params += [flag for flags in self._flags.values() for flag in flags]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the numbers after a list's flag, so `--return-periods 10 100` means `10,100`."""
        flags = [flag for flags in self._flags.values() for flag in flags]
        lists = [name for flag in flags if "," in (flag.metavar or "") for name in flag.opts]
        joined: list[str] = []
        for word in args:
            follows_list = len(joined) > 1 and joined[-2] in lists
            if follows_list and NUMBER.fullmatch(word) and not os.path.exists(word):
                joined[-1] = f"{joined[-1].rstrip(',')},{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        own = [p for p in (*self._own, self.get_help_option(ctx)) if isinstance(p, click.Option)]
        for title, params in {"Options": own, **self._flags}.items():
            with formatter.section(title):
                formatter.write_dl([row for p in params if (row := p.get_help_record(ctx))])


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
        point.setdefault(name, []).append(_number(str(value)) if is_number else value)
    return {name: values[0] if len(values) == 1 else values for name, values in point.items()}


def _number(text: str) -> float | str:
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
