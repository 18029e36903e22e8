"""Forecast sensitivity (Pu et al. 1997), and the impact of observations."""
