"""Readers of the output of DFT codes."""
