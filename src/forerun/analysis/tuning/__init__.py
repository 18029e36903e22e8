"""The choice of a cycle's settings by trial: their ranges, and the search."""
