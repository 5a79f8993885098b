"""Checks a price against QuantLib's own engines."""
