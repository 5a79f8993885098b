"""Engines for options on one asset."""
