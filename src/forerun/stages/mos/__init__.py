"""MOS and forecast 4D-Var."""
