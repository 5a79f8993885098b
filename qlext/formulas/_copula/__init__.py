"""Spreads on two smiles: each leg's distribution from its vols, joined by a Gaussian copula. Callers silence numpy."""
