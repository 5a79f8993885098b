"""Joins Python engines to QuantLib instruments: attachment, reading a payoff, and observation."""
