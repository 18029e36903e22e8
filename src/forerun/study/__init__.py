"""Validated settings, the jobs that they call for, and the objects that they describe."""
