"""One calculation: its folder, its programs, and whether its results can be believed."""
