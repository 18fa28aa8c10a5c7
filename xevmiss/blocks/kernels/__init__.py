"""The compiled loops over a record's values."""
