"""The jobs of a real study, from its catalogue. Times are seconds since 1970."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, ClassVar

import numpy as np

from forerun.engine.clock import current_time
from forerun.engine.jobs import Job, Step
from forerun.engine.plan import Plan
from forerun.engine.settings import Seconds
from forerun.engine.tables import TableSettings
from forerun.errors import InputError
from forerun.real.matching.pairs import TOLERANCE
from forerun.real.mos.past import MEMORY_DAYS
from forerun.real.update.apply import PAST_DAYS
from forerun.stages.real import steps
from forerun.stages.real.account import GRACE, lifetime_of
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.ingest import Combination, Ingest, Labels, stamp_of
from forerun.stages.real.latest import Latest, files_behind
from forerun.stages.real.listing import StationPlace, TableContents
from forerun.stages.real.observed import Observed
from forerun.stages.real.operation import Operation
from forerun.stages.real.products import SHOWN, LatestPage
from forerun.stages.real.pruning import first_kept
from forerun.stages.real.resources import ResourceEstimate
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.sources import combined_members, further_sources
from forerun.stages.real.status import EARLIEST
from forerun.stages.real.steps import METHODS, RUN
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports
from forerun.stages.real.training_stations import later_stations
from forerun.stages.real.verdicts import rejected_files
from forerun.store.blocks import Source
from forerun.units import DAY, format_duration

# A job may also read the reports of so long before its span. An amount's period is inferred from the spacing
# of its reports, which needs several. And a date without an hour may mean any hour of that day or the next.
_CONTEXT = 2 * DAY
# A report this far from a lead still verifies it.
_NEAR = int(TOLERANCE / np.timedelta64(1, "s"))
_PAST = PAST_DAYS * DAY
_RECENT_STARTS = 9
_TRAINED_MOS = f"train_ensemble_mos/{RUN}"
_TRAINED_UPDATE = f"train_update/{RUN}"


def _block_name(first_start: int) -> str:
    """Return a block's name, such as ``2021-07-01T1200``, from the time of its first start."""
    return iso_time(first_start).replace(":", "").removesuffix("00")


def _first_of(blocks: Mapping[str, list[int]]) -> int:
    return next(iter(blocks.values()))[0]


@dataclass
class RealJobs:
    """Adds a real study's jobs to a plan. A block's stores are named after its first start.

    Every block is ingested, calibrated, updated and, after the split, verified. The blocks up to the split
    train MOS and then the update. The newest start is updated once more, with all that has been observed.
    With ``keep``, an old block has only the jobs that the training or a newer block needs.

    Attributes:
        run: The name under which the stores and the scores are listed.
        same_age: Once the jobs are added, the span of time in which the newest start's age has no news.
    """

    run: ClassVar[str] = RUN

    plan: Plan
    catalogue: Catalogue
    keys: Operation
    table: TableSettings
    excluded: list[tuple[str, str]]
    combination: Combination | None
    delay: int

    def __post_init__(self) -> None:
        schedule = self.catalogue.schedule
        self.reports = Reports(self.catalogue)
        self.starts = schedule.starts
        self.leads = schedule.leads
        self.until = schedule.until
        self.blocks = {_block_name(starts[0]): starts for starts in schedule.blocks}
        self._times = list(schedule.starts)
        self._block_of = {start: name for name, starts in self.blocks.items() for start in starts}
        self._at_stations = not schedule.layout.grid
        self._sources = further_sources(self.catalogue, self.combination.delays if self.combination else {})
        self.after = Seconds(self.leads[0]) if self.keys.update.after is None else self.keys.update.after
        has_untrained_change = any(each > iso_time(self.until) for each in self.keys.model_changed)
        self.keep_learning = self.keys.keep_learning or has_untrained_change

    def add(self) -> None:
        """Add every job."""
        cut_offs = [after for after in (self.after, self.keys.latest.after) if after is not None]
        if min(cut_offs) < self.leads[0]:
            raise InputError(
                f"after: it is before the first lead, {format_duration(self.leads[0])}: give a later one"
            )
        kept = self._blocks_from(first_kept(self.catalogue.schedule, self.keys.keep))
        calibrated = kept
        if self._at_stations:
            calibrated = self._blocks_from(_first_of(kept) - _PAST)
        ingested = calibrated
        if self.keep_learning:
            ingested = self._blocks_from(_first_of(calibrated) - MEMORY_DAYS * DAY)
        for name, starts in (self._training_blocks | ingested).items():
            self.plan.add(self._ingest(name, starts))
        self._add_training()
        # A block is verified beside the next one's first start, so all are calibrated first.
        for name, starts in calibrated.items():
            self.plan.add(self._calibrate(name, starts, raw=f"ingest/{name}"))
        for name, starts in kept.items():
            for job in self._after_mos(name, starts, raw=f"ingest/{name}"):
                self.plan.add(job)
        self._add_run(kept)
        self._offer_whole_archive()
        self._add_latest()

    def _blocks_from(self, time: int) -> dict[str, list[int]]:
        """Return the blocks that have a start at some time or later."""
        return {name: starts for name, starts in self.blocks.items() if starts[-1] >= time}

    @property
    def _training_blocks(self) -> dict[str, list[int]]:
        """Those that begin by the split, unless the study names a training."""
        if self.keys.trained is not None:
            return {}
        return {name: starts for name, starts in self.blocks.items() if starts[0] <= self.until}

    def _add_training(self) -> None:
        """Add the jobs that train MOS and then the update, or that copy the training that is named."""
        if self.keys.trained is not None:
            for kind in (steps.TrainEnsembleMos, steps.TrainUpdate):
                self.plan.add(self._job(RUN, kind(given=self.keys.trained), {}, []))
            return
        blocks = self._training_blocks
        starts = [start for block in blocks.values() for start in block]
        observed = self._observed(None, self.until)
        until = iso_time(self.until)
        changes = self._changes_by(self.until)
        inputs: dict[str, Source] = {"ingest_forecasts": tuple(f"ingest/{name}" for name in blocks)}
        mos = steps.TrainEnsembleMos(
            train_until=until, asked=self.keys.asked, observed=observed, model_changed=changes
        )
        self.plan.add(self._job(RUN, mos, inputs, starts))
        update = steps.TrainUpdate(
            train_until=until, after=self.after, observed=observed, model_changed=changes
        )
        self.plan.add(self._job(RUN, update, inputs | {"train_ensemble_mos": _TRAINED_MOS}, starts))

    def _add_run(self, kept: Collection[str]) -> None:
        """Add the job that copies all observations, and list the stores by role for ``open_study``."""
        everything = Ingest(observed=self._observed(None, None))
        self.plan.experiments[self.run] = [self.run]
        self.plan.runs[self.run] = {
            "ingest_forecasts": tuple(f"ingest/{name}" for name in kept),
            "ingest_observations": self.plan.add(self._job("observations", everything, {}, [])),
            "train_ensemble_mos": _TRAINED_MOS,
            "train_update": _TRAINED_UPDATE,
            "calibrate": tuple(f"calibrate/{name}" for name in kept),
            "update_ensemble": tuple(self.plan.stores("update_ensemble")),
            "verify": tuple(self.plan.stores("verify_ensemble")),
        }

    def _offer_whole_archive(self) -> None:
        """Let a user ask for all starts as one block, such as ``update_ensemble/standard.zarr``."""
        starts = list(self.starts)
        ingest = self._ingest("forecasts", starts)
        jobs = [ingest, self._calibrate(RUN, starts, ingest.name), *self._after_mos(RUN, starts, ingest.name)]
        self.plan.on_request |= {job.name: job for job in jobs}

    def _add_latest(self) -> None:
        """Add the job that hands on the newest start, and offer its page."""
        start = max(self.starts)
        latest = self._latest(start, self._latest_cut_off(start))
        self.plan.add(latest)
        page = LatestPage(page=self.keys.page, observed=self._shown(start))
        inputs = {"calibrate": latest.inputs["calibrate"]}
        self.plan.on_request[page.label()] = self._job("", page, inputs, [start])

    def _latest_cut_off(self, start: int) -> int | None:
        """Return the lead up to which reports update the newest start, or None for the last."""
        return self.keys.update.after if self.keys.latest.after is None else self.keys.latest.after

    def _shown(self, start: int) -> Observed:
        """Return the reports that a start's page and products show."""
        return self._observed(start - SHOWN, start + self.leads[-1])

    def _latest(self, start: int, after: int | None) -> Job:
        """Return the job that updates the newest start with the reports up to a lead."""
        last_lead = self.leads[-1] if after is None else after
        past = self._past_starts(start)
        # With no earlier start, older reports verify nothing, and the account would count them as rejected.
        observed = self._observed(start - _PAST if past else start, start + last_lead)
        stale_after = start + (self.keys.latest.stale_after or self._usual_gap() + self.delay + GRACE)
        lifetime = lifetime_of(start, stale_after, start + self.leads[-1])
        now = current_time()
        turns = (start - EARLIEST.total_seconds(), stale_after, start + self.leads[-1])
        self.same_age = (
            max((each for each in turns if each < now.timestamp()), default=-inf),
            min((each for each in turns if each >= now.timestamp()), default=inf),
        )
        latest = Latest(
            observed=observed,
            trained_until=iso_time(self.until),
            listing=digest(files_behind(self.reports, observed), rejected_files(self.catalogue.listing)),
            sources={name: source.state(start) for name, source in self._sources.items()},
            at=self.combination.at if self.combination else None,
            every=self.keys.every,
            stale_after=stale_after,
            age_warning=lifetime.warning(now),
            products=self.keys.products,
            shown=self._shown(start) if self.keys.products else None,
            **self._updating(after, start),
        )
        inputs: dict[str, Source] = {
            "calibrate": f"calibrate/{self._block_of[start]}",
            "train_update": _TRAINED_UPDATE,
            "past": self._stores("calibrate", past),
        }
        return self._job("", latest, inputs, [*past, start])

    def _usual_gap(self) -> int:
        """Return the usual time from one start to the next."""
        gaps = np.diff(self._times[-_RECENT_STARTS:]) if len(self._times) > 1 else [DAY]
        # Runs may be unevenly spaced over the day, and one long gap may have been an outage.
        return int(np.quantile(gaps, 0.75, method="nearest"))

    def _ingest(self, name: str, starts: list[int]) -> Job:
        step = Ingest(
            labels=Labels(first=starts[0], last=starts[-1], leads=self.leads, members=self._members),
            stamp=stamp_of(self.catalogue.schedule, starts, self._sources),
            variables=self.keys.forecast_variables(),
            combination=self._combination_until(starts[-1]),
            orography=self.keys.orography,
        )
        return self._job(name, step, {}, starts)

    def _combination_until(self, start: int) -> Combination | None:
        """Return the combination with the stations that had begun to report within a day of a start."""
        begun = [place for time, place in self._later_stations if time < start + DAY]
        if self.combination is None or not begun:
            return self.combination
        return self.combination.model_copy(update={"stations": [*self.combination.stations, *begun]})

    @cached_property
    def _later_stations(self) -> list[tuple[int, StationPlace]]:
        stations = self.catalogue.listing.stations
        return later_stations(stations) if stations else []

    @cached_property
    def _members(self) -> list[int | str]:
        if self.combination is None:
            return self.catalogue.schedule.members
        first_name, *_ = self.combination.delays
        return [*combined_members(first_name, self.catalogue.schedule, self._sources)]

    def _after_mos(self, name: str, starts: list[int], raw: str) -> list[Job]:
        """Return the jobs that update and, after the split, verify the starts of a store."""
        update = self._update(name, starts)
        if starts[-1] < self.until:
            return [update]
        inputs: dict[str, Source] = {
            METHODS["raw"]: raw,
            METHODS["calibrated"]: f"calibrate/{name}",
            METHODS["updated"]: update.name,
            "following": self._stores("calibrate", self._next_run(starts[-1])),
        }
        return [update, self._verify(name, starts, inputs)]

    def _calibrate(self, name: str, starts: list[int], raw: str) -> Job:
        """Return a block's MOS job. To keep learning, it also reads the recent blocks and observations."""
        inputs: dict[str, Source] = {"ingest_forecasts": raw, "train_ensemble_mos": _TRAINED_MOS}
        if not self.keep_learning:
            return self._job(name, steps.Calibrate(), inputs, starts)
        since = starts[0] - MEMORY_DAYS * DAY
        remembered = [other for other, own in self.blocks.items() if since <= own[-1] < starts[0]]
        inputs["past"] = tuple(f"ingest/{other}" for other in remembered)
        step = steps.Calibrate(
            observed=self._observed(since, starts[-1]), model_changed=self._changes_by(starts[-1])
        )
        return self._job(name, step, inputs, starts)

    def _update(self, name: str, starts: list[int]) -> Job:
        """Return a block's update. At stations it also reads the recent blocks and observations."""
        past = self._past_starts(starts[0])
        since = starts[0] - _PAST if self._at_stations else starts[0]
        observed = self._observed(since, starts[-1] + self.after)
        step = steps.UpdateEnsemble(observed=observed, **self._updating(self.after, starts[-1]))
        inputs: dict[str, Source] = {
            "calibrate": f"calibrate/{name}",
            "train_update": _TRAINED_UPDATE,
            "past": self._stores("calibrate", past),
        }
        return self._job(name, step, inputs, [*past, *starts])

    def _updating(self, after: int | None, last_start: int) -> dict[str, Any]:
        """Return the settings of a step that updates up to a cut-off."""
        return dict(self.keys.update) | {
            "after": after,
            "members": self.keys.asked.members,
            "model_changed": self._changes_by(last_start),
        }

    def _changes_by(self, time: int) -> list[str]:
        """Return the model's changes up to a time. A job has no later ones, which would only rerun it."""
        return sorted({each for each in self.keys.model_changed if each <= iso_time(time)})

    def _past_starts(self, start: int) -> list[int]:
        """Return the earlier starts whose errors the update of a start learns from. A grid has none."""
        if not self._at_stations:
            return []
        return self._times[bisect_left(self._times, start - _PAST) : bisect_left(self._times, start)]

    def _next_run(self, start: int) -> list[int]:
        """Return the following start, if there is one and it has any of this one's valid times."""
        position = bisect_right(self._times, start)
        following = self._times[position : position + 1]
        valid = {start + lead for lead in self.leads}
        return [each for each in following if any(each + lead in valid for lead in self.leads)]

    def _stores(self, rule: str, starts: list[int]) -> tuple[str, ...]:
        """Return a rule's stores of the blocks that hold some starts."""
        return tuple(dict.fromkeys(f"{rule}/{self._block_of[start]}" for start in starts))

    def _verify(self, name: str, starts: list[int], inputs: Mapping[str, Source]) -> Job:
        first_scored = max(starts[0], self.until)
        last_valid = starts[-1] + self.leads[-1]
        observed = self._verifying(first_scored - _NEAR, last_valid + _NEAR)
        step = steps.VerifyEnsemble(train_until=iso_time(self.until), after=self.after, observed=observed)
        return self._job(name, step, inputs, starts)

    def _verifying(self, first: int, last: int) -> Observed:
        """Return the reports of a span that score forecasts."""
        return self._observed(first, last)

    def _observed(self, first: int | None, last: int | None) -> Observed:
        """Return the setting by which a job reads the reports of a span. ``None`` leaves an end open."""
        end = inf if last is None else last
        if first is not None and self._needs_context(first, end):
            first -= _CONTEXT
        return Observed.of(self.reports, first, last, self.table, self.excluded)

    def _needs_context(self, first: int, last: float) -> bool:
        """Say whether a job must also read the reports of the ``_CONTEXT`` before its span.

        It must if a variable may be an amount, as any target may, or if a table of that time has dates
        without hours.
        """
        dated = any(each.first <= last and each.last >= first - _CONTEXT for each in self._tables_of_dates)
        return (
            dated or bool(self.keys.asked.target or self.keys.trained) or not self.catalogue.schedule.instants
        )

    @cached_property
    def _tables_of_dates(self) -> list[TableContents]:
        return [table for table in self.reports.tables.values() if table.dates]

    @cached_property
    def _estimate(self) -> ResourceEstimate:
        return ResourceEstimate(self.catalogue, self.reports)

    def _job(self, name: str, step: Step, inputs: Mapping[str, Source], starts: list[int]) -> Job:
        """Return the job ``RULE/name``, with resources for its starts and its step's observations."""
        resources = self._estimate.of(starts, getattr(step, "observed", None))
        path = f"{step.label()}/{name}".rstrip("/")
        return Job(self.plan.root, path, step, dict(inputs), resources=resources)
