"""Where to observe, on a user's own gridded ensemble."""
