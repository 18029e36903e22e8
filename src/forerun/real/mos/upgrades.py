"""Upgrades of the forecasts' model: discount the starts before a declared one, and tell of an undeclared."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.formats.tables.times import parse_time
from forerun.mos.ensemble.upgrades import bias_jump, eras, sudden_change
from forerun.options import Option
from forerun.progress import note, warn
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import is_total
from forerun.real.forecast.quantities import is_direction, quantity_of
from forerun.real.matching.archive import Paired

_Time: TypeAlias = str | date | np.datetime64
ModelChanges: TypeAlias = _Time | Sequence[_Time] | None
"""The first start of each new version of a model."""

# After a season of its own a new version has enough for every term of MOS but the seasons'.
_ENOUGH = np.timedelta64(90, "D")
# The jump is that between so many days on either side. More would compare different seasons.
_COMPARED = np.timedelta64(45, "D")


def change_times(model_changed: ModelChanges) -> np.ndarray:
    """Return the times of a model's changes, rising."""
    given = [model_changed] if isinstance(model_changed, str | date | np.datetime64) else model_changed
    try:
        return np.unique(np.array([parse_time(each) for each in given or ()], "datetime64[ns]"))
    except InputError as error:
        raise InputError(Option("model_changed"), f": {error}") from None


def without_outdated_starts(archive: xr.Dataset, changes: np.ndarray) -> xr.Dataset:
    """Return an archive without its oldest starts, the more of them the longer the newest version has run.

    After n of 90 days, the share n / 90 of the earlier versions' starts is left out.
    """
    starts = archive["init"].to_numpy()
    era = eras(starts, changes)
    earlier = int((era < era[-1]).sum())
    if not earlier:
        return archive
    change = changes[era[-1] - 1]
    dropped = round(earlier * min((starts[-1] - starts[earlier]) / _ENOUGH, 1))
    note(
        f"The model changed at {_text(change)}: {earlier - dropped} of the {earlier} starts before are used."
    )
    return archive.isel(init=slice(dropped, None))


def has_steady_bias(array: xr.DataArray) -> bool:
    """Say whether a few days can show a variable's bias. Those of rain cannot, and an angle has no mean."""
    return not (quantity_of(array).kind in ("rain", "sun") or is_total(array) or is_direction(array))


def as_newest_version(array: xr.DataArray, pairs: Paired, changes: np.ndarray) -> xr.DataArray:
    """Return an archive at stations in which the earlier versions have been given the newest one's bias."""
    paired = pairs.array["init"].to_numpy()
    era = eras(paired, changes)
    errors = pairs.observed - moments(pairs.members)[0]
    shifts = np.zeros((array.sizes["init"], array.sizes["lead"], len(pairs.places.stations)))
    for earlier, later in pairwise(np.unique(era)):
        before = (era == earlier) & (paired >= paired[era == earlier][-1] - _COMPARED)
        after = (era == later) & (paired <= paired[era == later][0] + _COMPARED)
        rise = np.zeros(shifts.shape[1:])
        rise[:, pairs.matched.sites.numbers] = -bias_jump(errors, before, after)
        shifts[eras(array["init"].to_numpy(), changes) <= earlier] += rise
        mean_rise = rise[:, pairs.matched.sites.numbers].mean()
        note(f"{array.name}: its bias changed by {mean_rise:+.2g} at {_text(changes[later - 1])}.")

    values = array.to_numpy()
    shifted = values + shifts.reshape(*shifts.shape[:2], 1, *array.shape[3:])
    # The archive's own range stands for a quantity's bounds, whatever its units.
    low, high = np.nanmin(values), np.nanmax(values)
    has_low, has_high = np.isfinite(quantity_of(array).bounds)
    shifted = shifted.clip(low if has_low or low == 0 else -np.inf, high if has_high else np.inf)
    return array.copy(data=shifted.astype(array.dtype))


def tell_of_sudden_change(
    array: xr.DataArray, errors: Array, starts: np.ndarray, hours: Array | None, changes: np.ndarray
) -> None:
    """Warn if a variable's bias has jumped lately, and since the last change that is declared.

    ``errors`` are ``(start, lead, site)`` observations less forecasts: at some ``hours``, or at its leads.
    """
    if not has_steady_bias(array):
        return
    era = eras(starts, changes)
    own = era == era[-1]
    found = sudden_change(errors[own], starts[own], lead_hours(array) if hours is None else hours)
    if found is not None:
        size = f"{abs(found.rise):.2g} {array.attrs.get('units', '')}".strip()
        warn(
            f"the bias of {array.name} has changed: since {found.day} its forecasts are {size} "
            f"{'higher' if found.rise > 0 else 'lower'} against the reports than before. If the model was "
            f"upgraded, give {Option('model_changed', str(found.day))}."
        )


def warn_of_outdated_mos(
    name: str, trained_until: np.datetime64, start: np.datetime64, changes: np.ndarray
) -> None:
    """Warn if a start comes from a later version than MOS knows, and nothing recent corrects that."""
    since = changes[(changes > trained_until) & (changes <= start)]
    if len(since):
        warn(
            f"the MOS of {name} is from before the model changed at {_text(since[-1])}: train it again, or "
            "let it keep learning from earlier starts and their reports."
        )


def _text(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]"))
