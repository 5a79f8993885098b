"""Engines for weighted sums of prices: baskets, cracks and averages."""
