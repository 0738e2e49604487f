"""The data of a fit: its split, and its frames as bonds with labels."""
