"""The reader's error, and the pieces of its one-line messages."""

from collections.abc import Iterable


class TableError(ValueError):
    """A file cannot be read as a table. The message names the file, the cause and the remedy."""


def option(keyword: str, example: str | None = None) -> str:
    """An option as Python and the command line each spell it."""
    flag = "--" + keyword.replace("_", "-")
    if example is None:
        return f"{keyword}= ({flag})"
    return f"{keyword}={example!r} ({flag} {example!r})"


def quoted(text: str) -> str:
    """Text from the file, made short and safe to print on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str], most: int = 40) -> str:
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
