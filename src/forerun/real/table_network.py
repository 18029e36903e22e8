"""A table of real reports as a cycle's observations, read and checked as an update's are.

``table_network`` reads the table. ``TableNetwork.listed`` checks its reports and sorts them into cycles, and
``reports_observer`` hands one cycle's reports to the analysis.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.analysis.cycling import Observer
from forerun.arrays import Array, Mask
from forerun.errors import InputError, require
from forerun.formats.observations import as_table, read_tables
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.models.space import Space
from forerun.observing.error_models import IndependentErrors
from forerun.observing.networks import (
    in_order,
    observed_variables,
    placed_network,
    widened,
    withheld_stations,
)
from forerun.observing.observations import Network, ObservationSet
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.columns import variable_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.model_rows import ModelLocator, coordinates_of, further_columns, model_rows
from forerun.real.matching.observed import Matched
from forerun.real.matching.quality import near_climate, with_positive_error
from forerun.real.matching.rejections import Tally
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import without_plain_faults

# A model's ordinary error is taken as at least this share of its climate's standard deviation. The usual
# errors of quantities are those of a good weather forecast. A cycle that starts from the climate errs more.
_SHARE_OF_CLIMATE = 0.5
# The columns of ``TableNetwork.listed``, besides those of the place.
_LISTED = ("used_at", "lag", "value", "error", "scale", "variable", "level", "name", "withheld")


@dataclass(frozen=True, eq=False)
class TableNetwork:
    """Reports of a model's variables, at any places and times. ``table_network`` makes one.

    Attributes:
        space: The model's.
        rows: The tidy table's rows of the observed variables, with the columns that ``model_rows`` adds, and
            with ``withheld``, which is true for the stations that no analysis uses.
        reading: How the table was read.
    """

    space: Space
    rows: pd.DataFrame
    reading: Reading

    @cached_property
    def _times(self) -> np.ndarray:
        return self.rows["time"].to_numpy().astype("datetime64[s]")

    def between(self, after: np.datetime64, until: np.datetime64) -> Mask:
        """Return which rows are later than one time, and no later than another."""
        return np.asarray((self._times > after) & (self._times <= until))

    def require_reports(self, after: np.datetime64, until: np.datetime64) -> None:
        """Raise an error if no report lies between two times."""
        if self.between(after, until).any():
            return
        first, last = np.array([self._times.min(), self._times.max()], "datetime64[m]")
        begin, end = np.array([after, until], "datetime64[m]")
        raise InputError(
            f"{self.reading.source} runs from {first} to {last}, and has no report between {begin} "
            f"and {end}: set the date of day 0, as in start: {first}"
        )

    def checked(self, climate: Array) -> tuple[pd.DataFrame, dict[str, Tally]]:
        """Return the rows that pass quality control, and each variable's tally.

        Their ``value`` is in the model's units, and their ``scale`` is an ordinary forecast error.

        Args:
            climate: ``(sample, size)`` states of the model, which stand for a forecast in the checks.
        """
        usable = []
        tallies = {}
        for key, rows in self.rows.groupby("variable", sort=False):
            name = str(key)
            matched = self._checked_variable(name, rows, climate[:, self.space.slices[name]])
            matched.tally.used = len(matched.values)
            tallies[name] = matched.tally
            usable.append(rows.loc[matched.row].assign(value=matched.values, scale=matched.scale))
            note(f"{name}: {matched.tally}")
        if all(rows.empty for rows in usable):
            counts = ". ".join(f"{name}: {tally}" for name, tally in tallies.items())
            raise InputError(f"{self.reading.source}: no observation could be used. {counts}")
        return pd.concat(usable), tallies

    def _checked_variable(self, name: str, rows: pd.DataFrame, climate: Array) -> Matched:
        """Return one variable's usable reports, given its ``(sample, element)`` values in the climate."""
        variable = self.space.variables[name]
        mean = climate.mean(axis=0, dtype=np.float64)
        deviation = climate.std(axis=0, dtype=np.float64)
        # These two members have the climate's mean and standard deviation.
        array = _as_forecast(variable, np.array([mean - deviation, mean + deviation]))
        matched = match(
            array,
            places=ModelLocator(variable, coordinates_of(self.space)),
            table=ObservationTable(rows, self.reading),
            limits={},
            quantity=_model_quantity(array, climate, deviation),
        )
        matched = without_plain_faults(matched)
        matched = with_positive_error(matched, rows["error"][matched.row].to_numpy())
        return near_climate(matched, rows["error"][matched.row].to_numpy(), climate)

    def listed(self, climate: Array, start: np.datetime64, interval: int, times: range) -> xr.Dataset:
        """Return the checked reports of some cycles. Each goes to the first analysis no earlier than it.

        Args:
            climate: ``(sample, size)`` states of the model.
            start: The date of the time 0.
            interval: The seconds from one analysis to the next.
            times: The times of the wanted analyses, in seconds.

        Returns:
            A column for each of ``_LISTED`` and of the place's coordinates, along the axis ``used_at``. That
            is the time of a report's analysis, and ``lag`` the seconds by which the report is older.
        """
        rows, tallies = self.checked(climate)
        observed_at = (rows["time"].to_numpy() - start) // np.timedelta64(1, "s")
        # The seconds from each report to the next multiple of the interval, or 0 if it is on one.
        lag = -observed_at % interval
        rows = rows.assign(used_at=observed_at + lag, lag=lag)
        rows = rows[(rows["used_at"] >= times.start) & (rows["used_at"] < times.stop)]
        columns = {name: rows[name].to_numpy() for name in (*_LISTED, *coordinates_of(self.space))}
        # The reports are sorted by analysis, then oldest first, and then as a simulated network's would be.
        order = in_order(observations_of(self.space, columns).network)
        order = order[np.lexsort([-columns["lag"][order], columns["used_at"][order]])]
        return xr.Dataset(
            {name: ("used_at", values[order]) for name, values in columns.items()},
            attrs={"tallies": [f"{name}: {tally}" for name, tally in tallies.items()]},
        )


def _as_forecast(variable: Space, members: Array) -> xr.DataArray:
    """Return a variable's ``(member, element)`` values as a forecast of one start and one lead."""
    return xr.DataArray(
        members[None, None],
        coords={"init": [np.datetime64(0, "ns")], "lead": [np.timedelta64(0, "ns")]},
        dims=("init", "lead", "member", "element"),
        name=variable.variable,
        attrs=dict(variable.attributes),
    )


def _model_quantity(array: xr.DataArray, climate: Array, deviation: Array) -> Quantity:
    """Return what is known of a model's variable, as far as its climate bears that out."""
    quantity = quantity_of(array)
    low, high = quantity.possible
    if not low <= climate.min() <= climate.max() <= high:
        return Quantity()  # the name is that of a quantity, but the model's values are not
    if not quantity.error:
        return quantity
    typical_deviation = float(np.mean(deviation**2)) ** 0.5
    return replace(quantity, error=max(quantity.error, _SHARE_OF_CLIMATE * typical_deviation))


def observations_of(space: Space, reports: Mapping[str, Any]) -> ObservationSet:
    """Return the observations in some rows of ``TableNetwork.listed``, given as an array for each column."""
    coordinates = [reports[name] for name in coordinates_of(space)]
    no_coordinates = np.empty((len(reports["value"]), 0))  # all there is for a model without places
    places = np.column_stack([no_coordinates, *coordinates])
    labels = {name: reports[name] for name in ("variable", "level", "lag", "scale", "withheld", "name")}
    labels["variable"] = labels["variable"].astype(str)
    network = placed_network(space, places, labels, IndependentErrors(reports["error"] ** 2))[0]
    return ObservationSet(reports["value"], network)


def reports_observer(space: Space, size: int, reports: Callable[[int], Mapping[str, Any]]) -> Observer:
    """Return the function that gives a cycle's observations.

    A cycle whose reports differ from the last one's only in their values gets the same network object. So
    what an analysis has worked out for that network, such as its localization, serves again.

    Args:
        space: The model's.
        size: Of the cycled state, in which estimated parameters may follow the model's own elements.
        reports: Gives a cycle's rows of ``TableNetwork.listed``, as an array for each column.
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


def table_network(
    space: Space,
    table: str | Path | pd.DataFrame | xr.Dataset,
    error: float | str | Mapping[str, float | str] | None = None,
    *,
    variables: Sequence[str] | None = None,
    withhold: float = 0.0,
    options: TableOptions | None = None,
    exclude: Exclusions = None,
) -> TableNetwork:
    """Return real observations to cycle on. The arguments mean what the keys of ``network: table`` do.

    Args:
        space: The model's.
        table: The reports: a path or a glob, a frame or a dataset.
        error: Their standard deviation, for all or by variable, such as ``1hPa``. By default the table's
            column ``error``.
        variables: Those to observe, which the table must then hold. By default all that it holds.
        withhold: The share of the stations that no analysis uses, so that they can judge it.
        options: How to read the table.
        exclude: Stations never to use: names, or a table of them.
    """
    require(withhold=withhold, least=0, most=1)
    wanted = [space.variables[name] for name in observed_variables(space, variables)]
    carried = further_columns(space, wanted, with_error=error is None)
    if isinstance(table, str | Path):
        tidy = read_tables(table, options, carried=carried)
    else:
        tidy = as_table(table, options, carried)
    tidy = with_exclusions(tidy, exclude)
    # Every variable is looked for, so that the column of an unobserved one is not taken for another's.
    stand_ins = {name: _as_forecast(each, np.zeros((1, 2))) for name, each in space.variables.items()}
    found = variable_rows(xr.Dataset(stand_ins), tidy)

    parts = []
    for variable in wanted:
        name = variable.variable
        if name in found:
            parts.append(model_rows(space, variable, found[name], error))
        elif variables:
            raise InputError(
                f"{tidy.source} has no reports of {name}: name their column, as in ",
                Option("columns", {name: "HEADER"}),
            )
    if not parts:
        raise InputError(f"{tidy.source} has no reports of {', '.join(each.variable for each in wanted)}")
    rows = pd.concat(parts, ignore_index=True)
    rows["withheld"] = rows["name"].isin(_withheld_names(rows, withhold))
    return TableNetwork(space, rows, tidy.reading)


def _withheld_names(rows: pd.DataFrame, share: float) -> list[str]:
    """Return the names of the stations to withhold: a share of those that have a value inside the grid."""
    if not share:
        return []
    names = np.unique(rows["name"][rows["inside"]].to_numpy(str))
    return list(names[withheld_stations(list(names), share)])
