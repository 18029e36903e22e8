"""The update as a part of what ``train`` returns. This file alone knows that format.

    record:  terms, spread_exponent                            the update by the variable's own observations
             warp: {power, gap}                                its transform, if it has one
             unresolved_share                                  absent from a training of version 0.1
             at_sites                                          its regression at sites, if it has one
             guides: {names, everywhere, alone, beside}        version 0.1's cross-variable predictors
    arrays:  hours, radii, pooled, detailed, gaps, damping     the update's
             terrain                                           its past errors' part for the terrain, if any
             usual                                             with a transform: ``untransformed_error``
             sites_*                                           the regression's, as in ``stored_at_sites``
             scales                                            with ``guides``

``alone`` and ``beside`` are the updates by the predictors, for a start without and with observations of the
variable itself. Either may be absent. Their arrays have a prefix, as in ``alone_hours``.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.preemptive.blended.cross_variable import CrossVariableUpdate
from forerun.preemptive.blended.hyperparameters import Hyperparameters
from forerun.preemptive.blended.past_errors import PastErrors
from forerun.preemptive.blended.transform import PowerTransform
from forerun.preemptive.blended.update import BlendedUpdate
from forerun.real.stored import pack, unpack
from forerun.real.update.in_time import UNRESOLVED_SHARE
from forerun.real.update.stored_at_sites import (
    TrainedRegression,
    regression_arrays,
    regression_from,
    regression_record,
)

_AT_SITES = "sites_"


@dataclass(frozen=True, eq=False)
class TrainedUpdate:
    """All that was learned of a variable's update.

    Attributes:
        update: The update by its own observations.
        untransformed_error: The root mean squared error at each of the update's leads, in the forecast's
            units. Only an update with a transform needs it, since its past errors are in other units.
        transform: Gives the values that the update works on, unless those are the quantity's own.
        cross_variable: The updates by the observations of other variables, which version 0.1 learned.
        at_sites: The regression at sites.
        unresolved_share: As in ``one_a_lead``. A training of version 0.1 has None, and gives the results
            that it did: its forecast is a straight line between leads, every report enters by itself, and
            none is kept for its continuity.
    """

    update: BlendedUpdate
    untransformed_error: Array | None = None
    transform: PowerTransform | None = None
    cross_variable: CrossVariableUpdate | None = None
    at_sites: TrainedRegression | None = None
    unresolved_share: float | None = UNRESOLVED_SHARE

    def usual_error(self, hours: Array) -> Array:
        """Return the root mean square of past errors at any leads, in the forecast's units."""
        past = self.update.past
        if self.transform is None or self.untransformed_error is None:
            return np.sqrt(past.variance(hours))
        return np.asarray(np.interp(hours, past.hours, self.untransformed_error))


def pack_trained_update(array: xr.DataArray, trained: TrainedUpdate) -> xr.Dataset:
    """Return a variable's update, with its transform and its regression at sites, as a dataset."""
    record = _record_of(trained.update)
    arrays = _arrays_of(trained.update)
    if trained.transform is not None and trained.untransformed_error is not None:
        record["warp"] = asdict(trained.transform)
        arrays["usual"] = trained.untransformed_error
    record["unresolved_share"] = trained.unresolved_share
    if trained.at_sites is not None:
        record["at_sites"] = regression_record(trained.at_sites)
        arrays |= {_AT_SITES + key: values for key, values in regression_arrays(trained.at_sites).items()}
    return pack(array, "update", record, arrays)


def unpack_trained_update(trained: xr.Dataset | None, array: xr.DataArray) -> TrainedUpdate | None:
    """Return a variable's update, if it has one."""
    found = unpack(trained, array, "update")
    if found is None:
        return None
    record, arrays = found
    of_sites = {
        key.removeprefix(_AT_SITES): each for key, each in arrays.items() if key.startswith(_AT_SITES)
    }
    return TrainedUpdate(
        update=_update_from(record, arrays),
        untransformed_error=arrays.get("usual"),
        transform=PowerTransform(**record["warp"]) if "warp" in record else None,
        cross_variable=_cross_variable_from(record["guides"], arrays) if record.get("guides") else None,
        at_sites=regression_from(record["at_sites"], of_sites) if "at_sites" in record else None,
        unresolved_share=record.get("unresolved_share"),
    )


def pack_update(array: xr.DataArray, update: BlendedUpdate) -> xr.Dataset:
    """Return an update that has no transform and no regression at sites as a dataset."""
    return pack_trained_update(array, TrainedUpdate(update))


def unpack_update(trained: xr.Dataset | None, array: xr.DataArray) -> BlendedUpdate | None:
    """Return what ``pack_update`` was given, if the variable has an update."""
    found = unpack_trained_update(trained, array)
    return None if found is None else found.update


def _record_of(update: BlendedUpdate) -> dict[str, Any]:
    return {
        "terms": [[weight, asdict(hyperparameters)] for weight, hyperparameters in update.terms],
        "spread_exponent": update.spread_exponent,
    }


def _arrays_of(update: BlendedUpdate) -> dict[str, Array]:
    terrain = {} if update.past.terrain is None else {"terrain": update.past.terrain}
    return terrain | {
        "hours": update.past.hours,
        "radii": update.past.radii,
        "pooled": update.past.pooled,
        "detailed": update.past.detailed,
        "gaps": update.gaps,
        "damping": update.damping,
    }


def _update_from(record: Mapping[str, Any], arrays: Mapping[str, Array], prefix: str = "") -> BlendedUpdate:
    past = PastErrors(
        hours=arrays[f"{prefix}hours"],
        radii=arrays[f"{prefix}radii"],
        pooled=arrays[f"{prefix}pooled"],
        detailed=arrays[f"{prefix}detailed"],
        terrain=arrays.get(f"{prefix}terrain"),
    )
    return BlendedUpdate(
        terms=tuple((weight, Hyperparameters(**fields)) for weight, fields in record["terms"]),
        past=past,
        gaps=arrays[f"{prefix}gaps"],
        damping=arrays[f"{prefix}damping"],
        spread_exponent=record["spread_exponent"],
    )


def _cross_variable_from(record: Mapping[str, Any], arrays: Mapping[str, Array]) -> CrossVariableUpdate:
    def update_for(case: str) -> BlendedUpdate | None:
        return _update_from(record[case], arrays, prefix=f"{case}_") if case in record else None

    return CrossVariableUpdate(
        names=tuple(record["names"]),
        scales=arrays["scales"],
        alone=update_for("alone"),
        beside=update_for("beside"),
        everywhere=record["everywhere"],
    )
