"""A fit for people: the summary, tables and plots."""
