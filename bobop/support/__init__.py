"""Small helpers that know nothing of potentials."""
