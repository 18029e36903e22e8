"""Model output statistics: corrections learned from past forecasts."""
