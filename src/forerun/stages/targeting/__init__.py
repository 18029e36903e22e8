"""Targeted observations."""
