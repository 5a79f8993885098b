"""Engines for digitals on interest rates."""
