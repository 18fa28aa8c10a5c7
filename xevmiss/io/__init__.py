"""From files to a record, and from a fit back to a file."""
