"""A table's checked reports, listed under the cycles that use them, and handed to the analyses from there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forerun.analysis.cycling import Observer
from forerun.models.space import Space
from forerun.observing.error_models import IndependentErrors
from forerun.observing.networks import placed_network, widened
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.report_operator import ReportFunction, ReportOperator
from forerun.real.cycle_reports.operator_rows import reports_frame, scored_names
from forerun.real.matching.model_rows import coordinates_of

LABELS = ("variable", "level", "lag", "scale", "withheld", "name", "instrument", "biased")
"""The listed columns that become a network's labels. The last two may be absent."""

Listed = Mapping[str, Any]
"""Some rows of ``TableNetwork.listed``, as an array for each column."""


def _labels(reports: Listed) -> dict[str, Any]:
    labels = {name: reports[name] for name in LABELS if name in reports}
    texts = {name: labels[name].astype(str) for name in ("variable", "instrument") if name in labels}
    return labels | texts


def _places(space: Space, reports: Listed) -> Any:
    no_coordinates = np.empty((len(reports["value"]), 0))  # all there is for a model without places
    return np.column_stack([no_coordinates, *(reports[name] for name in coordinates_of(space))])


def observations_of(space: Space, reports: Listed) -> ObservationSet:
    """Return listed reports of the model's own variables as observations."""
    errors = IndependentErrors(reports["error"] ** 2)
    network = placed_network(space, _places(space, reports), _labels(reports), errors)[0]
    return ObservationSet(reports["value"], network)


def reports_observer(space: Space, size: int, reports: Callable[[int], Listed]) -> Observer:
    """Return the function that gives a cycle's observations of the model's own variables.

    A cycle whose reports differ from the last one's only in their values gets the same network object. So
    what an analysis has worked out for that network, such as its localization, serves again.

    Args:
        space: The model's.
        size: Of the cycled state, in which estimated parameters may follow the model's own elements.
        reports: Gives a cycle's listed reports.
    """
    last_layout = pd.DataFrame()
    network: Network | None = None

    def observe(cycle: int) -> ObservationSet:
        nonlocal last_layout, network
        columns = reports(cycle)
        layout = pd.DataFrame({name: columns[name] for name in columns if name not in ("value", "used_at")})
        if network is None or not last_layout.equals(layout):
            network = widened(observations_of(space, columns).network, space.size, size)
            last_layout = layout
        return ObservationSet(columns["value"], network)

    return observe


def operator_network(space: Space, function: ReportFunction, variables: Sequence[str] | None) -> Network:
    """Return the network of a user's operator in a cycle without reports."""
    operator = ReportOperator(function, space, pd.DataFrame())
    errors = IndependentErrors(np.empty(0))
    return Network(operator, errors, labels={"lag": np.empty(0, int)}, variables=scored_names(variables))


def operator_observer(empty: Network, reports: Callable[[int], Listed]) -> Observer:
    """Return the function that gives a cycle's observations through the operator of ``operator_network``."""
    operator = empty.operator
    assert isinstance(operator, ReportOperator)
    space = operator.space
    coordinates = coordinates_of(space)

    def observe(cycle: int) -> ObservationSet:
        columns = reports(cycle)
        points = None
        if space.points is not None and coordinates and coordinates[0] in columns:
            # A row that lacks a coordinate has no place, and no taper keeps it from any element.
            places = _places(space, columns)
            points = np.zeros((len(places), space.points.shape[1]))
            points[:, : places.shape[1]] = places
            points[np.isnan(places).any(axis=1)] = np.nan
        network = replace(
            empty,
            operator=replace(operator, reports=reports_frame(columns)),
            errors=IndependentErrors(columns["error"] ** 2),
            points=points,
            labels=_labels(columns),
        )
        return ObservationSet(columns["value"], network)

    return observe
