"""The cycle of forecasts and analyses."""
