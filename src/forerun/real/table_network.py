"""A table of real reports as a cycle's observations, read and checked as an update's are.

``table_network`` reads the table. ``TableNetwork.listed`` checks its reports and sorts them into cycles, and
``listed_reports`` hands one cycle's reports to the analysis.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.analysis.cycling import Observer
from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError, require, suggest
from forerun.formats.observations import as_table, read_tables
from forerun.formats.tables.kept_columns import OBSERVED
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.formats.tables.times import parse_time
from forerun.formats.user_code.python_file import function_in
from forerun.models.base import Model, observed_space
from forerun.models.frameworks.functions import in_framework
from forerun.models.space import Space
from forerun.observing.derivatives import WithAdjoint
from forerun.observing.networks import in_order, observed_variables, withheld_stations
from forerun.observing.observations import Network
from forerun.observing.report_operator import ReportFunction, ReportOperator, check_arguments
from forerun.progress import note
from forerun.real.cycle_reports.counts import counts_by_cycle
from forerun.real.cycle_reports.instruments import BiasGroups, with_instruments
from forerun.real.cycle_reports.listed_reports import (
    LABELS,
    observations_of,
    operator_network,
    operator_observer,
    reports_observer,
)
from forerun.real.cycle_reports.operator_rows import (
    Errors,
    checked_rows,
    frame_columns,
    in_given_spelling,
    operator_columns,
    operator_rows,
)
from forerun.real.cycle_reports.physical_limits import impossible_rows, require_possible_values
from forerun.real.cycle_reports.variable_checks import checked_variable, scale_of_reports
from forerun.real.cycle_reports.variable_rows import own_variables_rows
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.matching.model_rows import coordinates_of, further_columns
from forerun.real.matching.rejections import EXCLUDED, Tally, rejected_reports
from forerun.streams import stream
from forerun.units import parse_duration

_SECOND = np.timedelta64(1, "s")
_ALWAYS = range(np.iinfo(np.int64).min, np.iinfo(np.int64).max)


@dataclass(frozen=True, eq=False)
class TableNetwork:
    """Reports at any places and times, of a model's variables or for a user's operator.

    ``table_network`` makes one.

    Attributes:
        space: The model's.
        rows: The tidy table's rows of the observed variables, with the columns that ``model_rows`` adds, and
            with ``withheld``, which is true for the stations that no analysis uses. With an operator or a
            bias, they also have those that ``with_instruments`` adds.
        reading: How the table was read.
        through: With an operator, its network in a cycle without reports.
        bias: Which instruments have a bias to estimate.
        unobserved: The ``time`` and ``variable`` of the rows that ``variables`` keeps from an operator.
    """

    space: Space
    rows: pd.DataFrame
    reading: Reading
    through: Network | None = None
    bias: BiasGroups | None = None
    unobserved: pd.DataFrame = field(default_factory=pd.DataFrame)

    @cached_property
    def _times(self) -> np.ndarray:
        return self.rows["time"].to_numpy().astype("datetime64[s]")

    def between(self, after: np.datetime64, until: np.datetime64) -> Mask:
        """Return which rows are later than one time, and no later than another."""
        return np.asarray((self._times > after) & (self._times <= until))

    def require_reports(self, after: np.datetime64, until: np.datetime64) -> None:
        """Raise an error if no report lies between two times, or if an anchor has none at all."""
        if self.bias is not None:
            self.bias.require_anchors(self.rows, self.reading.source)
        if self.between(after, until).any():
            return
        if self.rows.empty:
            raise InputError(f"{self.reading.source} has no reports")
        first, last = np.array([self._times.min(), self._times.max()], "datetime64[m]")
        begin, end = np.array([after, until], "datetime64[m]")
        raise InputError(
            f"{self.reading.source} runs from {first} to {last}, and has no report between {begin} "
            f"and {end}: set the date of day 0, as in start: {first}"
        )

    def checked(
        self, climate: Array | None, is_climate: bool = True
    ) -> tuple[pd.DataFrame, dict[str, Tally]]:
        """Return the rows that pass quality control, and each variable's tally.

        Their ``value`` is in the model's units, and their ``scale`` is an ordinary forecast error.

        Args:
            climate: ``(sample, size)`` states of the model, which stand for a forecast in the checks. An
                operator's reports need none, but meet no physical limits without them.
            is_climate: False if those are only some states, such as the first members. They then tell
                whether a variable is the quantity of its name, and no report is judged by them.
        """
        if self.through is not None:
            assert isinstance(self.through.operator, ReportOperator)
            impossible = impossible_rows(self.through.operator, self.rows, climate)
            usable, tallies = checked_rows(self.rows, self.reading.excluded, impossible)
            usable = usable.assign(scale=scale_of_reports(usable))
        elif climate is None:
            raise InputError(
                "reports of the model's own variables need some of its states, such as the members"
            )
        else:
            parts = [self.rows[:0].assign(scale=0.0)]
            tallies = {}
            for key, rows in self.rows.groupby("variable", sort=False):
                name = str(key)
                table = ObservationTable(rows, self.reading)
                states = climate[:, self.space.slices[name]]
                part, tallies[name] = checked_variable(self.space, name, table, states, is_climate)
                parts.append(part)
            usable = pd.concat(parts)
        for name, tally in tallies.items():
            if self.through is not None or not is_climate:  # or else the climate has judged the units
                require_possible_values(name, tally, self.reading.source)
            note(f"{name}: {tally}")
        return usable, tallies

    def listed(
        self,
        climate: Array | None,
        start: np.datetime64,
        interval: int,
        times: range,
        *,
        is_climate: bool = True,
        may_be_empty: bool = False,
    ) -> xr.Dataset:
        """Return the checked reports of some cycles. Each goes to the first analysis no earlier than it.

        Args:
            climate: As for ``checked``.
            start: The date of the time 0.
            interval: The seconds from one analysis to the next.
            times: The times of the wanted analyses, in seconds.
            is_climate: As for ``checked``.
            may_be_empty: Whether it is no error if none of the table's rows can be used.

        Returns:
            Along the axis ``used_at``, a column for the ``value``, the ``error``, each of the ``LABELS`` and
            of the place's coordinates, and those of any operator's frame. ``used_at`` is the time of a
            report's analysis, and ``lag`` the seconds by which the report is older. The attribute
            ``rejected`` has those cycles' rejected reports as JSON, and ``counts`` their ``counts_by_cycle``.
        """
        rows, tallies = self.checked(climate, is_climate)
        told = [f"{name}: {tally}" for name, tally in tallies.items()]
        if rows.empty and not may_be_empty:
            raise InputError(f"{self.reading.source}: no observation could be used. {'. '.join(told)}")

        def in_cycles(reports: pd.DataFrame) -> pd.DataFrame:
            observed_at = (reports["time"].to_numpy() - start) // _SECOND
            # The seconds from each report to the next multiple of the interval, or 0 if it is on one.
            lag = -observed_at % interval
            return reports.assign(used_at=observed_at + lag, lag=lag)

        def of_wanted_cycles(reports: pd.DataFrame) -> pd.DataFrame:
            reports = in_cycles(reports)
            return reports[(reports["used_at"] >= times.start) & (reports["used_at"] < times.stop)]

        columns = self._columns(of_wanted_cycles(rows))
        # The reports are sorted by analysis, then oldest first, and then by what they are.
        order = self._content_order(columns)
        order = order[np.lexsort([-columns["lag"][order], columns["used_at"][order]])]
        rejected = of_wanted_cycles(rejected_reports(tallies)).drop(columns=["used_at", "lag"])
        attrs = {"tallies": told, "rejected": rejected.to_json(orient="records", date_format="iso")}
        if times != _ALWAYS:
            counts = counts_by_cycle(in_cycles(self._by_kind(rows, tallies)), times, interval)
            attrs["counts"] = json.dumps(counts)
        return xr.Dataset({name: ("used_at", values[order]) for name, values in columns.items()}, attrs=attrs)

    def _by_kind(self, usable: pd.DataFrame, tallies: Mapping[str, Tally]) -> pd.DataFrame:
        """Return the ``time``, ``variable`` and ``kind`` of the reports that ``counts_by_cycle`` counts."""
        rejected = rejected_reports(tallies)
        kinds = {
            "usable": usable[~usable["withheld"].astype(bool)],
            "faulty": rejected[rejected["reason"] != EXCLUDED],
            "missing": self.rows[self.rows["value"].isna()],
        }
        parts = [rows[["time", "variable"]].assign(kind=kind) for kind, rows in kinds.items()]
        if self.through is not None and self.through.variables == (OBSERVED,):
            parts = [part.assign(variable=OBSERVED) for part in parts]
        parts.append(self.unobserved.assign(kind="unobserved"))
        return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)

    def _columns(self, rows: pd.DataFrame) -> dict[str, Any]:
        names = ["used_at", "value", "error", *LABELS, *coordinates_of(self.space)]
        columns = {name: rows[name].to_numpy() for name in names if name in rows}
        if self.through is None:
            return columns
        if self.through.variables == (OBSERVED,):
            columns["variable"] = np.full(len(rows), OBSERVED, object)
        return columns | frame_columns(rows)

    def _content_order(self, columns: Mapping[str, Any]) -> Indices:
        """Return an order of reports that does not depend on that of the table's rows or files.

        For the model's own variables it is that of a simulated network.
        """
        if self.through is not None:
            keys = [name for name in ("instrument", *coordinates_of(self.space), "name") if name in columns]
            keys += sorted(set(columns) - set(keys))
            return pd.DataFrame(columns).sort_values(keys).index.to_numpy()
        first = np.argsort(columns.get("instrument", columns["variable"]), kind="stable")
        network = observations_of(self.space, {name: each[first] for name, each in columns.items()}).network
        return first[in_order(network)]

    def observer(
        self,
        start: Any,
        interval: str | int,
        states: Array | None = None,
        *,
        is_climate: bool = False,
        size: int | None = None,
    ) -> Observer:
        """Return what gives each cycle's observations to ``System.advance``.

        Args:
            start: The date of cycle 0.
            interval: The time between analyses, such as ``6h``, or its seconds.
            states: ``(member, size)``, such as the first members. An operator's reports need none.
            is_climate: Whether those sample the model's climate, so that reports may be judged by them.
            size: Of the cycled state, if estimated parameters follow the model's own elements.
        """
        step = parse_duration(interval) if isinstance(interval, str) else interval
        require(interval=step, least=1, whole=True)
        date = start if isinstance(start, np.datetime64) else np.datetime64(parse_time(start))
        listed = self.listed(states, date, step, _ALWAYS, is_climate=is_climate)
        columns = {str(name): each.to_numpy() for name, each in listed.variables.items()}

        def reports(cycle: int) -> dict[str, Any]:
            rows = slice(*np.searchsorted(columns["used_at"], [cycle * step, cycle * step + 1]))
            return {name: values[rows] for name, values in columns.items()}

        if self.through is not None:
            return operator_observer(self.through, reports)
        return reports_observer(self.space, size or self.space.size, reports)

    def withholding_below(self, threshold: float) -> "TableNetwork":
        """Return the network that withholds each station whose name's hash, from 0 to 1, is below that."""
        names = [name for name in self.rows["name"].unique() if stream(0, name).random() < threshold]
        return replace(self, rows=self.rows.assign(withheld=self.rows["name"].isin(names)))


def carried_columns(
    space: Space, error: Errors, variables: Sequence[str] | None, has_operator: bool, bias: BiasGroups | None
) -> dict[str, list[str]]:
    """Return the columns that a table's reader must carry for a cycle."""
    if has_operator:
        return operator_columns(space)
    wanted = [space.variables[name] for name in observed_variables(space, variables)]
    return further_columns(space, wanted, with_error=error is None) | (bias.carried if bias else {})


def table_network(
    space: Space | Model,
    table: str | Path | pd.DataFrame | xr.Dataset | ObservationTable,
    error: float | str | Mapping[str, float | str] | None = None,
    *,
    variables: Sequence[str] | None = None,
    withhold: float = 0.0,
    options: TableOptions | None = None,
    exclude: Exclusions = None,
    operator: ReportFunction | str | Path | None = None,
    bias: Mapping[str, Any] | None = None,
    adjoint: Callable[..., Any] | None = None,
    framework: str | None = None,
) -> TableNetwork:
    """Return real observations to cycle on. The arguments mean what the keys of ``network: table`` do.

    Args:
        space: The model, or its space.
        table: The reports: a path or a glob, a frame or a dataset.
        error: Their standard deviation, for all or by variable, such as ``1hPa``. By default the table's
            column ``error``.
        variables: Those to observe, which the table must then hold. By default all that it holds.
        withhold: The share of the stations that no analysis uses, so that they can judge it.
        options: How to read the table.
        exclude: Stations never to use: names, or a table of them.
        operator: ``observe(states, reports)``, or a Python file that defines it. It is given a frame of the
            table's rows, and returns what each member would show in each: ``(member, row)``.
        bias: Such as ``{"by": "instrument", "anchors": ["sonde"]}``. A bias is estimated for each value of
            that column, but for the anchors.
        adjoint: The operator's, as ``adjoint(states, gradients, reports)``.
        framework: ``jax`` or ``torch``, if ``operator`` is a function of that library's arrays.
    """
    if adjoint is not None:
        if operator is None:
            raise InputError("an adjoint belongs to an operator: give that too")
        operator = WithAdjoint(report_function(operator, framework), adjoint)
        framework = None  # It takes NumPy's arrays from here on.
    require(withhold=withhold, least=0, most=1)
    space = observed_space(space)
    groups = None if bias is None else BiasGroups.of(bias)
    through = None
    if operator is not None:
        through = operator_network(space, report_function(operator, framework), variables)
    carried = carried_columns(space, error, variables, through is not None, groups)
    if isinstance(table, str | Path):
        tidy = read_tables(table, options, carried=carried)
    else:
        tidy = as_table(table, options, carried)
    tidy = with_exclusions(tidy, exclude)
    # A tidy table may be a few days of a longer one, and lack a variable in that time.
    required = [] if isinstance(table, ObservationTable) else list(variables or ())

    unobserved = pd.DataFrame()
    if tidy.rows.empty:
        rows = _no_rows(space, tidy, groups)
    elif through is None:
        rows = own_variables_rows(space, tidy, error, variables, required)
    else:
        tidy = in_given_spelling(tidy, error, variables)
        absent = sorted(set(required) - set(tidy.rows["variable"]))
        if absent:
            choices = suggest(absent[0], tidy.rows["variable"].unique())
            raise InputError(f"{tidy.source} has no rows whose 'variable' is {absent[0]}. {choices}")
        rows = operator_rows(space, tidy, error, variables)
        if variables:
            unobserved = tidy.rows.loc[~tidy.rows["variable"].isin(variables), ["time", "variable"]]
            for name, count in sorted(unobserved["variable"].value_counts().items()):
                note(f"{name}: left out {count} rows, since it is not among the observed variables.")
    if len(tidy.rows) and (through is not None or groups is not None):
        by_variable = through is not None or bool(space.parts)
        rows = with_instruments(rows, groups, tidy.source, by_variable=by_variable)
    rows["withheld"] = rows["name"].isin(_withheld_names(rows, withhold))
    return TableNetwork(space, rows, tidy.reading, through, groups, unobserved)


def report_function(operator: ReportFunction | str | Path, framework: str | None = None) -> ReportFunction:
    """Return a user's ``observe(states, reports)``, which may be given as its file."""
    if isinstance(operator, str | Path):
        advice = "An operator's file defines observe(states, reports), which returns (member, row)"
        function, defined = function_in(operator, "observe", ["observe_adjoint"], advice)
        if "observe_adjoint" in defined:
            function = WithAdjoint(function, defined["observe_adjoint"])
    else:
        function = in_framework(operator, "observe", framework)
    check_arguments(function)
    return function


def _no_rows(space: Space, table: ObservationTable, bias: BiasGroups | None) -> pd.DataFrame:
    """Return the rows of an empty table, with all the columns that a cycle needs."""
    numbers = dict.fromkeys([*coordinates_of(space), "level", "error"], np.nan)
    rows = table.rows.assign(**numbers, name="", instrument="", inside=False)
    return rows if bias is None else rows.assign(biased=False)


def _withheld_names(rows: pd.DataFrame, share: float) -> list[str]:
    """Return the names of the stations to withhold: a share of those that have a value inside the grid."""
    if not share or rows.empty:
        return []
    names = np.unique(rows["name"][rows["inside"]].to_numpy(str))
    return list(names[withheld_stations(list(names), share)])
