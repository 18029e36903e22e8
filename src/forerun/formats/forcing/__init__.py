"""The files that drive a user's model: boundary values, emissions and the like, on an axis of dates."""
