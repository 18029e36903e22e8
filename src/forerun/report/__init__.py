"""A study's self-contained HTML page."""
