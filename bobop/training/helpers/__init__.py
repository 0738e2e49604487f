"""What a helper of a fit is, and those that are no guards: the correction and the callbacks."""
