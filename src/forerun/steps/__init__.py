"""One module a rule: read, call, write."""
