"""The observations of a real study's job. A table that cannot go with the forecasts does not stop it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf
from typing import Annotated, Generic, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.engine.jobs import Job
from forerun.engine.settings import FROM_A_LIST, Settings, omitted_at_default
from forerun.engine.tables import TableSettings, table_keys
from forerun.errors import ChangedError, InputError
from forerun.formats.observations import no_observations
from forerun.formats.tables.table import ObservationTable
from forerun.observing.quality.series import MEMORY
from forerun.progress import quietly, warn
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import with_periods
from forerun.real.forecast.places import Places
from forerun.real.matching.columns import NoVariableError, variable_rows
from forerun.real.matching.exclusions import excluding
from forerun.real.matching.report_times import as_seconds
from forerun.real.matching.rows import match
from forerun.real.matching.units import MisfitError
from forerun.real.update.evidence import within_leads
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.selection import ReportSelection
from forerun.stages.real.table_files import Reports, correcting

Result = TypeVar("Result")
Check = Callable[[ObservationTable], object]
"""Raises an ``InputError`` if a table cannot be used."""

# To match one table takes some hundredths of a second, and the newest forecast waits for it.
_MOST_TRIED = 50
_MEMORY_SECONDS = int(MEMORY / np.timedelta64(1, "s"))


class Outcome(NamedTuple, Generic[Result]):
    """Some work's result and, by path, why each table that had to be left out was refused."""

    result: Result
    refused: dict[str, str]


class Observed(Settings):
    """The observations of a span of seconds since 1970.

    Attributes:
        stamp: Changes when any report of the ``read_span`` does.
        excluded: The study's ``listed_stations``.
        selection: Which of a cycle's reports count. By default all do.
    """

    first: int | None
    last: int | None
    stamp: str
    table: TableSettings
    excluded: list[Annotated[tuple[str, str], FROM_A_LIST]] = Field(default=[])
    selection: ReportSelection | None = None
    _as_released = omitted_at_default("selection")

    @classmethod
    def of(
        cls,
        reports: Reports,
        first: int | None,
        last: int | None,
        table: TableSettings,
        excluded: list[tuple[str, str]],
    ) -> Self:
        """Return the setting by which a job reads a span, with the stamp that its reports have now."""
        observed = cls(first=first, last=last, stamp="", table=table, excluded=excluded)
        return observed.model_copy(update={"stamp": reports.stamp(*observed.read_span)})

    @property
    def span(self) -> tuple[float, float]:
        return -inf if self.first is None else self.first, inf if self.last is None else self.last

    @property
    def read_span(self) -> tuple[float, float]:
        """The span with the days before it, by which quality control judges its reports."""
        first, last = self.span
        return first - _MEMORY_SECONDS, last

    def _reports(self, job: Job) -> Reports:
        """Return the catalogue's reports, unless those of the span have changed since the planning."""
        reports = Reports(Catalogue.read(job.root), self.selection)
        if reports.stamp(*self.read_span) != self.stamp:
            raise ChangedError("A table of observations")
        return reports

    def used_by(
        self,
        job: Job,
        forecasts: xr.Dataset | None,
        work: Callable[[ObservationTable], Result],
        *,
        required: bool = False,
    ) -> Outcome[Result]:
        """Return some work's result, made without the tables that would make it fail.

        The work is tried with all tables. If it raises an ``InputError``, it is tried without those that
        cannot be matched to the forecasts, and as a last resort with no observations at all. A correction
        must also fit the forecasts by itself: among many good values it would pass, and displace some.

        Args:
            job: The job that does the work.
            forecasts: Those that the observations are set beside, if any.
            work: Takes a tidy table.
            required: Whether the work needs observations, as training does. The error is then raised if no
                table is to blame, if all of the study's are, or if the second try fails too.
        """
        return self.used_if(job, _fit_to(forecasts), work, required=required)

    def used_if(
        self,
        job: Job,
        check: Check,
        work: Callable[[ObservationTable], Result],
        *,
        required: bool = False,
        each_alone: bool = False,
    ) -> Outcome[Result]:
        """Return what ``used_by`` does, where some ``check`` tells which tables are to blame.

        With ``each_alone``, each of the span's newest tables must fit by itself, as a correction must.
        """
        reports = self._reports(job)
        rows = reports.read(*self.read_span)

        corrections = {path: rows[path] for path in correcting(rows)}
        newest = self._newest(reports) if each_alone else {}
        misfits = self._misfits(reports, newest | corrections, check)
        _warn_of(job, misfits)
        paths = [path for path in rows if path not in misfits]

        def only(paths: Sequence[str]) -> ObservationTable:
            table = reports.joined(rows, self.table, without=rows.keys() - paths)
            if not (as_seconds(table.rows["time"].to_numpy()) >= self.span[0]).any():
                return no_observations()
            return excluding(table, self.excluded).with_reading(wanted_from=self.first)

        with table_keys("table"):
            try:
                return Outcome(work(only(paths)), misfits)
            except InputError as error:
                failure = error
            culprits = _culprits(lambda some: _fault(lambda: only(some), check), [], paths)
            refused = misfits | culprits
            if required and (not culprits or len(refused) == len(reports.tables)):
                raise failure
            _warn_of(job, culprits)
            try:
                if culprits:
                    return Outcome(work(only([path for path in rows if path not in refused])), refused)
            except InputError as error:
                if required:
                    raise
                failure = error
            result = work(no_observations())  # which fails too if the fault is not the tables'
        warn(f"{job.root.name}, {job.name} is made without observations: {failure}")
        return Outcome(result, refused)

    def fitting(self, job: Job, forecasts: xr.Dataset) -> ObservationTable:
        """Return the reports of the tables that can be set beside some forecasts."""

        def checked(table: ObservationTable) -> ObservationTable:
            with quietly(), suppress(NoVariableError):
                _match_all(with_periods(forecasts), table)
            return table

        return self.used_by(job, forecasts, checked).result

    def newest_misfits(self, job: Job, forecasts: xr.Dataset) -> dict[str, str]:
        """Return by path why each of the span's newest tables does not fit the forecasts, if it does not."""
        reports = self._reports(job)
        return self._misfits(reports, self._newest(reports), _fit_to(forecasts))

    def _newest(self, reports: Reports) -> dict[str, ObservationTable]:
        """Return by path the span's rows in each of the tables that arrived last."""
        rows = reports.read(*self.span)
        by_arrival = [path for path in reports.tables if path in rows]
        return {path: rows[path] for path in by_arrival[-_MOST_TRIED:]}

    def _misfits(self, reports: Reports, tables: dict[str, ObservationTable], check: Check) -> dict[str, str]:
        """Return by path the reason for each table whose values, taken alone, are far from the forecasts."""
        found = {}
        for path, table in tables.items():
            # Any other fault may come of taking the table alone, as when one row cannot show its period.
            with quietly(), table_keys("table"), suppress(InputError):
                try:
                    check(reports.joined({path: table}, self.table))
                except MisfitError as error:
                    found[path] = str(error)
        return found


def _warn_of(job: Job, refused: dict[str, str]) -> None:
    for reason in refused.values():
        warn(f"{job.root.name}, {job.name} is made without observations from {reason}")


def _fit_to(forecasts: xr.Dataset | None) -> Check:
    """Return the check that a table can be set beside some forecasts, if there are any."""
    return lambda table: None if forecasts is None else _match_all(with_periods(forecasts), table)


def _fault(observations: Callable[[], ObservationTable], check: Check) -> str | None:
    """Return why some observations cannot be joined or fail a check, if so."""
    try:
        with quietly(), table_keys("table"), suppress(NoVariableError):
            check(observations())
    except InputError as error:
        return str(error)
    return None


def _match_all(forecasts: xr.Dataset, table: ObservationTable) -> None:
    """Match each variable to its observations, only to raise any error that doing so meets."""
    places = Places.of(forecasts)
    for name, rows in variable_rows(forecasts, table).items():
        array = forecasts[name]
        match(array, places, rows, {"outside the leads": within_leads(array, lead_hours(array)[-1])})


def _culprits(
    fault: Callable[[list[str]], str | None], sound: list[str], suspects: list[str]
) -> dict[str, str]:
    """Find by bisection the tables that cause a fault, and return the reason for each by path.

    Args:
        fault: Returns what is wrong with some tables taken together, or ``None``.
        sound: Tables that are known to be good. Every test includes them, since two tables may be good
            alone and clash with each other.
        suspects: The tables to search.
    """
    if not suspects or (together := fault(sound + suspects)) is None:
        return {}
    if len(suspects) == 1:
        (path,) = suspects
        reason = fault(suspects) or together  # by itself, it is the only table that the message names
        return {path: reason if reason.startswith(f"{path}: ") else f"{path}: {reason}"}
    half = len(suspects) // 2
    found = _culprits(fault, sound, suspects[:half])
    sound = sound + [path for path in suspects[:half] if path not in found]
    return found | _culprits(fault, sound, suspects[half:])
