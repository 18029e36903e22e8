"""One folder a stage: its settings, its steps, its part of the report, joined by its ``stage.py``."""
