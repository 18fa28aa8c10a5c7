"""Read records from delimited text, agencies' text formats and spreadsheets.

A file goes through these steps, which `reader.read_table` puts together:

1. `source` opens it, and `agencies` recognises the formats that have rules of their own.
2. `split` and `header` find the separator and the header, and make a `table.Table` of texts.
3. `time_columns` and `dates` give each row its time.
4. `value_columns` and `numbers` choose the variables and parse their values.
5. `reshape` rearranges tables that have months, days or stations across or down the page.
"""

from xevmiss.io.text.cells import TableError
from xevmiss.io.text.reader import read_table

__all__ = ["TableError", "read_table"]
