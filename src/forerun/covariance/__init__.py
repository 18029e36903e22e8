"""Background-error covariances, their localization and their scaling."""
