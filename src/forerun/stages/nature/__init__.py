"""The truth, and what is drawn from it."""
