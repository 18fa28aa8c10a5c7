"""Compiled loops over plain arrays. They are serial, and release the GIL."""
