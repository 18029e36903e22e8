"""Scores, their intervals and paired differences."""
