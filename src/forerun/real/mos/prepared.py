"""Make any forecast an ordinary ensemble of the trained variables, before MOS and the update see it."""

from collections.abc import Sequence
from math import prod
from numbers import Integral
from uuid import uuid4

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import BLOCK_VALUES, blocks_of, changed
from forerun.real.forecast.downscaling import with_elevations_of
from forerun.real.forecast.history import is_raw
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction, quantity_of
from forerun.real.mos.dressing import UsualDressing, are_all_copies, unpack_dressing
from forerun.real.mos.network import trained_stations
from forerun.real.mos.sources import with_absences_marked, with_empty_members
from forerun.real.mos.stored import blended_sources
from forerun.real.mos.targets import with_targets
from forerun.real.mos.terrain import with_terrain
from forerun.real.stored import stored_parts

USUAL_MEMBERS = 21
"""A single forecast gets so many members. The number is odd, so that one of them is the median."""
# More would only fill the memory: the quantiles of so many are a tenth of a percent apart.
_MOST_MEMBERS = 1000


def prepared(
    forecasts: xr.Dataset | xr.DataArray, trained: xr.Dataset | None = None, members: int | None = None
) -> xr.Dataset:
    """Return a forecast in the layout of ``read_forecasts``, with its periods, its targets and its members.

    A single member becomes copies of itself, which MOS then spreads. A variable without MOS is dressed here,
    by its usual error. The result is still raw, and preparing it again changes nothing.

    Args:
        forecasts: An ensemble, or a single forecast.
        trained: From ``train``, or None.
        members: How many a single forecast gets. By default as in the training, or else 21.
    """
    given = with_periods(as_forecasts(forecasts), trained)
    ensemble = as_ensemble(given, trained, members)
    if given.sizes["member"] > 1 and (trained is not None or not _holds_copies(given)):
        return ensemble
    with_mos = {part.variable for part in stored_parts(trained) if part.part == "mos"} if trained else set()
    without_mos = [str(name) for name in ensemble.data_vars if name not in with_mos]
    return _dressed_by_usual_errors(
        ensemble, [name for name in without_mos if not is_direction(ensemble[name])]
    )


def prepared_past(
    past: xr.Dataset | xr.DataArray, forecasts: xr.Dataset, trained: xr.Dataset | None
) -> xr.Dataset:
    """Return earlier starts with the targets and the number of members of some ``prepared`` forecasts."""
    past = as_forecasts(past)
    return as_ensemble(past, trained, forecasts.sizes["member"] if past.sizes["member"] == 1 else None)


def as_ensemble(forecasts: xr.Dataset, trained: xr.Dataset | None, members: int | None) -> xr.Dataset:
    """Return forecasts with the training's targets and terrain, and with copies of a single member."""
    sources = blended_sources(trained) if trained else []
    if sources:
        forecasts = with_absences_marked(forecasts, sources)
        forecasts = with_room_for_members(forecasts, members or _trained_members(forecasts, trained), sources)
    count = forecasts.sizes["member"]
    if members is not None:
        _check_number(members, count)
    forecasts = with_terrain(with_targets(_with_trained_elevations(forecasts, trained), trained), trained)
    if count > 1:
        return forecasts
    for name, array in forecasts.data_vars.items():
        if not is_raw(array):
            raise InputError(
                f"{name} is one member of a calibrated or updated forecast: give all its members"
            )
    trained_count = _trained_members(forecasts, trained)
    return _copied(forecasts, members or trained_count)


def _with_trained_elevations(forecasts: xr.Dataset, trained: xr.Dataset | None) -> xr.Dataset:
    """Return forecasts whose stations have the elevations that training may have had from their reports."""
    places = Places.of(forecasts)
    if trained is None or "station" not in places.sizes:
        return forecasts
    return with_elevations_of(
        forecasts, trained_stations(trained)["elevation"].reindex(places.stations).to_numpy()
    )


def with_room_for_members(
    forecasts: xr.Dataset, members: int | None, sources: Sequence[str] = ()
) -> xr.Dataset:
    """Return ``with_empty_members``, for a number of members that a user may have given."""
    if members is not None:
        _check_number(members, count=1)
    return with_empty_members(forecasts, members or USUAL_MEMBERS, sources)


def _check_number(members: object, count: int) -> None:
    """Refuse a number of members that makes no ensemble, or that an ensemble cannot be given."""
    option = Option("members", members)
    if not isinstance(members, Integral) or not 2 <= int(members) <= _MOST_MEMBERS:
        raise InputError(option, f": give a whole number from 2 to {_MOST_MEMBERS}")
    if count not in (1, members):
        raise InputError(
            option, f" is for a forecast with one member, and this one has {count} of its own: leave it out"
        )


def _trained_members(forecasts: xr.Dataset, trained: xr.Dataset | None) -> int:
    """Return the number of members that a training gives a single forecast. It must have been for one."""
    count = USUAL_MEMBERS
    for part in stored_parts(trained) if trained else ():
        if part.part != "mos" or part.variable not in forecasts:
            continue
        dressing = unpack_dressing(trained, forecasts[part.variable])
        if dressing is None:
            raise InputError(
                f"{part.variable} has one member, and was trained on an ensemble, whose spread its MOS "
                "needs: train on an archive of single forecasts. If this is an ensemble, 'forerun inspect "
                "FILE' shows what was read; the members' dimension may be named member, number or realization"
            )
        count = dressing.members
    return count


def _copied(forecasts: xr.Dataset, count: int) -> xr.Dataset:
    """Return a single forecast as so many equal members. A variable that outgrows a block is lazy."""
    along_members = [name for name, each in forecasts.coords.items() if "member" in each.dims]
    result = forecasts.drop_vars([*forecasts.data_vars, *along_members]).assign_coords(
        member=np.arange(count)
    )
    for name, array in forecasts.data_vars.items():
        shape = (*array.shape[:2], count, *array.shape[3:])
        if prod(shape) <= BLOCK_VALUES:
            values = np.repeat(array.to_numpy(), count, axis=2)
        else:
            import dask.array

            starts_a_block = BLOCK_VALUES // prod(shape[1:])
            chunks = {"init": max(starts_a_block, 1), "lead": -1 if starts_a_block else 1}
            single = array.variable.chunk(chunks, name=f"single-{uuid4().hex}").data
            values = dask.array.broadcast_to(single, shape)  # type: ignore[no-untyped-call]
        result[name] = xr.Variable(array.dims, values, dict(array.attrs))
    return result


def _holds_copies(forecasts: xr.Dataset) -> bool:
    """Say whether a raw forecast's members are all equal, other than by being all zero as on a dry day."""
    arrays = list(forecasts.data_vars.values())
    for array in arrays:
        # Two fields mostly show a true ensemble, and spare the reading of a block.
        two_fields = array.variable[0, -1, :2].to_numpy().reshape(2, -1)
        if not is_raw(array) or not are_all_copies(two_fields):
            return False
    has_values = False
    for array in arrays:
        for block in blocks_of(array):
            values = block.read(array)
            if not are_all_copies(values):
                return False
            has_values |= bool(np.nan_to_num(values).any())
    return has_values


def _dressed_by_usual_errors(forecasts: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Return forecasts in which the copies of some variables are spread by their usual errors."""
    if not names:
        return forecasts
    for name in names:
        quantity = quantity_of(forecasts[name])
        error = f"{quantity.error:.3g} {quantity.units}" if quantity.error else "a guess from its values"
        note(
            f"{name} is a single forecast without MOS, and is dressed by its usual error ({error}). "
            "'forerun train' learns the true spread from an archive."
        )
    places = Places.of(forecasts)
    dressings = {name: UsualDressing(forecasts[name], places) for name in names}
    return forecasts.assign(changed(forecasts[names], dressings, "Dressing", all_leads=names).data_vars)
