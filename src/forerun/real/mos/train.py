"""Learn a variable's MOS, and say in words what was learned."""

import numpy as np
import xarray as xr

from forerun.formats.tables.table import ObservationTable
from forerun.mos.ensemble.emos import Emos
from forerun.mos.ensemble.estimate import FEWEST_DAYS, estimate_emos
from forerun.mos.ensemble.mean import Term
from forerun.mos.ensemble.predictors import MEMBERS, VARIABLES
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import is_at_site_heights
from forerun.real.forecast.periods import is_total
from forerun.real.matching.archive import FEWEST_PAIRS, Paired
from forerun.real.mos.bounds import GivenBounds, pack_bounds
from forerun.real.mos.dressing import are_all_copies, learn_dressing, unpack_dressing
from forerun.real.mos.learn_bounds import learn_bounds
from forerun.real.mos.other_places import learn_other_places, locations_of, pack_other_places
from forerun.real.mos.predictors import PredictorVariables, member_labels
from forerun.real.mos.report_periods import stated_report_period
from forerun.real.mos.sources import describe_blend, several_sources
from forerun.real.mos.stored import TrainedMos, pack_trained_mos
from forerun.real.stored import units_of


def learn_mos(
    pairs: Paired, table: ObservationTable, given: GivenBounds, member_count: int
) -> xr.Dataset | None:
    """Return a variable's MOS, with all that goes with it, as parts of a training.

    It is None if the archive is too small.

    Args:
        pairs: The archive.
        table: The variable's observations, for their period and the maxima in their list of stations.
        given: The bounds that the user gave.
        member_count: How many members a single forecast is to get.
    """
    array = pairs.array
    if np.isfinite(pairs.observed).sum() < FEWEST_PAIRS:
        note(f"{array.name}: too few observations to learn from.")
        return None
    form = learn_bounds(pairs, given, table)
    distribution = form.distribution
    candidates = PredictorVariables.candidates(pairs.forecasts, str(array.name))
    starts = array["init"].to_numpy()
    hours = lead_hours(array)
    other_variables = candidates.means_at_sites(pairs.matched)
    members = pairs.members
    observed = pairs.observed
    membership = several_sources(array)
    is_single = membership is None and are_all_copies(members)
    if form.sizes is not None:
        members = members / form.sizes.astype(members.dtype)
        observed = observed / form.sizes
    if is_single:
        # One copy tells the fit all, but rain's shrinkage is judged on whole ensembles. In single precision
        # their mean is exact, so that no rounding can be taken for a member's departure.
        members = members.astype(np.float32) if distribution.is_rain else members[:, :, :1]
    emos = estimate_emos(
        members,
        observed,
        starts,
        hours,
        distribution=distribution,
        other_variables=other_variables,
        membership=membership,
    )

    variables = _chosen_names(emos, VARIABLES, list(candidates.arrays))
    observed_places = pairs.matched.sites.numbers
    stations = locations_of(pairs.places).take(observed_places)
    model_elevations = pairs.places.ground.model_elevations
    trained = TrainedMos(
        emos=emos,
        stations=tuple(pairs.places.stations[number] for number in observed_places),
        last_observation=pairs.matched.times[-1].astype("datetime64[s]"),
        stepwise=is_total(array),
        member_labels=_chosen_names(emos, MEMBERS, member_labels(array)),
        variable_units={name: units_of(pairs.forecasts[name]) for name in variables},
        locations=np.column_stack([stations.positions, stations.elevations]),
        model_elevations=None if model_elevations is None else model_elevations[observed_places],
        at_site_heights=is_at_site_heights(array),
        report_period=stated_report_period(array, table),
    )
    note(f"{array.name}: MOS from {len(starts)} starts {_describe_effects(trained)}.")
    packed = pack_trained_mos(array, trained)
    if form.bounds is not None:
        packed = packed.merge(pack_bounds(array, form.bounds))
        note(f"{array.name}: {form.bounds}.")
    needs_dressing = is_single or membership is not None
    if not (needs_dressing or len(observed_places) > 1):
        return packed

    means = [other_variables[list(candidates.arrays).index(name)] for name in variables]
    predicted = emos.predict(members, starts, hours, np.arange(len(observed_places)), means)
    between = learn_other_places(pairs, emos, members, observed, predicted.mean)
    if between is not None:
        packed = packed.merge(pack_other_places(array, between))
        note(f"{array.name}: {between}.")
    if needs_dressing:
        packed = packed.merge(learn_dressing(pairs, observed, predicted, emos.distribution, member_count))
    if is_single:
        note(f"{array.name}: {unpack_dressing(packed, array)}.")
    return packed


def _chosen_names(emos: Emos, kind: str, candidates: list[str]) -> tuple[str, ...]:
    """Return the names of the candidate members, or variables, that became predictors."""
    if kind not in emos.screened:
        return ()
    return tuple(candidates[number] for number in emos.screened[kind].numbers)


def describe_mos(trained: TrainedMos) -> str:
    """Return a variable's MOS in words."""
    return f"MOS until {trained.last_observation} {_describe_effects(trained)}"


def _describe_effects(trained: TrainedMos) -> str:
    """Return what MOS does to a forecast, as the rest of a sentence whose subject is MOS."""
    emos = trained.emos
    if emos.shrinkage_factor == 0:
        return (
            "leaves the forecast as it is, since no correction helped on unseen days (it takes "
            f"{FEWEST_DAYS} days or more, and some rain)"
        )
    words = (
        "corrects the chance of none and the amount" if emos.distribution.is_rain else "corrects the spread"
    )
    if emos.blend is not None:
        words = f"{describe_blend(emos.blend)}; it {words}"
    if emos.shrinkage_factor < 1:
        words += f", by {emos.shrinkage_factor:.0%} of what was fitted"
    if not emos.terms and emos.blend is not None:
        return words
    if not emos.terms:
        return f"{words}; no correction of the mean helped on unseen days (it takes {FEWEST_DAYS} or more)"
    words += f"; it corrects the mean by {', '.join(_describe_term(term) for term in emos.terms)}"
    if trained.member_labels:
        words += f"; the members are {', '.join(trained.member_labels)}"
    if trained.variable_units:
        words += f"; the variables are {', '.join(trained.variable_units)}"
    return words


def _describe_term(term: Term) -> str:
    """Return such as ``slope and season by band of leads``."""
    predictors = term.predictors.replace("_", " and ")
    if term.grouping == "all":
        return predictors
    grouping = "band of leads" if term.grouping == "band" else term.grouping.replace("_", " and ")
    return f"{predictors} by {grouping}"
