"""How far a live study's files let its cycle go. Times are seconds since 1970."""

from dataclasses import dataclass
from math import inf, nextafter

import numpy as np

from forerun.arrays import Indices
from forerun.engine.plan import Plan
from forerun.errors import InputError
from forerun.formats.forcing.listing import list_forcing
from forerun.models.space import Space
from forerun.progress import quietly
from forerun.real.cycle_reports.network import TableNetwork
from forerun.stages.forecast.latest import leads_from_analysis, since_1970
from forerun.stages.forecast.newest import believed_times
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.nature.observing import TableNetworkSettings
from forerun.stages.real.listing import WithheldLimit
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports
from forerun.streams import stream
from forerun.units import DAY, day_of


@dataclass(frozen=True)
class Pace:
    """What decides the newest analysis.

    Attributes:
        experiments: They share their ``interval`` and their tables.
        start: The date of day 0.
        updates: Whether reports between two analyses update the forecast, so that the next one waits.
    """

    experiments: list[ForecastStage]
    start: str
    updates: bool

    @property
    def observing(self) -> TableNetworkSettings:
        observing = self.experiments[0].observing
        assert isinstance(observing, TableNetworkSettings)
        return observing

    @property
    def space(self) -> Space:
        """That of the model's own variables."""
        return self.experiments[0].forecast_model.build().present_space

    def newest(self, reports: Reports) -> tuple[int, int, list[str]]:
        """Return the times of the newest analysis and report, and why any later report has to wait."""
        day_zero = since_1970(self.start)
        interval = self.experiments[0].interval
        times = _times_with_values(reports, after=day_zero)
        believed = believed_times(times, day_zero, interval)
        warnings = [_doubt(reports, int(times[len(believed)]))] if len(believed) < len(times) else []
        if not len(believed):
            raise InputError(
                f"observing.file: the cycle waits for its first report after the start, {self.start}: "
                + (warnings[0] if warnings else f"{self.observing.file} has none. Check both keys.")
            )
        report = int(believed[-1])
        cycles, rest = divmod(report - day_zero, interval)
        if rest and not (self.updates and cycles):
            cycles += 1
        time = cycles * interval
        for experiment in self.experiments:
            time = self._within_forcing(experiment, time, warnings)
        return day_zero + time, report, warnings

    def _within_forcing(self, experiment: ForecastStage, time: int, warnings: list[str]) -> int:
        """Return the last analysis, up to some seconds from day 0, whose forecast the forcing covers."""
        model = experiment.forecast_model
        reach = model.forced_until(self.start)
        if reach is None:
            return time
        files = str(model.forcing_files())
        warnings += list_forcing(files).passed_over
        longest = leads_from_analysis(experiment)[-1]
        covered = (reach - longest) // experiment.interval * experiment.interval
        if covered >= time:
            return time
        day_zero = since_1970(self.start)
        waits = (
            f"the forecast from {iso_time(day_zero + time)}Z waits for forcing: it runs to "
            f"{iso_time(day_zero + time + longest)}Z, and {files} can drive the model until "
            f"{iso_time(day_zero + reach)}Z."
        )
        if covered <= 0:
            raise InputError(f"model.forcing: {waits}")
        warnings.append(waits)
        return covered

    def late_forcings(self) -> dict[str, int]:
        """Return the first date of each forcing that begins after day 0, as when old files are deleted."""
        globs = {each.forecast_model.forcing_files() for each in self.experiments}
        firsts = {files: list_forcing(files).first for files in globs if files}
        return {files: first for files, first in firsts.items() if first > since_1970(self.start)}

    def require_forcing(self, plan: Plan) -> None:
        """Refuse, before any result is deleted, to cycle through days whose forcing is not there."""
        if not plan.forced_since:
            return
        settled = plan.settled()
        cycles = (job for job in (plan.jobs | plan.on_request).values() if job.step.follows == "cycle")
        due = [job for job in cycles if job.name not in settled]
        if not due:
            return
        job = min(due, key=lambda job: job.days.first)
        # If the block before it has been pruned, the cycle has to begin again.
        is_whole = all((plan.root / f"{name}.zarr").exists() for name in job.input_names() if name in settled)
        needed = since_1970(self.start) + (job.days.first - 1 if is_whole else 0) * DAY
        files, first = max(plan.forced_since.items(), key=lambda item: item[1])
        if needed < first:
            raise InputError(
                f"model.forcing: {files} begins at {iso_time(first, 'm')}, and the cycle has to run from "
                f"{iso_time(needed, 'm')}: add the earlier files, or start later. If it has run before, a "
                f"setting, the code or a report of day {job.days.first} has changed: you may undo that"
            )

    def withheld(self, reports: Reports) -> WithheldLimit:
        """Return which stations are withheld. The first day is read again only if it has changed."""
        day_zero = since_1970(self.start)
        first_day = day_of(int(_times_with_values(reports, after=day_zero)[0]) - day_zero)
        span = day_zero + (first_day - 1) * DAY + 1, day_zero + first_day * DAY
        stamp = digest(reports.stamp(*span), self.observing.model_dump(mode="json"), self._grid())
        before = reports.catalogue.listing.progress
        if before is not None and before.withheld.stamp == stamp:
            return before.withheld
        below = _withheld_below(self._first_network(reports, span), self.observing.withhold)
        return WithheldLimit(below, stamp)

    def _grid(self) -> object:
        """Return what decides, besides their places, which stations lie inside the model."""
        variables = self.space.variables
        return {name: [each.size, *map(list, each.axes.values())] for name, each in variables.items()}

    def _first_network(self, reports: Reports, span: tuple[int, int]) -> TableNetwork:
        """Return the first day's reports. If no table of it can be used, the settings are to blame."""
        space = self.space
        tables = reports.read(*span)
        failures = {}
        with quietly():
            for path in tables:
                try:
                    self.observing.network_of(
                        space, reports.joined({path: tables[path]}, self.observing.table), 0.0
                    )
                except InputError as error:
                    failures[path] = error
            if len(failures) == len(tables):
                raise InputError(f"observing: {next(iter(failures.values()))}")
            usable = reports.joined(tables, self.observing.table, without=failures)
            network: TableNetwork = self.observing.network_of(space, usable, 0.0)
        return network


def _times_with_values(reports: Reports, after: int) -> Indices:
    """Return the sorted times of the tables' rows, but for those that end a table and have no value yet."""
    found = [np.empty(0, np.int64)]
    for table in reports.tables.values():
        times = reports.catalogue.hashes_by_time[table.store][:, 0]
        found.append(times[(times > after) & (times <= (table.last_value or -inf))])
    return np.unique(np.concatenate(found))


def _doubt(reports: Reports, time: int) -> str:
    """Return the warning of a report whose date is not believed."""
    hours = reports.catalogue.hashes_by_time
    path = next(path for path, table in reports.tables.items() if time in hours[table.store][:, 0])
    return (
        f"{path} has a report of {iso_time(time)}Z, long after the others or ahead of the clock, so the "
        "cycle does not go there yet. If the date is wrong, correct or withdraw the file."
    )


def _withheld_below(network: TableNetwork, share: float) -> float:
    """Return the draw below which a station is withheld, so that it never changes sides as others come.

    It is the ``share`` itself, moved just so far that it parts the first day's stations in that ratio.
    """
    names = np.unique(network.rows["name"][network.rows["inside"]].to_numpy(str))
    draws = sorted(stream(0, name).random() for name in names)
    count = round(share * len(draws))
    if not 0 < count < len(draws):
        return share
    return min(max(share, nextafter(draws[count - 1], 1)), draws[count])
