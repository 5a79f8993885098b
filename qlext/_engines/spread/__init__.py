"""Engines for options on the spread of two assets."""
