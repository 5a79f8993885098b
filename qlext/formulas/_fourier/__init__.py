"""Spread options from a joint characteristic function. Callers silence numpy: overflow is expected in the scans."""
