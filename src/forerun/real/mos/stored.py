"""A variable's MOS as a part of what ``train`` returns. This module maps its fields to the stored keys.

The keys belong to the stored format, and so differ from some of the fields' names. An older training may
lack several. It is then a Gaussian EMOS that shifts and scales the members. The keys of a blend are in
``stored_blend``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.mos.ensemble.absent_members import MemberCovariance
from forerun.mos.ensemble.distribution import GAUSSIAN, Distribution
from forerun.mos.ensemble.emos import Emos
from forerun.mos.ensemble.predictors import MEMBERS, VARIABLES
from forerun.mos.ensemble.screening import ScreenedPredictors
from forerun.real.mos.stored_blend import (
    blend_arrays,
    blend_from,
    source_records,
    term_arrays,
    term_names,
    terms_from,
)
from forerun.real.stored import pack, records, stored_parts, unpack

_SCALE_PREFIX = "scale_"


@dataclass(frozen=True, eq=False)
class TrainedMos:
    """A variable's EMOS, with the names by which it finds its sites and predictors in another forecast.

    Attributes:
        emos: The coefficients.
        stations: The names of its sites, in their order. Version 0.1 learned none of a grid.
        last_observation: The time of the newest observation in training, to the second.
        stepwise: Whether the variable was a total since the start, and so was trained on the amounts from
            lead to lead. None for a training that does not say, which took its values as they were.
        member_labels: The labels of the members that are predictors, in the order of ``emos.screened``.
        variable_units: The other variables that are predictors, in that order too, with their units.
        locations: ``(site, 3)``: the stations' latitudes, longitudes and elevations, NaN where unknown.
            None for a training of version 0.1.
        model_elevations: ``(site,)``: the model's ground at them, if it was known.
        at_site_heights: Whether its forecasts had been brought to those elevations.
        report_period: The hours that its reports of an amount covered, if they all stated the same.
    """

    emos: Emos
    stations: tuple[str, ...]
    last_observation: np.datetime64
    stepwise: bool | None
    member_labels: tuple[str, ...]
    variable_units: Mapping[str, str]
    locations: Array | None = None
    model_elevations: Array | None = None
    at_site_heights: bool = False
    report_period: float | None = None


def pack_trained_mos(array: xr.DataArray, trained: TrainedMos) -> xr.Dataset:
    """Return a variable's MOS as a dataset."""
    emos = trained.emos
    screened_names: dict[str, object] = {}
    if trained.member_labels:
        screened_names[MEMBERS] = trained.member_labels
    if trained.variable_units:
        screened_names[VARIABLES] = dict(trained.variable_units)
    record: dict[str, Any] = {
        "terms": term_names(emos.terms),
        "stations": trained.stations,
        "last_observation": str(trained.last_observation),
        "steps": trained.stepwise,
        "law": {"kind": emos.distribution.kind, "power": emos.distribution.power},
        "ranked": bool(emos.to_quantiles),
        "ranked_on_grid": emos.to_quantiles_on_grid,
        "at_site_heights": trained.at_site_heights,
        "trust": emos.shrinkage_factor,
        "extras": screened_names,
    }
    if trained.report_period is not None:
        record["report_period"] = str(trained.report_period)  # JSON has no infinity.
    if emos.blend is not None:
        record["sources"] = source_records(emos.blend)
    if emos.member_covariance is not None:
        record["all_members"] = [str(label) for label in array["member"].to_numpy()]
    arrays = _arrays_of(emos)
    if trained.locations is not None:
        arrays["locations"] = trained.locations
    if trained.model_elevations is not None:
        arrays["model_elevations"] = trained.model_elevations
    return pack(array, "mos", record, arrays)


def _arrays_of(emos: Emos) -> dict[str, Any]:
    """Return the arrays of an EMOS by their stored keys."""
    arrays: dict[str, Any] = {
        "hours": emos.hours,
        "limits": emos.mean_range,
        "floor": emos.variance_floor,
        "factor": emos.variance_factor,
    }
    for grouping, scale in emos.variance_scales.items():
        arrays[_SCALE_PREFIX + grouping] = scale
    # Bounds may be infinite, which JSON cannot hold.
    arrays["bounds"] = [emos.distribution.low, emos.distribution.high]
    if emos.online_prior is not None:
        arrays["gains"] = emos.online_prior
    arrays |= term_arrays(emos.terms)
    if emos.blend is not None:
        arrays |= blend_arrays(emos.blend)
    if emos.member_covariance is not None:
        arrays["departure_means"] = emos.member_covariance.means
        arrays["departure_covariance"] = emos.member_covariance.covariance
        arrays["departure_scales"] = emos.member_covariance.scales
    for kind, screened in emos.screened.items():
        arrays[f"{kind}_numbers"] = screened.numbers
        arrays[f"{kind}_usual"] = screened.baselines
        arrays[f"{kind}_spans"] = screened.spans
    return arrays


def unpack_trained_mos(trained: xr.Dataset | None, array: xr.DataArray) -> TrainedMos | None:
    """Return a variable's MOS, or None if it has none."""
    found = unpack(trained, array, "mos")
    if found is None:
        return None
    record, arrays = found
    screened_names = record.get("extras", {})
    return TrainedMos(
        emos=_emos_from(record, arrays),
        stations=tuple(record["stations"]),
        last_observation=np.datetime64(record["last_observation"]),
        stepwise=record.get("steps"),
        member_labels=tuple(screened_names.get(MEMBERS, ())),
        variable_units=screened_names.get(VARIABLES, {}),
        locations=arrays.get("locations"),
        model_elevations=arrays.get("model_elevations"),
        at_site_heights=record.get("at_site_heights", False),
        report_period=float(record["report_period"]) if "report_period" in record else None,
    )


def trained_mos_parts(trained: xr.Dataset | None) -> dict[str, TrainedMos]:
    """Return the MOS of each variable that has one, by its name."""
    parts = [part for part in stored_parts(trained) if part.part == "mos"] if trained else []
    unpacked = {part.variable: unpack_trained_mos(trained, part.placeholder()) for part in parts}
    return {name: mos for name, mos in unpacked.items() if mos is not None}


def blended_sources(trained: xr.Dataset) -> list[str]:
    """Return the names of the sources that any variable's MOS weighs."""
    of_mos = [record for record in records(trained) if record["part"] == "mos"]
    return sorted({source["name"] for record in of_mos for source in record.get("sources", ())})


def _emos_from(record: Mapping[str, Any], arrays: Mapping[str, Any]) -> Emos:
    """Return the EMOS that a stored record and its arrays describe."""
    # Sorted, so that the rounding of their product does not depend on the order in which a file lists them.
    scales: dict[str, Array] = {}
    for key in sorted(arrays):
        if key.startswith(_SCALE_PREFIX):
            scales[key.removeprefix(_SCALE_PREFIX)] = arrays[key]

    screened = {}
    for kind in record.get("extras", {}):
        screened[kind] = ScreenedPredictors(
            numbers=arrays[f"{kind}_numbers"],
            baselines=arrays[f"{kind}_usual"],
            spans=arrays[f"{kind}_spans"],
        )

    low, high = arrays.get("bounds", (GAUSSIAN.low, GAUSSIAN.high))
    form = record.get("law", {})
    return Emos(
        hours=arrays["hours"],
        terms=terms_from(record["terms"], arrays),
        mean_range=arrays["limits"],
        variance_floor=arrays["floor"],
        variance_factor=arrays["factor"],
        variance_scales=scales,
        distribution=Distribution(float(low), float(high), form.get("kind", ""), form.get("power", 1.0)),
        screened=screened,
        to_quantiles=record.get("ranked", False),
        to_quantiles_on_grid=record.get("ranked_on_grid"),
        shrinkage_factor=record.get("trust", 1.0),
        online_prior=arrays.get("gains"),
        blend=blend_from(record["sources"], arrays) if "sources" in record else None,
        member_covariance=_member_covariance_from(record, arrays),
    )


def _member_covariance_from(record: Mapping[str, Any], arrays: Mapping[str, Any]) -> MemberCovariance | None:
    if "all_members" not in record:
        return None
    return MemberCovariance(
        means=arrays["departure_means"],
        covariance=arrays["departure_covariance"],
        scales=arrays["departure_scales"],
        positions=np.arange(len(record["all_members"])),
        predictors=arrays[f"{MEMBERS}_numbers"],
        labels=tuple(record["all_members"]),
    )
