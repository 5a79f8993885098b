"""What a priced trade implies: its correlation, and its hedge."""
