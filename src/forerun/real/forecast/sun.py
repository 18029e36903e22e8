"""The sun's height at a forecast's places, and the shapes that it gives to a day."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Indices
from forerun.geometry import unit_vectors

_NOON_OF_2000 = np.datetime64("2000-01-01T12")
# The sun's upper edge is seen until its centre is 50 minutes of arc below the horizon.
_SINE_AT_SUNSET = -0.0145
# In Haurwitz's (1945) formula for a clear sky.
_EXTINCTION = 0.057


@dataclass(frozen=True, eq=False)
class Sun:
    """The sun over some *columns*, each of which is one start at one place.

    Attributes:
        starts: ``(column,)`` times in UTC.
        positions: ``(column, 2)`` latitudes and longitudes.
    """

    starts: np.ndarray
    positions: Array

    def take(self, columns: Indices) -> "Sun":
        """Return the sun over some of the columns."""
        return Sun(self.starts[columns], self.positions[columns])

    def height(self, hours: Array) -> Array:
        """Return μ, the sine of the sun's elevation, as ``(column, time)`` at hours after the starts."""
        starts, start_of_column = np.unique(self.starts, return_inverse=True)
        days = (starts[:, None] - _NOON_OF_2000) / np.timedelta64(1, "D") + hours / 24
        towards_sun = unit_vectors(_subsolar_points(days))
        upward = unit_vectors(self.positions)
        return np.asarray(sum(towards_sun[start_of_column, :, k] * upward[:, k, None] for k in range(3)))

    def clear_sky(self, hours: Array) -> Array:
        """Return the shape of the irradiance under a clear sky: μ exp(−0.057 / μ) by day (Haurwitz 1945)."""
        height = np.maximum(self.height(hours), np.finfo(float).tiny)
        return np.asarray(height * np.exp(-_EXTINCTION / height))

    def daylight(self, hours: Array) -> Array:
        """Return 1 from sunrise to sunset, and 0 at night."""
        return (self.height(hours) > _SINE_AT_SUNSET).astype(float)


def _subsolar_points(days: Array) -> Array:
    """Return the ``(..., 2)`` latitudes and longitudes under the sun, at days since the noon of 2000-01-01.

    These are the Astronomical Almanac's formulas of low precision (Michalsky 1988), good to about 0.01°.
    """
    anomaly = np.radians(357.528 + 0.9856003 * days)
    mean_longitude = 280.460 + 0.9856474 * days
    longitude = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    declination = np.arcsin(np.sin(obliquity) * np.sin(longitude))
    sidereal_angle = 280.4606 + 360.98564737 * days
    return np.stack([np.degrees(declination), np.degrees(right_ascension) - sidereal_angle], axis=-1)
