"""Stores, and readers of users' files."""
