"""What a data set holds, and the mistakes that it seems to have."""
