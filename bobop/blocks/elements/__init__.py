"""Blocks that see only which elements a bond joins."""
