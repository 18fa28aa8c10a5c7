"""Show a fit to people: as a summary, as tables, as plots and as an HTML page."""
