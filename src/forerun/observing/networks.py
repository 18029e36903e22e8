"""Networks that observe a model's variables: at grid points, at stations, or through a function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError, require, suggest
from forerun.geometry import Geometry, periods
from forerun.models.base import Model, observed_space
from forerun.models.calling import call, unlike_any_axis
from forerun.models.frameworks.functions import in_framework
from forerun.models.layouts import checked_points
from forerun.models.space import Space
from forerun.observing.derivatives import WithAdjoint
from forerun.observing.error_models import CorrelatedErrors, ErrorModel, IndependentErrors
from forerun.observing.interpolation import geometry_of, to_places
from forerun.observing.observations import Network
from forerun.observing.operators import FunctionOperator, Interpolation, Leading
from forerun.streams import stream
from forerun.units.physical import difference_in

Error = float | str | Mapping[str, float | str] | ArrayLike
"""A standard deviation, perhaps with units; one for each variable or each observation; or the matrix R."""


def observed_variables(space: Space, names: Sequence[str] | None) -> list[str]:
    """Return some variables in the state's order, by default all."""
    unknown = sorted(set(names or ()) - set(space.variables))
    if unknown:
        raise InputError(f"the model has no variable '{unknown[0]}'. {suggest(unknown[0], space.variables)}")
    return [name for name in space.variables if not names or name in names]


def errors_of(space: Space, variables: NDArray[np.str_], error: Error) -> ErrorModel:
    """Return the errors of observations of those variables."""
    if not isinstance(error, Mapping) and np.ndim(error):
        given = np.asarray(error, dtype=np.float64)
        if set(given.shape) != {len(variables)}:
            raise InputError(
                f"the errors of {len(variables)} observations cannot have the shape {given.shape}"
            )
        return (
            IndependentErrors(given * np.abs(given)) if given.ndim == 1 else CorrelatedErrors.of_matrix(given)
        )
    names, which = np.unique(variables, return_inverse=True)
    by_name: Mapping[str, Any] = error if isinstance(error, Mapping) else dict.fromkeys(names, error)
    known = {*map(str, names), *space.variables}
    unknown = sorted(set(by_name) - known)
    if unknown:
        raise InputError(f"an error is given for '{unknown[0]}'. {suggest(unknown[0], known)}")
    lacking = sorted(set(names) - set(by_name))
    if lacking:
        raise InputError(
            f"{lacking[0]} is observed and has no error: give it one, or leave it out of the variables"
        )
    sizes = []
    for name in names:
        try:
            sizes.append(difference_in(space.variables.get(name, space).units, by_name[name]))
        except InputError as fault:
            raise InputError(f"the error of {name}: {fault}") from None
    return IndependentErrors(np.array(sizes)[which] ** 2)


def point_network(
    space: Space | Model,
    error: Error,
    indices: Indices | None = None,
    *,
    variables: Sequence[str] | None = None,
    stride: int = 1,
) -> Network:
    """Return the network that observes elements of the state, by default all that are not masked.

    Args:
        space: The model, or its space.
        error: A standard deviation, perhaps with units as in ``1hPa``; one for each variable by its name, or
            for each observation; or the matrix R.
        indices: Positions in the variables laid end to end, counting the masked elements too.
        variables: Those to observe. By default all.
        stride: Without indices, take every so many elements of each variable.
    """
    require(stride=stride, least=1, whole=True)
    space = observed_space(space)
    names = np.array([*space.variables])
    chosen = observed_variables(space, variables)
    grids = {name: each.ravel() for name, each in space.split(np.arange(space.size), -1).items()}  # type: ignore[arg-type]
    if indices is None:
        indices = np.concatenate([grids[name][::stride] for name in chosen]).astype(int)
    else:
        whole = np.concatenate([*grids.values()])
        indices = np.asarray(indices)
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(whole):
            raise InputError(f"the state has {len(whole)} elements: give indices from 0 to {len(whole) - 1}")
        masked = indices[whole[indices.astype(int)] < 0]
        if len(masked):
            raise InputError(f"element {masked[0]} is masked, and cannot be observed")
        indices = whole[indices.astype(int)].astype(int)
    indices = indices[np.isin(space.spread(names), chosen)[indices] & (indices >= 0)]
    labels = {"variable": space.spread(names)[indices], "level": space.levels[indices]}
    errors = errors_of(space, labels["variable"], error)
    if not space.parts:
        del labels["variable"]
    points = None if space.points is None else space.points[indices]
    return Network(Interpolation.at(indices, space.size), errors, points, labels=labels)


def placed_network(
    space: Space, places: Array, labels: Mapping[str, NDArray[Any]], errors: ErrorModel | None = None
) -> tuple[Network, Mask]:
    """Return the network for places with a ``variable`` and a ``level``, and which of them are inside."""
    variables = labels["variable"]
    inside = np.ones(len(places), bool)
    operators = []
    for name, variable in space.variables.items():
        if len(rows := np.flatnonzero(variables == name)):
            operator, inside[rows] = to_places(variable, places[rows], labels["level"][rows])
            operators.append((rows, operator, space.slices[name].start))
    shape = len(places), max((each.indices.shape[1] for _, each, _ in operators), default=1)
    indices = np.zeros(shape, int)
    weights = np.zeros(shape)
    for rows, operator, start in operators:
        width = operator.indices.shape[1]
        indices[rows] = start + operator.indices[:, :1]
        indices[rows, :width] = start + operator.indices
        weights[rows, :width] = operator.weights
    points = None
    if space.points is not None:  # which may have more columns than the geometry reads, or be NaN
        points = space.points[indices[:, 0]]
        points[:, : places.shape[1]] = np.where(np.isnan(points[:, :1]), np.nan, places)
    errors = errors or IndependentErrors(np.ones(len(places)))
    return Network(Interpolation(indices, weights, space.size), errors, points, labels=labels), inside


def in_order(network: Network) -> Indices:
    """Return the order of placed observations that does not depend on how they were listed."""
    assert isinstance(network.operator, Interpolation)
    places = () if network.points is None else network.points.T
    return np.lexsort([network.labels["level"], *places, network.operator.nearest])


def withheld_stations(names: Sequence[str], share: float) -> Mask:
    """Return a share of some stations. It goes by a hash of each name, so a new one seldom moves another."""
    count = round(share * len(names))
    if share and not 0 < count < len(names):
        raise InputError(
            f"a share of {share:g} of {len(names)} stations leaves none to score, or none to use"
        )
    return np.argsort([stream(0, name).random() for name in names], kind="stable").argsort() < count


def station_network(
    space: Space | Model,
    places: Any,
    error: Error,
    *,
    variables: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    withhold: float = 0.0,
    listed: bool = False,
) -> Network:
    """Return the network that observes every level of some variables, interpolated to stations.

    A station does not observe a variable that is masked there, or whose grid it lies outside of.

    Args:
        space: The model, or its space.
        places: ``(station, dimensions)``, or a table with ``lat`` and ``lon``, or ``x`` and ``y``.
        error: As for ``point_network``.
        variables: Those to observe. By default all that have a place.
        names: The stations' names. By default a table's column ``station``, or their numbers.
        withhold: The share of the stations that is kept out of the analyses, to score them.
        listed: Order the observations station by station, and not as the state's elements are.
    """
    require(withhold=withhold, least=0, most=1)
    space = observed_space(space)
    if (geometry := geometry_of(space)) is None:
        raise InputError("stations need a model whose variables have places")
    if hasattr(places, "columns"):
        names = list(places["station"]) if names is None and "station" in places else names
        places = places[list(periods(geometry))]
    places = checked_points(geometry, places, len(places))[:, : len(periods(geometry))]
    chosen = [space.variables[name] for name in observed_variables(space, variables)]
    chosen = [each for each in chosen if variables or geometry_of(each)]
    columns = [(each.variable, level) for each in chosen for level in each.axes.get(each.vertical, [np.nan])]
    number = np.tile(np.arange(len(places)), len(columns))
    variable, level = (np.repeat(each, len(places)) for each in zip(*columns, strict=True))
    labels = {"variable": variable, "level": level.astype(np.float64), "station": number}
    network, inside = placed_network(space, places[number], labels)
    if not inside.any():
        raise InputError("every station lies outside the grid or where it is masked: check their coordinates")
    order = (order := number.argsort(kind="stable") if listed else in_order(network))[inside[order]]
    labels = {key: values[order] for key, values in labels.items()}
    labels["name"] = np.array([str(each) for each in (range(len(places)) if names is None else names)])[
        number[order]
    ]
    if withhold:
        used, which = np.unique(labels["name"], return_inverse=True)
        labels["withheld"] = withheld_stations(list(used), withhold)[which]
    return placed_network(space, places[number[order]], labels, errors_of(space, labels["variable"], error))[
        0
    ]


def function_network(
    model: Model,
    observe: Callable[..., Any],
    error: Error,
    *,
    points: Any = None,
    levels: ArrayLike | None = None,
    variables: str | Sequence[str] | None = None,
    adjoint: Callable[..., Any] | None = None,
    framework: str | None = None,
) -> Network:
    """Return the network of a function, which may be nonlinear.

    Args:
        model: Whose states ``observe`` takes, as its ``step`` does.
        observe: Returns ``(member, observation)`` values. If it has such an argument, it is given the
            ``time``, in seconds from day 0.
        error: As for ``point_network``.
        points: ``(observation, dimensions)`` places, for localization; or a function of the time that
            returns them.
        levels: Each observation's level, for localization in the vertical.
        variables: What each observation is of: a variable of the model, or any other name.
        adjoint: Takes the states and ``(member, observation)`` gradients, and returns the gradients with
            respect to the states. The variational schemes need it for a nonlinear function of a large state.
        framework: ``jax`` or ``torch``. Then ``observe`` takes and returns that library's arrays, and its
            derivative comes from it.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"give the model itself, not a {type(model).__name__}: observe is tried on its first state"
        )
    observe = in_framework(observe, "observe", framework)
    if adjoint is not None:
        observe = WithAdjoint(observe, adjoint)
    space = model.resolved_space
    states = np.tile(model.resolved(model.initial_state(stream(0, "trial"))), (unlike_any_axis(space, 2), 1))
    operator = FunctionOperator.of(observe, space, states)
    labels = {}
    for name, values in {"variable": "observed" if variables is None else variables, "level": levels}.items():
        if values is not None:
            if np.ndim(values) and np.shape(values) != (operator.count,):
                raise InputError(f"{name}s must have one entry for each of the {operator.count} observations")
            labels[name] = np.full(operator.count, values, None if name == "variable" else float)
    if callable(points) and space.geometry is not None:
        operator = replace(operator, track=partial(_points_at, points, space.geometry, operator.count))
        points = operator.places()
    elif points is not None and space.geometry is not None:
        points = checked_points(space.geometry, points, operator.count)
    errors = errors_of(space, labels["variable"], error)
    return Network(operator, errors, points if space.geometry else None, labels=labels)


def _points_at(points: Callable[[int], Any], geometry: Geometry, count: int, time: int) -> Array:
    return checked_points(geometry, call(points, "points", time), count)


def widened(network: Network, own: int, size: int) -> Network:
    """Return the network for states of ``size`` elements, whose first ones are its ``own``."""
    if own == size:
        return network
    if isinstance(operator := network.operator, Interpolation):
        return replace(network, operator=replace(operator, size=size))
    return replace(network, operator=Leading(operator, own, size))


def staggered_lattices(space: Space, per_side: int) -> Indices:
    """Return the elements on two square lattices, the second shifted by half a spacing both ways."""
    if len(space.shape) != 2 or space.mask is not None:
        raise InputError("staggered lattices need one variable on (y, x) without a mask: use stations")
    if 2 * per_side > min(space.shape):
        raise InputError(f"per_side can be at most {min(space.shape) // 2} on this grid, not {per_side}")
    rows, columns = space.shape
    lattices = []
    for shift in (0.25, 0.75):
        place = (np.arange(per_side) + shift) / per_side
        lattices.append(np.add.outer((place * rows).astype(int) * columns, (place * columns).astype(int)))
    return np.sort(np.ravel(lattices))


def observed_elements(network: Network) -> Indices:
    """Return the element of the state that each observation is nearest to."""
    if not isinstance(network.operator, Interpolation):
        raise InputError("it needs observations of the model's own variables, at grid points or at stations")
    return network.operator.nearest
