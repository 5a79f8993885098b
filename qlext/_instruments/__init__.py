"""Instruments that QuantLib-Python lacks."""
