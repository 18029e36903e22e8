"""Scores, their tables, and the report."""
