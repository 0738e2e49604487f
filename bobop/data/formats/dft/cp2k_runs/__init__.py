"""A CP2K run: its output, its input, and the files of positions, forces, cells and stresses."""
