"""Models that advance a batch of states."""
