"""From a labelled record to its block table: calendars, steps, seasons and blocks."""
