"""The public home of the text reader."""

from xevmiss.io.text import TableError, read_table

__all__ = ["TableError", "read_table"]
