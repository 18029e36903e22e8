"""Updates of an issued forecast from fresh observations, without running the model."""
