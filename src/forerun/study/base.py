"""The pattern of a study's name."""

from forerun.engine.settings import NAME

__all__ = ["NAME"]
