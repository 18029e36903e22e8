"""The learned route of a simulated study, as the step that learns it and those that use it share it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from forerun.analysis.kalman import kalman_increment
from forerun.arrays import Array
from forerun.covariance.zonal import ZonalCovariance
from forerun.geometry import Torus
from forerun.models.base import Model
from forerun.mos.zonal import ZonalRegression
from forerun.observing.networks import observed_elements
from forerun.observing.observations import ObservationSet
from forerun.preemptive.blended import Wind
from forerun.preemptive.learned import Evidence, LearnedUpdate, solve_update
from forerun.real.trained import pack_update, unpack_update
from forerun.units import HOUR


@dataclass(frozen=True, eq=False)
class LearnedRoute:
    """MOS, the learned update of the ensemble mean, and MOS again. Each stage may be absent.

    Attributes:
        hours: The observations' lead, and the later ones.
        errors: ``(case, size)`` past errors of the corrected mean at the observations' lead.
        second: Corrects the updated mean from the mean at every lead, its increments, and an analysis
            increment with the covariance of those errors. So it learns how errors drift and change in shape.
    """

    model: Model
    hours: Array
    first: ZonalRegression | None = None
    update: LearnedUpdate | None = None
    errors: Array | None = None
    second: ZonalRegression | None = None

    def forecast(self, members: Array, observations: ObservationSet) -> Array:
        """Return the mean at the later leads, from ``(lead, member, size)`` forecasts."""
        if self.first:
            members = members + self.first.correction(members.mean(axis=1))[:, None]
        if self.update is None or not len(observations):
            return np.asarray(members[1:].mean(axis=1))
        updated = self.updated(members, observations)
        if self.second:
            updated += self.second.correction(self.predictors(members, observations, updated))
        return updated

    def updated(self, members: Array, observations: ObservationSet) -> Array:
        """Return the updated mean of members that MOS has corrected."""
        space, network = self.model.space, observations.network
        assert self.update
        assert space.points is not None
        assert space.geometry is not None
        sites = observed_elements(network)
        evidence = Evidence.of(
            members[0][:, sites],
            observations.values,
            np.full(len(sites), self.hours[0]),
            space.points[sites],
            sites,
            network.errors.variance,
        )
        wind = self.wind(members) if self.has_wind else None
        solved = solve_update(self.update, evidence, space.geometry, wind)
        return solved.mean(members[1:], self.hours[1:], space.points)

    def predictors(self, members: Array, observations: ObservationSet, updated: Array) -> Array:
        """Return those of the second MOS."""
        mean = members.mean(axis=1, dtype=np.float64)
        analysis = kalman_increment(self._covariance, observations.network, observations.innovation(mean[0]))
        return np.vstack([mean, updated - mean[1:], analysis])

    @cached_property
    def _covariance(self) -> ZonalCovariance:
        assert self.errors is not None
        return ZonalCovariance.of(self.model.space.shape[-1], self.errors)

    @property
    def has_wind(self) -> bool:
        """Whether a taper can follow the model's wind, which takes a torus with one level."""
        space = self.model.space
        flat = isinstance(space.geometry, Torus) and len(space.shape) == 2
        return flat and "wind" in self.model.derived_fields()

    def wind(self, members: Array) -> Wind:
        """Return the wind of the members' mean, linear between grid points and between leads."""
        from scipy.ndimage import map_coordinates

        (y, x), count = self.model.space.axes.values(), len(self.hours)
        field = self.model.field("wind").apply(members.mean(axis=1))
        components = HOUR * field.reshape(count, 2, len(y), len(x))

        def wind(points: Array, leads: Array) -> Array:
            at = [
                np.interp(leads, self.hours, np.arange(count)),
                (points[:, 1] - y[0]) / (y[1] - y[0]),
                (points[:, 0] - x[0]) / (x[1] - x[0]),
            ]
            return np.column_stack(
                [map_coordinates(components[:, i], at, order=1, mode="grid-wrap") for i in (0, 1)]
            )

        return wind

    def pack(self) -> xr.Dataset:
        """Return what was learned as a dataset."""
        parts = [pack_zonal(self.first)] if self.first else []
        if self.update:
            parts.append(pack_update(xr.DataArray(name=self.model.space.variable), self.update))
        if self.second:
            parts.append(pack_zonal(self.second, "second_").assign(errors=(("case", "element"), self.errors)))
        return xr.merge(parts)

    @classmethod
    def unpack(cls, model: Model, hours: Array, group: xr.Dataset) -> "LearnedRoute":
        """Return the route in a dataset."""
        update = unpack_update(group, xr.DataArray(name=model.space.variable))
        errors = group["errors"].to_numpy() if "errors" in group else None
        return cls(model, hours, unpack_zonal(group), update, errors, unpack_zonal(group, "second_"))


def pack_zonal(regression: ZonalRegression, prefix: str = "") -> xr.Dataset:
    """Return zonal MOS as a dataset."""
    lead, predictor = f"{prefix}lead", f"{prefix}predictor"
    return xr.Dataset(
        {
            f"{prefix}intercept": ((lead, "row"), regression.intercept),
            f"{prefix}coefficients": (("wavenumber", predictor, lead, "part"), regression.coefficients),
        }
    )


def unpack_zonal(group: xr.Dataset, prefix: str = "") -> ZonalRegression | None:
    """Return the zonal MOS in a dataset, if it has one."""
    if f"{prefix}intercept" not in group:
        return None
    return ZonalRegression(*(group[prefix + name].to_numpy() for name in ("intercept", "coefficients")))
