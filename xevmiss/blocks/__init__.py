"""From a labelled record to its block table. Start reading at `table.py`."""
