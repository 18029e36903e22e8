"""A table's reports as a cycle's network: checked, sorted into cycles, and handed to each analysis."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.analysis.cycling import Observer
from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError, require
from forerun.formats.tables.kept_columns import OBSERVED
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.formats.tables.times import parse_time
from forerun.models.space import Space
from forerun.observing.networks import in_order
from forerun.observing.observations import Network
from forerun.observing.report_operator import ReportOperator
from forerun.progress import note
from forerun.real.cycle_reports.counts import counts_by_cycle
from forerun.real.cycle_reports.instruments import BiasGroups
from forerun.real.cycle_reports.listed_reports import (
    LABELS,
    observations_of,
    operator_observer,
    reports_observer,
)
from forerun.real.cycle_reports.operator_rows import (
    checked_rows,
    frame_columns,
)
from forerun.real.cycle_reports.physical_limits import impossible_rows, require_possible_values
from forerun.real.cycle_reports.variable_checks import checked_variable, scale_of_reports
from forerun.real.matching.model_rows import coordinates_of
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
