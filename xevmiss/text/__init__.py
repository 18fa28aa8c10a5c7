"""Records from delimited text and spreadsheets."""

from xevmiss.text.errors import TableError
from xevmiss.text.reader import read_table

__all__ = ["TableError", "read_table"]
