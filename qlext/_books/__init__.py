"""Many instruments at once: values, risk and scenarios."""
