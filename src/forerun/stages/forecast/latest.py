"""The newest analysis of a cycle on real reports, and its forecast, as ``latest.nc``."""

import json
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from forerun.engine.clock import current_time
from forerun.engine.jobs import PART, Content, Job
from forerun.engine.registry import register
from forerun.engine.settings import Seconds, Settings, Time
from forerun.engine.stage import Run
from forerun.errors import happening, some_of
from forerun.progress import warn
from forerun.real.matching.rejections import GROSS, rejected_reports
from forerun.stages.forecast.newest import believed_times
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.forecast.steps import ForecastStep, issued
from forerun.stages.nature.observing import TableNetworkSettings
from forerun.stages.real.account import GRACE, Account, Issuing, lifetime_of
from forerun.stages.real.latest import account_of
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.steps import REFUSED
from forerun.store.blocks import Series, Source, store_names
from forerun.store.cycles import restart_from_dataset
from forerun.store.layout import dated, fields, member_numbers, to_leads, to_times
from forerun.store.records import read_record
from forerun.units import day_of
from forerun.verification.innovations import USES


def since_1970(date: str | None) -> int:
    """Return a study's ``start`` in seconds."""
    return int(to_times([0], date).astype("datetime64[s]").astype(np.int64)[0])


def with_dates(forecasts: xr.Dataset, start: str | None) -> xr.Dataset:
    """Return a cycle's stored forecasts as a provider would give them."""
    return dated(forecasts, start).drop_attrs(deep=False).drop_encoding()


@register
class LatestForecast(ForecastStep):
    """The forecast from the last analysis of a block, which has the bits of ``EnsembleForecast``."""

    members: int | None
    has_control: bool
    seed: int
    interval: int

    def run(self, job: Job) -> Content:
        restart = restart_from_dataset(job.read("cycle").open("restart"))
        start = restart.cycle * self.interval
        members = member_numbers(len(restart.states), self.has_control)
        members = members[members <= (self.members or len(members))]
        # An archive has single precision.
        states = restart.states[: len(members)].astype(np.float32).astype(np.float64)
        with happening(f"in the forecast from day {day_of(start)}"):
            forecasts = self.model.at(start, self.seed, members).forecast(states, self.leads)
        axes = {"init": to_times([start]), "lead": to_leads(self.leads), "member": members}
        space = self.space
        return issued(xr.Dataset(fields(space, space.variable, forecasts, axes, "forecast")), space)


class NewestAnalysis(Settings):
    """What ``latest.json`` is to say of the analysis from which its forecast starts.

    Attributes:
        start: The date of the study's day 0.
        time: That of the analysis, in seconds from then.
        interval: The seconds since the one before.
        tables: Those that reach into its hours.
        warnings: Those of the planning.
    """

    start: Time | None
    time: int
    interval: int
    tables: list[str]
    warnings: list[str] = Field(default=[])

    def add_to(self, account: Account, job: Job) -> None:
        """Add it to an account, from a job's inputs ``read_observations`` and ``cycle``."""
        listed = job.read("read_observations").open()
        cycle = job.read("cycle").open()
        refused = listed.attrs.get(REFUSED, {})
        account.rejected |= refused
        account.faulty |= refused
        files = [*self.tables, *account.used["observations"]]
        account.used["observations"] = [path for path in dict.fromkeys(files) if path not in refused]

        sums = cycle.isel(time=-1)
        kinds = ("assimilated", "rejected", "withheld")
        account.analysis = {
            str(name): {kind: int(sums[f"count_{kind}"][number]) for kind in kinds}
            for number, name in enumerate(cycle["observed"].to_numpy())
        }
        self._add_counts(account, listed, cycle)
        parts = [self._rejections(listed, cycle), account.rejections]
        account.rejections = pd.concat([each for each in parts if len(each)] or parts[-1:], ignore_index=True)

        account.warnings += self.warnings
        if not any(counts["assimilated"] for counts in account.analysis.values()):
            account.warnings.append("the newest analysis has taken in no report.")
        for role in ("read_observations", "cycle"):
            (name,) = store_names(job.inputs[role])
            record = read_record(job.root / f"{name}.digest")
            account.warnings += record.warnings if record else []

    def _add_counts(self, account: Account, listed: xr.Dataset, cycle: xr.Dataset) -> None:
        """Count the missing and the unobserved reports, and warn if a variable has lost most of its own."""
        assert account.analysis is not None
        has_assimilated = any(counts["assimilated"] for counts in account.analysis.values())
        without_value = Counter(self._with_use("missing", listed, cycle)["variable"].to_numpy())
        records = json.loads(listed.attrs.get("counts", "[]"))
        before_cycle = {each["variable"]: each for each in records if each["used_at"] == self.time}
        for name, found in before_cycle.items():
            if found["unobserved"]:
                account.notes.append(
                    f"{name}: left out {found['unobserved']} rows, since it is not in observing.variables."
                )
        for name, counts in account.analysis.items():
            found = before_cycle.get(name, Counter())
            counts["missing"] = found["missing"] + without_value[name]
            expected = max(found["usable"] + found["faulty"], found["usual"])
            if has_assimilated and counts["assimilated"] < expected / 2:
                account.warnings.append(
                    f"the newest analysis has taken in {counts['assimilated']} reports of {name}, where "
                    f"{expected} were expected: most are rejected or absent. Check {some_of(self.tables)}."
                )

    def _with_use(self, use: str, listed: xr.Dataset, cycle: xr.Dataset) -> xr.Dataset:
        """Return the listed reports of which the analysis made one of the ``USES``."""
        (used_at,) = to_times([self.time])
        uses = cycle["use"].to_numpy()[cycle["used_at"].to_numpy() == used_at]
        own = np.flatnonzero(listed["used_at"].to_numpy() == used_at)
        # A cycle that assimilates nothing keeps only the withheld reports, and rejects none.
        return listed.isel(used_at=own[np.flatnonzero(uses == USES.index(use))])

    def _rejections(self, listed: xr.Dataset, cycle: xr.Dataset) -> pd.DataFrame:
        """Return the reports of the analysis's hours that failed a check: of their own, or of the cycle."""
        (time,) = to_times([self.time], self.start)
        before = pd.DataFrame(json.loads(listed.attrs["rejected"]), columns=rejected_reports({}).columns)
        before["time"] = pd.to_datetime(before["time"])
        before = before[(before["time"] > time - to_leads([self.interval])[0]) & (before["time"] <= time)]

        outliers = self._with_use("rejected", listed, cycle)
        columns = {
            "time": time - to_leads(outliers["lag"].to_numpy()),
            "station": outliers["name"].to_numpy(),
            "variable": outliers["variable"].to_numpy(),
            "value": outliers["value"].to_numpy(),
            "reason": GROSS,
        }
        return pd.concat([before, pd.DataFrame(columns)]) if len(before) else pd.DataFrame(columns)


class LatestRaw(Issuing):
    """The newest analysis and its forecast, as the model made them.

    Attributes:
        rejected: By path, why each of the study's files is left out, wholly or in part.
        faulty: Those of them that somebody should look at.
    """

    analysis: NewestAnalysis
    rejected: dict[str, str] = Field(default={})
    faulty: dict[str, str] = Field(default={})

    def run(self, job: Job) -> Content:
        forecast = with_dates(job.read("latest_forecast").open(), self.analysis.start)
        start = since_1970(self.analysis.start) + self.analysis.time
        account = Account(
            start=start,
            valid_until=start + int(forecast["lead"].to_numpy()[-1] / np.timedelta64(1, "s")),
            variables={str(name): account_of(array, None) for name, array in forecast.items()},
            rejections=rejected_reports({}),
            used={"forecasts": [], "observations": []},
            rejected=dict(self.rejected),
            faulty=dict(self.faulty),
        )
        self.analysis.add_to(account, job)
        self.issue(job, forecast, account, before=None)
        return {}


def leads_from_analysis(experiment: ForecastStage) -> list[int]:
    """Return an experiment's leads, with 0 for the analysis."""
    return sorted({0, *experiment.leads})


def analysis_stores(run: Run, time: int) -> dict[str, Source]:
    """Return by role the blocks that hold the analysis of some time and its reports."""
    found: dict[str, Source] = {}
    for role in ("read_observations", "cycle"):
        series = run.stores[role]
        assert isinstance(series, Series)
        found[role] = series.name(series.block(day_of(time)))
    return found


def forecast_job(run: Run, cycle: Source) -> Job:
    """Return the job that forecasts from the last analysis in a store."""
    experiment = run.experiment
    assert isinstance(experiment, ForecastStage)
    members = experiment.forecast and experiment.forecast.members
    leads = [Seconds(lead) for lead in leads_from_analysis(experiment)]
    step = run.step(LatestForecast, leads=leads, members=members, has_control=experiment.cycle.has_control)
    inputs = {"cycle": cycle} | {role: run.stores[role] for role in sorted(step.needs())}
    # It needs no more than a block of all forecasts does.
    like = store_names(run.stores.get("ensemble_forecast", run.stores["cycle"]))[0]
    resources = run.plan.job(like).resources
    return Job(
        run.plan.root, f"{step.label()}/{run.name}", step, inputs, None, resources, start=run.period.start
    )


def raw_job(
    run: Run, analysis: NewestAnalysis, inputs: dict[str, Source], stale_age: int | None = None, **more: Any
) -> Job:
    """Return the job that issues the model's own forecast, which is stale at some age if one is given."""
    experiment = run.experiment
    assert isinstance(experiment, ForecastStage)
    start = since_1970(analysis.start) + analysis.time
    stale_after = start + (stale_age or experiment.interval + GRACE)
    lifetime = lifetime_of(start, stale_after, start + leads_from_analysis(experiment)[-1])
    warning = lifetime.warning(current_time())
    step = LatestRaw(analysis=analysis, stale_after=stale_after, age_warning=warning, **more)
    return Job(run.plan.root, step.label(), step, inputs)


def offer_latest(run: Run) -> None:
    """Offer ``latest.nc`` in a study of a fixed number of days, and warn if those outlast its reports."""
    experiment = run.experiment
    assert isinstance(experiment, ForecastStage)
    assert isinstance(experiment.observing, TableNetworkSettings)
    interval = experiment.interval
    day_zero = since_1970(run.period.start)
    rows = experiment.observing.reports(experiment.forecast_model.build().present_space).rows
    times = np.unique(rows["time"][rows["inside"]].to_numpy().astype("datetime64[s]").astype(np.int64))
    last_analysis = run.span.end // interval * interval
    believed = believed_times(times[times > day_zero], day_zero, interval) - day_zero
    time = (
        min(-(-int(believed[-1]) // interval) * interval, last_analysis) if len(believed) else last_analysis
    )
    if time < last_analysis and not run.plan.again:
        warn(
            f"{run.plan.root.name}: the reports end at {iso_time(day_zero + int(believed[-1]), 'm')}, and "
            f"the days at {iso_time(day_zero + last_analysis, 'm')}. The analyses after "
            f"{iso_time(day_zero + time, 'm')} have no reports, and are only forecasts. "
            "To stop at the newest report, set days: latest."
        )

    inputs = analysis_stores(run, time)
    jobs = []
    block = run.plan.job(str(inputs["cycle"]))
    if time < block.days.times(interval)[-1]:  # only the end of a block has a restart state
        own = {role: source for role, source in block.inputs.items() if not role.startswith(PART)}
        days = block.days._replace(last=day_of(time)).until(time)
        jobs.append(replace(block, name=f"cycle/{run.name}.latest", block=days, inputs=own))
        inputs["cycle"] = jobs[-1].name
    jobs.append(forecast_job(run, inputs["cycle"]))
    analysis = NewestAnalysis(
        start=run.period.start, time=time, interval=interval, tables=[experiment.observing.file]
    )
    jobs.append(raw_job(run, analysis, inputs | {"latest_forecast": jobs[-1].name}))
    run.plan.on_request |= {job.name: job for job in jobs}
