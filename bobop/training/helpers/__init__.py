"""The helpers of a fit that are no guards: the energy correction, and callbacks of the user."""
