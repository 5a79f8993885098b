"""Routes to the price of a spread."""
