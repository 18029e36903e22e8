"""Solve a variable's update at each start, from its evidence and that of its cross-variable predictors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.covariance.drift import Wind
from forerun.preemptive.blended.evidence import Evidence
from forerun.preemptive.blended.update import BlendedUpdate, SolvedUpdate, solve_update
from forerun.progress import note, track
from forerun.real.update.advection import forecast_wind
from forerun.real.update.describe import describe_update
from forerun.real.update.quality_control import MOST_OBSERVATIONS
from forerun.real.update.variable import SiteNumbers, StartInputs, UpdatedVariable


class VariableSolution(NamedTuple):
    """A variable's solved updates.

    Attributes:
        by_start: By the start's position. A start without usable observations has none.
        predictors: The other variables whose observations have a part in any of them, sorted.
    """

    by_start: dict[int, SolvedUpdate]
    predictors: tuple[str, ...]


def solve_variable(
    variable: UpdatedVariable, variables: Mapping[str, UpdatedVariable], forecasts: xr.Dataset
) -> VariableSolution:
    """Solve a variable's update at each start, and tell its settings.

    ``variables`` are all those of the ``forecasts``, and have gathered their evidence.
    """
    predictors = _predictors(variable, variables)
    observed = [each for each in (variable, *predictors) if each.inputs]
    starts = sorted({start for each in observed for start in each.inputs})

    @cache
    def winds() -> Callable[[int], Wind] | None:
        """Return the wind of each start. It is read only if some update travels."""
        matched = observed[0].matched
        assert matched is not None
        return forecast_wind(forecasts, variable.places, matched)

    by_start = {}
    used: set[str] = set()
    for start in track(starts, f"Weighing the observations for {variable.name}"):
        inputs = _joint_inputs(variable, predictors, start) or variable.inputs.get(start)
        if inputs is None:
            continue
        update = on_its_ground(variable.with_options(inputs.update), variable)
        travels = any(each.advection for each in update.hyperparameters)
        wind_of = winds() if travels else None
        wind = wind_of(start) if wind_of else None
        by_start[start] = solve_update(update, inputs.evidence, variable.places.geometry, wind)
        used.update(_predictors_in(inputs.evidence, variable))

    solution = VariableSolution(by_start, tuple(sorted(used)))
    if by_start:
        _tell_settings(variable, solution)
    return solution


def on_its_ground(update: BlendedUpdate, variable: UpdatedVariable) -> BlendedUpdate:
    """Return an update whose past errors know the depth of each site, if they have a part for the terrain."""
    if update.past.terrain is None:
        return update
    depths = variable.places.ground.depths
    if variable.places.is_grid:
        descent = variable.matched.sites.descent if variable.matched else None
        depths = None if descent is None else descent.depths
    return replace(update, past=replace(update.past, depths=depths))


def _predictor_names(variable: UpdatedVariable) -> tuple[str, ...]:
    """Return the names of a variable's cross-variable predictors, in the order of their numbers."""
    if variable.trained is None or variable.trained.cross_variable is None:
        return ()
    return variable.trained.cross_variable.names


def _predictors(variable: UpdatedVariable, variables: Mapping[str, UpdatedVariable]) -> list[UpdatedVariable]:
    """Return those of a variable's cross-variable predictors that the forecast has."""
    present = [variables[name] for name in _predictor_names(variable) if name in variables]
    # A predictor's evidence must have the transform with which it was trained.
    return [each for each in present if each.trained]


def _predictors_in(evidence: Evidence, variable: UpdatedVariable) -> list[str]:
    """Return the names of the cross-variable predictors of which some evidence has new observations."""
    numbers = np.broadcast_to(evidence.seen.variables, evidence.earlier.shape)[~evidence.earlier]
    # The number 0 is the variable's own, and its predictors count from 1.
    return [name for number, name in enumerate(_predictor_names(variable), start=1) if number in numbers]


def _joint_inputs(
    variable: UpdatedVariable, predictors: Sequence[UpdatedVariable], start: int
) -> StartInputs | None:
    """Return a start's inputs with the predictors' observations, or None if those have no part in it."""
    cross_variable = variable.trained.cross_variable if variable.trained else None
    if cross_variable is None or not predictors:
        return None
    site_numbers: SiteNumbers = {}
    others = {}
    for predictor in predictors:
        evidence = predictor.evidence(start, site_numbers)
        if evidence is not None:
            others[predictor.name] = evidence
    joint = cross_variable.join(variable.evidence(start, site_numbers), others, MOST_OBSERVATIONS)
    return None if joint is None else StartInputs(*joint)


def _tell_settings(variable: UpdatedVariable, solution: VariableSolution) -> None:
    """Tell the settings of the first start's update, and which other variables moved this one."""
    name = variable.name
    first = solution.by_start[min(solution.by_start)]
    settings = describe_update(
        first.update,
        in_space=variable.places.located and len(variable.places.points) > 1,
        observation_error=variable.options.observation_error.get(name),
    )
    if variable.trained is None:
        note(
            f"{name}: with no training, assumed {settings}. 'forerun train' learns better settings from an "
            "archive."
        )
    elif variable.transform:
        note(f"{name}: its square root is updated with {settings}.")
    else:
        note(f"{name}: updated with {settings}.")
    if solution.predictors:
        moved = "also moved" if variable.inputs else "moved"
        note(f"{name}: {moved} by the observations of {', '.join(solution.predictors)}.")
