"""Ensemble forecasts from the cycle's analyses."""
