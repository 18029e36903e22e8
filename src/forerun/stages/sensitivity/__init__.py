"""Forecast sensitivity, and the impact of observations."""
