"""Trying to break a model: structures that lie below its data, and how to find them."""
