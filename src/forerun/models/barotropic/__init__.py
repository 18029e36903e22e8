"""The barotropic model."""

from forerun.models.barotropic.flow import Barotropic

__all__ = ["Barotropic"]
