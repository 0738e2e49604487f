"""Getting labels from a teacher, and judging them."""
