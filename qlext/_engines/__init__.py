"""The engines, each of which joins a market reading to a formula."""
