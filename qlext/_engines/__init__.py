"""The built-in engines, by family. `pricer` has the shape that they share."""
