"""The key ``tune``: its ranges, the job that tries them on the training days, and its part of the report."""
