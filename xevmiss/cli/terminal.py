"""Errors and warnings as single plain lines, in the command line's own words."""

import re
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import click

from xevmiss.core.interrupts import INTERRUPTED

# `name=value`, perhaps with its flag after it in brackets; or a bare name with an underscore.
KEYWORD = re.compile(
    r"(?<![\w'/.(-])(?P<name>[a-z_]+)"
    r"(?:=(?P<value>'[^']*'|-?\d+(?:\.\d+)?|[\[(][-\d., ]+[\])]|True)?"
    r"(?: \((?P<flag>--[^)]*)\))?)?"
    r"(?![\w/]|\.\w)"
)


def with_flags(message: str) -> str:
    """The message with each keyword of the Python calls spelled as its flag."""
    return KEYWORD.sub(_as_flag, message)


@cache
def _keywords() -> set[str]:
    from xevmiss.core.options import option_names
    from xevmiss.io.options import RecordOptions, TableOptions
    from xevmiss.options import DatasetFitOptions

    return {
        n for each in (DatasetFitOptions, TableOptions, RecordOptions) for n in option_names(each)
    }


def _as_flag(match: re.Match[str]) -> str:
    name = match["name"]
    if name not in _keywords() or (match[0] == name and "_" not in name):
        return match[0]  # An ordinary word
    flag = "--covariate" if name == "covariates" else "--" + name.replace("_", "-")
    return match["flag"] or " ".join(filter(None, [flag, match["value"]]))


def _line(message: object) -> str:
    words = " ".join(part.strip() for part in str(message).splitlines())
    return with_flags("".join(c if c.isprintable() else repr(c)[1:-1] for c in words))


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except (click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise
    except click.UsageError as error:
        # With no context, click prints no usage lines before the message.
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        raise click.UsageError(_line(error.format_message()) + hint) from None
    except OSError as error:
        named = f"{error.filename}: {error.strerror}." if error.filename else error
        raise click.ClickException(_line(named)) from error
    except MemoryError as error:
        raise click.ClickException("Out of memory. Fit a part of the record at a time.") from error
    except (ValueError, TypeError, ImportError) as error:
        raise click.ClickException(_line(error)) from error


@contextmanager
def one_line_warnings() -> Iterator[None]:
    shown = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {_line(message)}", err=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module="xevmiss")
        warnings.showwarning = show
        yield


@contextmanager
def stopping_cleanly() -> Iterator[None]:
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
