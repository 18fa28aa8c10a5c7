"""Declare an option once: its keyword, check, help, flag and saved attribute all follow.

An option is a field of a frozen dataclass, annotated with its type and an `Option`.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cache, partial, wraps
from typing import (
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    Self,
    TypeVar,
    get_args,
    get_origin,
)

from xevmiss.core.guesses import guess_value
from xevmiss.core.messages import require_choice, require_known_options

Keywords = ParamSpec("Keywords")
Item = TypeVar("Item")
Owner = TypeVar("Owner")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])
SomeOptions = TypeVar("SomeOptions", bound="Options")

COMMON = "Common options"  # The title of a long help's first group
HELP_WIDTH = 88


@dataclass(frozen=True)
class Option:
    """How an option is explained, read from the shell, checked and saved."""

    help: str
    # The form of the flag's text, such as NAME=FILE. A flag that takes text needs this or choices.
    metavar: str | None = None
    parse: Callable[[str], object] = str  # From the flag's text to the keyword's value
    # Takes the option's name and value. It raises an error, or gives the value in its usual form.
    check: Callable[[str, Any], object] | None = None
    # Gives the attribute that a result saves. If this is None, the option is not saved.
    store: Callable[[Any], object] | None = lambda value: value
    gather: Callable[[str, list[Any]], object] | None = None  # Joins the values of a repeated flag
    flag_help: str | None = None  # The help in the shell, if that needs other words
    alias: str | None = None  # A second name for the flag
    meanings: Mapping[Any, str] | None = None  # What each choice means


class DeclaredOption(NamedTuple):
    """One field of a class of options."""

    name: str
    type: Any
    default: object
    option: Option

    @property
    def choices(self) -> list[Any]:
        """The values of a Literal type, if the option takes nothing else but None."""
        kinds = [self.type] if get_origin(self.type) is Literal else get_args(self.type)
        kinds = [kind for kind in kinds if kind is not type(None)]
        is_choice = kinds and all(get_origin(kind) is Literal for kind in kinds)
        return [choice for kind in kinds for choice in get_args(kind)] if is_choice else []

    @property
    def has_flag(self) -> bool:
        return bool(self.option.metavar or self.choices or self.type is bool)


@dataclass(frozen=True, eq=False)
class Options:
    """A set of options. They are checked when it is made, so a mistake shows before long work."""

    _given: ClassVar[dict[str, object]]  # Each instance has its own, but it is not a field.
    # A long help lists the common options first, and then each group's others under its title.
    common: ClassVar[tuple[str, ...]] = ()
    groups: ClassVar[Mapping[str, type]] = {}

    def __new__(cls, *values: object, **keywords: object) -> Self:
        options = super().__new__(cls)
        object.__setattr__(options, "_given", keywords)  # The class is frozen.
        return options

    def __post_init__(self) -> None:
        for field in declared_options(type(self)):
            value = getattr(self, field.name)
            if value is field.default:
                continue
            try:
                if field.choices:
                    plain = [c for c in field.choices if c is None or isinstance(c, str)]
                    require_choice(field.name, value, plain)
                if field.option.check:
                    object.__setattr__(self, field.name, field.option.check(field.name, value))
            except ValueError as error:
                choices = {other.name: other.choices for other in declared_options(self)}
                if advice := guess_value(field.name, value, choices):
                    raise ValueError(f"{error} {advice}") from None
                raise

    def as_given(self, name: str) -> str:
        """An option for an error to quote, with its value as the caller wrote it."""
        return f"{name}={self._given.get(name, getattr(self, name))!r}"

    def given(self, among: "type[Options] | None" = None) -> dict[str, Any]:
        """The keywords that the caller wrote, as written."""
        names = option_names(among or type(self))
        return {name: value for name, value in self._given.items() if name in names}

    def attributes(self, among: "type[Options] | None" = None) -> dict[str, Any]:
        """What a result saves of these options."""
        return {
            field.name: field.option.store(getattr(self, field.name))
            for field in declared_options(among or type(self))
            if field.option.store
        }


def declared_options(options: Any) -> tuple[DeclaredOption, ...]:
    """A class's options, with any positional ones first."""
    return _options_of_class(options if isinstance(options, type) else type(options))


@cache
def _options_of_class(options: Any) -> tuple[DeclaredOption, ...]:
    ordered = sorted(fields(options), key=lambda field: bool(field.kw_only))
    return tuple(
        DeclaredOption(f.name, get_args(f.type)[0], f.default, get_args(f.type)[1]) for f in ordered
    )


def option_names(options: Any) -> list[str]:
    return [field.name for field in declared_options(options)]


def group_options(
    groups: Mapping[str, type], common: Sequence[str]
) -> dict[str, list[DeclaredOption]]:
    """The options under the titles of a help, in Python or at the shell. Each is listed once."""
    declared = {field.name: field for c in groups.values() for field in declared_options(c)}
    grouped = {COMMON: [declared.pop(name) for name in common if name in declared]}
    for title, options in groups.items():
        grouped[title] = [declared.pop(n) for n in option_names(options) if n in declared]
    return {title: members for title, members in grouped.items() if members}


def takes_options(
    options: Callable[Keywords, SomeOptions],
) -> Callable[
    [Callable[[Owner, SomeOptions], Result]], Callable[Concatenate[Owner, Keywords], Result]
]:
    """Give a method the signature of a class of options, for editors and for `help()`.

    The method receives an instance. Its docstring gets their help in place of ``{options}``.
    """

    def decorate(
        method: Callable[[Owner, SomeOptions], Result],
    ) -> Callable[Concatenate[Owner, Keywords], Result]:
        n_positional = sum(not field.kw_only for field in fields(options))  # type: ignore[arg-type]

        @wraps(method)
        def call(owner: Owner, /, *values: Keywords.args, **keywords: Keywords.kwargs) -> Result:
            require_known_options(keywords, option_names(options), f"{method.__name__}()")
            if len(values) > n_positional:
                raise TypeError(
                    f"{method.__name__}() takes {n_positional} of its options by position, not "
                    f"{len(values)}. Give the others by name."
                )
            for field in declared_options(options)[len(values) :]:
                if field.default is MISSING and field.name not in keywords:
                    raise TypeError(f"{method.__name__}() needs {field.name}=. {field.option.help}")
            return method(owner, options(*values, **keywords))

        own = inspect.signature(method)
        sections = _help_sections(options)
        types = {field.name: field.type for section in sections.values() for field in section}
        parameters = inspect.signature(options.__init__).parameters
        typed = [parameters[name].replace(annotation=kind) for name, kind in types.items()]
        typed = [next(iter(own.parameters.values())), *sorted(typed, key=lambda p: p.kind)]
        call.__signature__ = own.replace(parameters=typed)  # type: ignore[attr-defined]
        call.__annotations__ = types | {"return": own.return_annotation}
        texts = [f"{t}\n{'-' * len(t)}\n{_help_text(each)}" for t, each in sections.items()]
        call.__doc__ = (inspect.getdoc(method) or "").replace("{options}", "\n\n".join(texts))
        return call

    return decorate


def checks_keywords(function: Callable[Keywords, Result]) -> Callable[Keywords, Result]:
    """Make a function with a plain signature advise on an unknown keyword, as the others do."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def call(*values: Keywords.args, **keywords: Keywords.kwargs) -> Result:
        require_known_options(keywords, names, f"{function.__name__}()")
        return function(*values, **keywords)

    return call


def shows_options(options: type, *, without: Sequence[str] = ()) -> Callable[[Function], Function]:
    """List a class of options in a function's signature. They arrive among its `**keywords`.

    This is for a call that takes other keywords too, such as a point, which `takes_options` would
    refuse. Its docstring gets their help in place of any ``{options}``.
    """

    def decorate(function: Function) -> Function:
        shown = [field for field in declared_options(options) if field.name not in without]
        show_keywords(function, [(field.name, field.type, field.default) for field in shown])
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", _help_text(shown))
        return function

    return decorate


def show_keywords(function: Any, keywords: Iterable[tuple[str, Any, object]]) -> None:
    """Add keywords to what `help()` shows. Each is given as its name, type and default."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
        for name, kind, default in keywords
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added, rest])


def _help_sections(options: Any) -> dict[str, list[DeclaredOption]]:
    return group_options({**options.groups, "Parameters": options}, options.common)


def _help_text(declared: Iterable[DeclaredOption]) -> str:
    return "\n".join(line for field in declared for line in _help_lines(field)).rstrip()


def _help_lines(field: DeclaredOption) -> Iterator[str]:
    wrap = partial(textwrap.fill, width=HELP_WIDTH, initial_indent="    ")
    default = f" Default: {field.default!r}." if has_plain_default(field) else ""
    yield field.name
    yield wrap(field.option.help + default, subsequent_indent="    ")
    if meanings := field.option.meanings:
        yield ""
        for choice, meaning in meanings.items():
            yield wrap(f"- {choice!r}: {meaning}.", subsequent_indent="      ")
        yield ""


def has_plain_default(field: DeclaredOption) -> bool:
    return field.default is not MISSING and isinstance(field.default, str | int | float | tuple)


# Ways to parse a flag's text, and to gather the values of a flag that is repeated


def parse_numbers(text: str) -> list[float]:
    return [float(part) for part in re.split(r"\s*,\s*|\s+", text)]


def parse_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def parse_named_number(text: str) -> tuple[str, float]:
    name, value = text.split("=")
    return name.strip(), float(value)


def gather_lists(name: str, lists: list[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]


def gather_by_name(option: str, pairs: list[tuple[str, Item]]) -> dict[str, Item]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{option}= gives one name twice. Give each once.")
    return dict(pairs)
