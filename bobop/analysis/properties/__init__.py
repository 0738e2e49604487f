"""Properties of crystals, defects and liquids."""
