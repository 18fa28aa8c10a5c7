"""A file whose first lines can be looked at before it is made a table."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice

from xevmiss.io.text.decoding import decode_lines
from xevmiss.io.text.delimited import first_lines, read_delimited
from xevmiss.io.text.excel import ZIP_SIGNATURE, read_workbook
from xevmiss.io.text.made_missing import declare_codes, rows_where
from xevmiss.io.text.table import Row, Table
from xevmiss.io.text.table_building import build_table, in_batches
from xevmiss.io.text.table_layout import Hints, Layout
from xevmiss.io.text.table_options import Code


class Source:
    def __init__(self, content: bytes, hints: Hints, where: Mapping[str, Sequence[Code]]) -> None:
        self.hints, self._content, self._where = hints, content, where
        self._sheet: Table | None = None
        if content.startswith(ZIP_SIGNATURE):
            self._sheet, self._head = read_workbook(content, hints)
        else:
            self._head = first_lines(decode_lines(content))
        self.head = "".join(line[:2000].rstrip("\n") + "\n" for line in self._head)
        self.head = self.head.replace("\N{NO-BREAK SPACE}", " ")

    def lines(self) -> Iterator[str]:
        return iter(()) if self._sheet else decode_lines(self._content)

    def stated(self, pattern: str) -> str | None:
        """The pattern's group, where it first occurs in the first lines."""
        match = re.search(pattern, self.head, re.IGNORECASE | re.MULTILINE)
        return match[1].strip() if match else None

    def table(self, start: str = "", rewrite: Callable[[str], str] | None = None) -> Table:
        """Read by the general rules, from the first line that matches `start`."""
        if self._sheet:
            return self._finished(self._sheet)
        found = (i for i, line in enumerate(self._head) if re.search(start, line, re.IGNORECASE))
        skipped = next(found, 0)
        content = self._content
        if skipped or rewrite:
            lines = islice(self.lines(), skipped, None)
            content = ("\n" * skipped + "".join(map(rewrite or str, lines))).encode()
        return self._finished(read_delimited(content, self.hints))

    def table_of(self, headers: list[str], rows: Iterable[Row], date_position: int = 0) -> Table:
        """From rows that a format's own reader has split."""
        layout = Layout(headers, [None] * len(headers), 1, date_position)
        return self._finished(build_table(layout, in_batches(rows, layout), ""))

    def _finished(self, table: Table) -> Table:
        declare_codes(table, [line[:2000] for line in self._head[: table.lines[0] - 1]])
        table.kept = rows_where(table, self._where) if self._where else None
        return table
