"""Learn MOS and the update from an archive of forecasts and observations."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Mask
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.names import name_key
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.places import maximum_of
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.times import parse_time
from forerun.mos.ensemble.upgrades import eras
from forerun.options import Option
from forerun.preemptive.blended.trials import TooLittleDataError
from forerun.progress import note, quietly, warn
from forerun.real.doctor.diagnose import warn_of_misreadings
from forerun.real.forecast.history import is_raw
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.matching.archive import FEWEST_PAIRS, Paired, pair
from forerun.real.matching.columns import NoVariableError, variable_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.observed import Matched
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead
from forerun.real.matching.rows import Limits, NoLaterThan, match, report
from forerun.real.mos.archive import at_its_stations
from forerun.real.mos.bounds import BOUNDS, BoundsOption, GivenBounds, given_bounds, unpack_bounds
from forerun.real.mos.dressing import DRESSING, unpack_dressing
from forerun.real.mos.learn_targets import learn_target, target_names
from forerun.real.mos.other_places import OTHER_PLACES, unpack_other_places
from forerun.real.mos.prepared import USUAL_MEMBERS, as_ensemble, with_room_for_members
from forerun.real.mos.stored import unpack_trained_mos
from forerun.real.mos.targets import TARGET, unpack_target
from forerun.real.mos.terrain import TERRAIN, learn_terrain, may_learn_terrain, unpack_terrain, with_terrain
from forerun.real.mos.train import describe_mos, learn_mos
from forerun.real.mos.upgrades import (
    ModelChanges,
    as_newest_version,
    change_times,
    has_steady_bias,
    tell_of_sudden_change,
    without_outdated_starts,
)
from forerun.real.stored import stored_parts
from forerun.real.update.describe import describe_trained_update
from forerun.real.update.stored import unpack_trained_update
from forerun.real.update.train import UpdateLearner
from forerun.units.physical import split_units

# The parts whose records put themselves into words, with the functions that read them.
_SELF_DESCRIBED = {
    TARGET: unpack_target,
    BOUNDS: unpack_bounds,
    DRESSING: unpack_dressing,
    TERRAIN: unpack_terrain,
    OTHER_PLACES: unpack_other_places,
}


def train(
    forecasts: xr.Dataset | xr.DataArray,
    observations: Observations,
    *,
    until: object = None,
    after: str | None = None,
    members: int | None = None,
    target: str | Sequence[str] | None = None,
    bounds: BoundsOption | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
    model_changed: ModelChanges = None,
) -> xr.Dataset:
    """Return MOS and the update's settings for each variable that is observed.

    Args:
        forecasts: An archive of raw forecasts.
        observations: From ``read_observations``, or a long or wide frame.
        until: Nothing observed after this time is read. A date alone is 00:00 UTC.
        after: Tune the update for observations up to this lead, such as ``6h``. By default for any lead.
        members: How many members a forecast that has only one is to get. By default 21.
        target: Observed columns that the forecasts lack, such as ``power``, to make from their variables.
        bounds: By variable, its lowest and highest value, such as ``{"power": (0, None)}``.
        orography: The model's ground, if the forecasts do not hold it.
        exclude: Stations never to use: names, or a table of them.
        model_changed: The first start of each new version of the model. Earlier starts are given the newest
            version's bias, and are left out by degrees over its first 90 days.
    """
    learner = UpdateLearner(after, until)
    options = _TrainingOptions(
        until, members, target_names(target), bounds, orography, exclude, change_times(model_changed)
    )
    trained = _train_each_variable(forecasts, observations, options, learner=learner)
    return learner.with_regressions(trained)


def train_mos(
    forecasts: xr.Dataset,
    observations: Observations,
    *,
    until: object = None,
    members: int | None = None,
    target: str | Sequence[str] | None = None,
    bounds: BoundsOption | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
    model_changed: ModelChanges = None,
) -> xr.Dataset:
    """Return the MOS that ``train`` learns, without the update. A study does the two as separate jobs."""
    options = _TrainingOptions(
        until, members, target_names(target), bounds, orography, exclude, change_times(model_changed)
    )
    return _train_each_variable(forecasts, observations, options)


def train_update(
    forecasts: xr.Dataset,
    observations: Observations,
    mos: xr.Dataset,
    *,
    until: object = None,
    after: str | None = None,
    members: int | None = None,
    target: str | Sequence[str] | None = None,
    bounds: BoundsOption | None = None,
    orography: Orography | None = None,
    exclude: Exclusions = None,
    model_changed: ModelChanges = None,
) -> xr.Dataset:
    """Add the update to the result of ``train_mos``, which gives what ``train`` returns.

    Targets and bounds are those that ``mos`` holds. If they are given again, they must be the same.
    """
    learner = UpdateLearner(after, until)
    options = _TrainingOptions(
        until, members, target_names(target), bounds, orography, exclude, change_times(model_changed)
    )
    trained = _train_each_variable(forecasts, observations, options, learner=learner, earlier=mos)
    return learner.with_regressions(trained)


@dataclass(frozen=True)
class _TrainingOptions:
    """The arguments of ``train`` that shape the archive and the MOS."""

    until: object
    members: int | None
    targets: list[str]
    bounds: BoundsOption | None
    orography: Orography | None
    exclude: Exclusions
    changes: np.ndarray


def _train_each_variable(
    archive: xr.Dataset | xr.DataArray,
    observations: Observations,
    options: _TrainingOptions,
    *,
    learner: UpdateLearner | None = None,
    earlier: xr.Dataset | None = None,
) -> xr.Dataset:
    """Pair each observed variable with its observations, learn from the pairs, and merge the results.

    Args:
        archive: Raw forecasts.
        observations: Their observations.
        options: The user's.
        learner: Learns each variable's update after its MOS. With None, only MOS is learned.
        earlier: The MOS, if that was learned before.
    """
    all_forecasts = with_ground(with_periods(as_forecasts(archive)), options.orography)
    forecasts = all_forecasts
    end = None if options.until is None else parse_time(options.until)
    # By the reason that is given for dropping an observation, the test of its time.
    time_limits: dict[str, Callable[[np.ndarray], Mask]] = {}
    if end is not None:
        forecasts = _started_by(all_forecasts, end)
        time_limits[f"later than {end.astype('datetime64[m]')}"] = NoLaterThan(end)
    forecasts = without_outdated_starts(forecasts, options.changes)
    table = with_exclusions(as_table(observations), options.exclude)
    if earlier is None:
        warn_of_misreadings(forecasts, table if end is None else _observed_by(table, end))
    forecasts, table = at_its_stations(forecasts, table, end)
    places = Places.of(forecasts)

    if earlier is None:
        parts = [learn_target(name, forecasts, table, time_limits) for name in options.targets]
        if Places.of(all_forecasts).is_grid:
            _warn_of_unlike_sites(parts)
        forecasts = with_room_for_members(forecasts, options.members)
    else:
        parts = [earlier]
    forecasts = as_ensemble(forecasts, xr.merge(parts), options.members)
    bounds = given_bounds(options.bounds, forecasts)
    if earlier is not None:
        _check_same_options(forecasts, earlier, options.targets, bounds)

    rows_of_variable = _variable_rows(forecasts, table, bounds)
    if earlier is None:
        # Each variable's MOS may read the others, and so all get their terrain first.
        parts += _learn_terrains(forecasts, rows_of_variable, time_limits)
        forecasts = with_terrain(forecasts, xr.merge(parts))

    forecasts = _as_one_version(forecasts, rows_of_variable, time_limits, options.changes)

    tallies = {}
    for name, rows in rows_of_variable.items():
        matched = _matched(forecasts[name], places, rows, time_limits)
        tallies[name] = matched.tally
        if not len(matched.values):
            continue
        pairs = pair(forecasts, name, places, rows, matched)
        mos = earlier
        if mos is None:
            _tell_of_changes(pairs, options.changes)
            mos = learn_mos(pairs, rows, bounds.get(name, GivenBounds()), options.members or USUAL_MEMBERS)
            parts += [] if mos is None else [mos]
        if mos is not None and learner is not None:
            parts += learner.learn(pairs, mos)
    report(tallies, all_forecasts, table)
    if not parts:
        raise TooLittleDataError(
            f"fewer than {FEWEST_PAIRS} observations match the forecasts, too few to learn from",
            ": give a longer archive, or update without ",
            Option("trained"),
        )
    return xr.merge(parts, compat="no_conflicts", join="exact")


def _warn_of_unlike_sites(targets: list[xr.Dataset]) -> None:
    """Warn of each target that a grid's points will not get."""
    for trained in targets:
        (part,) = stored_parts(trained)
        target = unpack_target(trained, part.placeholder())
        if target is not None and not target.serves_new_places:
            warn(
                f"the sites of {part.variable} differ too much for one curve to serve a grid: forecast them "
                f"with {Option('at', 'TABLE')}."
            )


def _matched(array: xr.DataArray, places: Places, rows: ObservationTable, time_limits: Limits) -> Matched:
    """Return the reports that verify a raw variable's leads."""
    if not is_raw(array):
        raise InputError(f"{array.name} is calibrated or updated already: train on the raw forecasts")
    return match(array, places, rows, {**time_limits, NOT_AT_A_LEAD: near_a_lead(array)}, purpose="train")


def _learn_terrains(
    forecasts: xr.Dataset, rows_of_variable: Mapping[str, ObservationTable], time_limits: Limits
) -> list[xr.Dataset]:
    """Return the terrain's correction of each variable that gains by one."""
    places = Places.of(forecasts)
    parts = []
    for name, rows in rows_of_variable.items():
        if not may_learn_terrain(forecasts[name], places):
            continue
        with quietly():
            matched = _matched(forecasts[name], places, rows, time_limits)
            pairs = pair(forecasts, name, places, rows, matched) if len(matched.values) else None
        terrain = None if pairs is None else learn_terrain(pairs)
        parts += [] if terrain is None else [terrain]
    return parts


def _as_one_version(
    forecasts: xr.Dataset,
    rows_of_variable: Mapping[str, ObservationTable],
    time_limits: Limits,
    changes: np.ndarray,
) -> xr.Dataset:
    """Return an archive whose observed variables have throughout the bias of the model's newest version."""
    places = Places.of(forecasts)
    if places.is_grid or len(set(eras(forecasts["init"].to_numpy(), changes))) == 1:
        return forecasts
    shifted = {}
    for name, rows in rows_of_variable.items():
        if not has_steady_bias(forecasts[name]):
            continue
        with quietly():
            matched = _matched(forecasts[name], places, rows, time_limits)
            pairs = pair(forecasts, name, places, rows, matched) if len(matched.values) else None
        if pairs is not None:
            shifted[name] = as_newest_version(forecasts[name], pairs, changes)
    return forecasts.assign(shifted)


def _tell_of_changes(pairs: Paired, changes: np.ndarray) -> None:
    """Warn if the bias jumped in the archive's last two weeks, which MOS would all but overlook."""
    if len(pairs.observed):
        errors = pairs.observed - moments(pairs.members)[0]
        tell_of_sudden_change(pairs.array, errors, pairs.array["init"].to_numpy(), None, changes)


def _variable_rows(
    forecasts: xr.Dataset, table: ObservationTable, bounds: Mapping[str, GivenBounds]
) -> dict[str, ObservationTable]:
    """Return the rows of each observed variable, and say which stated bounds belong to none."""
    try:
        rows = variable_rows(forecasts, table)
    except NoVariableError as error:
        raise error.reworded(
            f"{error}. To predict one from the forecasts, give {Option('target', 'NAME')}"
        ) from None
    unobserved = sorted(set(bounds) - set(rows))
    if unobserved:
        raise InputError(
            Option("bounds"), f" names {unobserved[0]}, which is not observed, and so not trained"
        )
    observed = {name_key(split_units(name)[0]) for name in rows}
    for header in table.reading.maxima:
        if name_key(maximum_of(header)) not in observed:
            note(f"The stations' column '{header}' is the maximum of no observed variable, and is not used.")
    return rows


def _check_same_options(
    forecasts: xr.Dataset, mos: xr.Dataset, targets: list[str], bounds: Mapping[str, GivenBounds]
) -> None:
    """Refuse targets and bounds that the MOS was not trained with."""
    trained = {(part.variable, part.part) for part in stored_parts(mos)}
    for name in targets:
        if (name, TARGET) not in trained:
            raise InputError(Option("target", name), " must be given to the training of MOS too")
    for name, given in bounds.items():
        stored = unpack_bounds(mos, forecasts[name])
        if (name, "mos") in trained and given != (stored.given if stored else GivenBounds()):
            raise InputError(Option("bounds"), f" of {name} must be those with which its MOS was trained")


def _observed_by(table: ObservationTable, end: np.datetime64) -> ObservationTable:
    return table.with_rows(table.rows[table.rows["time"] <= end])


def _started_by(forecasts: xr.Dataset, end: np.datetime64) -> xr.Dataset:
    """Return the starts up to the training's end, of which there must be one."""
    starts = forecasts["init"].to_numpy()
    count = int(np.searchsorted(starts, end, side="right"))
    if count == 0:
        first = starts[0].astype("datetime64[m]")
        raise InputError(
            f"the first forecast starts at {first}, after the training's end at {end}: end it later"
        )
    return forecasts.isel(init=slice(count))


class PartDescription(NamedTuple):
    """One part of a variable's training, in words."""

    variable: str
    words: str


def describe_trained(trained: xr.Dataset) -> Iterator[PartDescription]:
    """Yield a description of each variable's MOS, of its update, and of its other parts."""
    for stored in stored_parts(trained):
        if stored.part == "mos":
            mos = unpack_trained_mos(trained, stored.placeholder())
            if mos is not None:
                yield PartDescription(stored.variable, describe_mos(mos))
        elif stored.part in _SELF_DESCRIBED:
            unpacked = _SELF_DESCRIBED[stored.part](trained, stored.placeholder())
            yield PartDescription(stored.variable, str(unpacked))
        else:
            found = unpack_trained_update(trained, stored.placeholder())
            if found is not None:
                in_space = len(found.update.past.radii) > 1
                words = f"an update with {describe_trained_update(found, in_space)}"
                yield PartDescription(stored.variable, words)
