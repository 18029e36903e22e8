"""Paths and addresses, compressed files, their digests, and the sizes that are refused."""
