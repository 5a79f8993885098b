"""Static hedges of digitals, in native instruments with native engines."""
