"""Options on a weighted sum of lognormal prices: baskets, cracks and averages. Callers silence numpy."""
