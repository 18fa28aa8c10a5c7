"""Errors and warnings as single plain lines, in the command line's own words.

The library's messages name options as Python does, as in ``method='events'``. This is the one place
that respells them as they would be typed, as in ``--method events``.
"""

import ast
import re
import shlex
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib import import_module

import click

from xevmiss.core.interrupts import INTERRUPTED
from xevmiss.core.messages import hide_secrets

# A word that may be a keyword, with its value if one follows. It is not part of a path, a quoted
# name or a call.
KEYWORD = re.compile(
    r"""
    (?<![\w'/.(-])
    (?P<name>[a-z_]+)
    (?:=(?P<value>
        '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*"
        | -?\d+(?:\.\d+)?(?:e[-+]?\d+)? | True | None
        | \[[^][]*\] | \([^()]*\) | \{[^{}]*\}
    )?)?
    (?![\w/]|\.\w)
    """,
    re.VERBOSE,
)
# Numbers that an error quotes, or gives as an example
NUMBERS = re.compile(r"\b(not|such as|or) (\[[-\d., e]+\]|\([-\d.e]+,[-\d., e]*\)|-?\d+\.0(?!\d))")
# A keyword with no equals sign may be an ordinary word, unless it begins a sentence like this.
SUBJECT = re.compile(r"(?:^|(?<=\. ))([a-z]+)(?= (?:must|takes|lists|cannot|needs|is a)\b)")
# Python's calls in the library's advice, and what does the same at the shell
CALLS = {
    "call .evmiss.exclusions()": "see the sheet Excluded of the fit's workbook",
    ".evmiss.return_level()": "'xevmiss levels'",
    ".evmiss.screen()": "'xevmiss screen'",
    "with .evmiss.fit()": "with 'xevmiss fit'",
    "xevmiss.open_record(..., accumulation='step')": "accumulation='step'",
    "option of xevmiss.open_record": "option of 'xevmiss fit'",
    ", with .assign_coords or .set_coords": " in the input",
    "xevmiss.from_blocks": "Python's xevmiss.from_blocks",
    "a DataArray of labels": "a variable of labels",
}


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def with_flags(message: str) -> str:
    """Respell each Python keyword in a message as its flag, and its value as it would be typed."""
    flags = _flags_by_keyword()
    for call, words in CALLS.items():
        message = message.replace(call, words)
    message = SUBJECT.sub(lambda found: flags.get(found[1], found[1]), message)
    message = KEYWORD.sub(partial(_as_flag, flags), message)
    return NUMBERS.sub(_numbers_as_typed, message)


def _flags_by_keyword() -> dict[str, str]:
    """The flag of each option that has been declared, by the library or by the running command."""
    from xevmiss.core.options import Options, declared_options

    import_module("xevmiss.io.options")
    flags = {name: flag_of(name) for name in ("overwrite", "variable", "limits", "stipple")}
    classes = Options.__subclasses__()
    for options in classes:
        classes += options.__subclasses__()
        fields = [field for field in declared_options(options) if field.has_flag]
        flags |= {field.name: field.option.alias or flag_of(field.name) for field in fields}
    return flags | {"periods": flag_of("return_periods")}


def _numbers_as_typed(match: re.Match[str]) -> str:
    try:
        return f"{match[1]} {_as_typed(ast.literal_eval(match[2]))}"
    except (ValueError, SyntaxError):
        return match[0]


def _as_flag(flags: Mapping[str, str], match: re.Match[str]) -> str:
    name = match["name"]
    is_ordinary_word = match[0] == name and "_" not in name
    if is_ordinary_word or name not in flags:
        return match[0]
    flag = flags[name]
    if match["value"] in (None, "True"):
        return flag
    try:
        value = ast.literal_eval(match["value"])
    except (ValueError, SyntaxError):  # It only sketches a value, as {name: array} does.
        return f"{flag} {match['value']}"
    if isinstance(value, dict):
        words = [f"{key}={_as_typed(item)}" for key, item in value.items()]
    else:
        words = [_as_typed(value)]
    return " ".join(f"{flag} {shlex.quote(word)}" for word in words) or flag


def _as_typed(value: object) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_as_typed, value))
    if value is Ellipsis:
        return "..."
    if isinstance(value, float):  # A flag's 95 is parsed as 95.0.
        return str(value).removesuffix(".0")
    return "none" if value is None else str(value)


def _one_line(message: object) -> str:
    words = " ".join(part.strip() for part in str(message).splitlines())
    # Escape last, since respelling a value turns its escapes back into characters.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in with_flags(hide_secrets(words)))


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Report the errors that a user can cause in one line, with no traceback."""
    try:
        yield
    except (click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise
    except click.UsageError as error:
        # With no context, click prints no usage lines before the message.
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        raise click.UsageError(_one_line(error.format_message()).rstrip() + hint) from None
    except OSError as error:
        named = f"{error.filename}: {error.strerror}." if error.filename else error
        raise click.ClickException(_one_line(named)) from error
    except MemoryError as error:
        raise click.ClickException("Out of memory. Fit a part of the record at a time.") from error
    except (ValueError, TypeError, ImportError) as error:
        raise click.ClickException(_one_line(error)) from error


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Print each distinct warning once, in one line."""
    shown = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {_one_line(message)}", err=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module="xevmiss")
        warnings.showwarning = show
        yield


@contextmanager
def clean_interrupts() -> Iterator[None]:
    """Treat a batch system's SIGTERM as Ctrl-C, so that temporary files are removed."""
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        yield
    except KeyboardInterrupt:
        click.echo("Interrupted.", err=True)
        raise click.exceptions.Exit(INTERRUPTED) from None
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
