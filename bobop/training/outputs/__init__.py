"""What a fit shows and writes."""
