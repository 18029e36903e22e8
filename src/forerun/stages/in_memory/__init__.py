"""A cycle from plain Python, without files: ``run_cycle``, which takes the words of a study."""
