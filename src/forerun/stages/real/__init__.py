"""A study of an ensemble and observations that a user brings."""
