"""From a labelled block table to a fit."""
