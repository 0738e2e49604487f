"""Other cells for the same structure."""
