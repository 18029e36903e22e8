"""A network's stations: each one's ``health`` and its ``worth``, joined in one ``table``."""
