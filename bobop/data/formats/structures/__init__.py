"""Formats that hold a structure alone, and are no data sets."""
