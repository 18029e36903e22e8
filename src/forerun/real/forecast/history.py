"""What has been done to a forecast's variable: an analysis, heights, MOS, and each update and its reports.

This travels with the variable through files, in attributes, so that nothing is applied twice. Only this
module reads and writes them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from forerun.store.json_text import parse_record, record_json

_ANALYSED = "forerun_analysed"
_CALIBRATED = "forerun_calibrated"
_UPDATES = "forerun_updates"
_TARGET = "forerun_target"
_GRID_SPACING = "forerun_grid_spacing"
_HEIGHTS = "forerun_heights"
_TERRAIN = "forerun_terrain"
_SOLAR_TARGET = "made from the sun"


@dataclass(frozen=True)
class SitesUsed:
    """Sites whose observations an update took in from one time to another.

    Attributes:
        labels: The stations' names or, on a grid, the positions as ``LAT,LON``.
    """

    first: np.datetime64
    last: np.datetime64
    labels: tuple[str, ...]


@dataclass(frozen=True)
class UpdateRecord:
    """What one update of a variable took in.

    Attributes:
        last_lead: In hours. No start used a later observation.
        sites: The variable's own observations.
        predictors: The other variables whose observations moved it. Those observations are in their own
            variables' records, and so are never used again.
    """

    last_lead: float
    sites: tuple[SitesUsed, ...]
    predictors: tuple[str, ...] = ()


def is_analysed(array: xr.DataArray) -> bool:
    """Say whether a variable's starts are a cycle's analyses, which took in the reports up to their times."""
    return _ANALYSED in array.attrs


def mark_analysed(array: xr.DataArray) -> None:
    """Record on a variable that its starts are such analyses."""
    array.attrs[_ANALYSED] = "the reports up to each start are assimilated"


def is_calibrated(array: xr.DataArray) -> bool:
    """Say whether a variable has had MOS."""
    return _CALIBRATED in array.attrs


def is_updated(array: xr.DataArray) -> bool:
    """Say whether a variable has had an update."""
    return _UPDATES in array.attrs


def is_raw(array: xr.DataArray) -> bool:
    """Say whether a variable has had neither MOS nor an update."""
    return not is_calibrated(array) and not is_updated(array)


def is_target(array: xr.DataArray) -> bool:
    """Say whether a variable was made from the others, by a training's curves."""
    return _TARGET in array.attrs


def is_solar_target(array: xr.DataArray) -> bool:
    """Say whether a variable was made so, and is zero at night."""
    return array.attrs.get(_TARGET) == _SOLAR_TARGET


def mark_target(array: xr.DataArray, *, is_solar: bool) -> None:
    """Record on a variable that it was made from the others."""
    array.attrs[_TARGET] = _SOLAR_TARGET if is_solar else "made from other variables"


def grid_spacing_of(array: xr.DataArray) -> float:
    """Return the metres between the points of the grid from which a variable was taken to sites, or 0."""
    return float(array.attrs.get(_GRID_SPACING, 0.0))


def mark_from_grid(array: xr.DataArray, spacing: float) -> None:
    """Record on a variable at sites that it was taken from a grid, whose points are so many metres apart."""
    array.attrs[_GRID_SPACING] = round(spacing, 1)


def is_at_site_heights(array: xr.DataArray) -> bool:
    """Say whether a variable was brought from a grid's ground to the heights of its sites."""
    return _HEIGHTS in array.attrs


def mark_at_site_heights(array: xr.DataArray) -> None:
    """Record on a variable that it was brought to the heights of its sites."""
    array.attrs[_HEIGHTS] = "brought to the sites' elevations"


def has_terrain(array: xr.DataArray) -> bool:
    """Say whether a variable has had a training's correction for the terrain."""
    return _TERRAIN in array.attrs


def mark_terrain(array: xr.DataArray) -> None:
    """Record on a variable that it has had a training's correction for the terrain."""
    array.attrs[_TERRAIN] = "corrected as learned"


def updates_of(array: xr.DataArray) -> list[UpdateRecord]:
    """Return a variable's updates, oldest first."""
    return [_decoded(each) for each in parse_record(array.attrs.get(_UPDATES, "[]"))]


def mark_calibrated(array: xr.DataArray) -> None:
    """Record on a variable that it has had MOS."""
    array.attrs[_CALIBRATED] = "MOS"


def mark_updated(array: xr.DataArray, update: UpdateRecord) -> None:
    """Record on a variable one more update."""
    listed = [_encoded(each) for each in (*updates_of(array), update)]
    array.attrs[_UPDATES] = record_json(listed, separators=(",", ":"))


def _encoded(update: UpdateRecord) -> dict[str, Any]:
    """Return an update as its JSON object. The keys are in users' files, and so cannot change."""
    sites = [[str(each.first), str(each.last), each.labels] for each in update.sites]
    encoded: dict[str, Any] = {"last_lead_hours": update.last_lead, "sites": sites}
    if update.predictors:
        encoded["guides"] = update.predictors
    return encoded


def _decoded(encoded: dict[str, Any]) -> UpdateRecord:
    sites = [
        SitesUsed(np.datetime64(first), np.datetime64(last), tuple(labels))
        for first, last, labels in encoded["sites"]
    ]
    return UpdateRecord(
        last_lead=encoded["last_lead_hours"],
        sites=tuple(sites),
        predictors=tuple(encoded.get("guides", ())),
    )
