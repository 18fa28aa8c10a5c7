"""Records from delimited text and spreadsheets."""

from xevmiss.io.text.cells import TableError
from xevmiss.io.text.reader import read_table

__all__ = ["TableError", "read_table"]
