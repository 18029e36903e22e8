"""The quasigeostrophic channel (Hamill and Snyder 2000)."""

from forerun.models.qg.channel import QGChannel

__all__ = ["QGChannel"]
