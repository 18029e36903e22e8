"""Train, calibrate, update and verify a user's own ensemble, as xarray and pandas objects."""
