"""What a real study hands on: its newest start, and an account of the run."""

from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.engine.jobs import Content, Job
from forerun.engine.registry import register
from forerun.engine.settings import Duration, Time
from forerun.errors import ChangedError, some_of
from forerun.progress import Usage, listening, notes_in, usages_in, warn, warnings_in
from forerun.real.forecast.history import (
    is_calibrated,
    is_updated,
)
from forerun.real.matching.rejections import IMPOSSIBLE, rejected_reports
from forerun.real.stored import stored_parts
from forerun.stages.real.account import Account, Issuing
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.ingest import REFUSED_SOURCES
from forerun.stages.real.observed import Observed
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.sources import SourceState
from forerun.stages.real.steps import REFUSED, Updating
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports
from forerun.stages.real.verdicts import rejected_files
from forerun.store.blocks import store_names
from forerun.store.records import read_record


def files_behind(reports: Reports, observed: Observed) -> dict[str, list[str]]:
    """Return the files of the newest start, and the tables that reach into its hours."""
    starts = reports.catalogue.schedule.starts
    newest = max(starts)
    return {"forecasts": starts[newest].files, "observations": [*reports.between(newest, observed.span[1])]}


def account_of(array: xr.DataArray, usage: Usage | None) -> dict[str, Any]:
    """Return a variable's entry in ``latest.json``."""
    return {
        "calibrated": is_calibrated(array),
        "updated": is_updated(array),
        "observations_used": usage.used if usage else 0,
        "observations_rejected": usage.dropped if usage else {},
    }


def _lost_training(variables: dict[str, dict[str, Any]], has_training: bool) -> list[str]:
    """Return a warning if there is no MOS at all, or none for a variable that is observed."""
    if not has_training:
        return [
            "there is no training, so the forecast is not calibrated: give an archive, or the key trained."
        ]
    names = [name for name, each in variables.items() if each["observations_used"] and not each["calibrated"]]
    return [f"there is no training of {', '.join(names)}, which is not calibrated."] if names else []


def _empty_sites(forecast: xr.Dataset) -> list[str]:
    """Return a warning if any site has no value at all."""
    by_variable = [array.isnull().all(set(array.dims) - {"station"}) for array in forecast.values()]
    empty = forecast["station"].to_numpy()[np.all(by_variable, axis=0)]
    names = [str(name) for name in empty]
    return [f"there is no forecast for {some_of(names)}: check the positions under at."] if names else []


@register
class Latest(Updating, Issuing):
    """The newest start, calibrated and updated.

    Attributes:
        listing: A digest of the files that it uses, and of those that the catalogue rejects.
        sources: What each further source gives to this start.
        at: The table of the sites to hand on, if the blocks have further stations.
        every: The step of the leads to hand on.
    """

    trained_until: Time
    listing: str
    sources: dict[str, SourceState] = Field(default={})
    at: str | None = None
    every: Duration | None = None

    def files(self) -> list[str]:
        return super().files() if self.at is None else [*super().files(), self.at]

    def run(self, job: Job) -> Content:
        catalogue = Catalogue.read(job.root)
        reports = Reports(catalogue)
        files = files_behind(reports, self.observed)
        if digest(files, rejected_files(catalogue.listing)) != self.listing:
            raise ChangedError("The list of files")
        forecast = job.read("calibrate").open().isel(init=slice(-1, None))
        start = int(forecast["init"].to_numpy().astype("datetime64[s]").astype(int)[0])
        refused_sources = forecast.attrs.get(REFUSED_SOURCES, {})
        forecast.attrs = {key: value for key, value in forecast.attrs.items() if key != REFUSED_SOURCES}
        with listening() as heard:
            sources = self._sources_told(refused_sources)
            updated, refused = self.updated(job, forecast, at=self.at, every=self.every)
            if any(IMPOSSIBLE in usage.dropped for usage in usages_in(heard).values()):
                self._name_misfits(job, forecast, refused)
        used = {kind: [path for path in paths if path not in refused] for kind, paths in files.items()}
        of_sources = [path for source in sources.values() for path in source.files]
        used["forecasts"] = list(dict.fromkeys(used["forecasts"] + of_sources))
        # Tables that training had to leave out are listed as rejected too.
        trained = job.read("train_update").open()
        refused_in_training = trained.attrs.get(REFUSED, {})
        usages = usages_in(heard)
        variables = {str(name): account_of(array, usages.get(str(name))) for name, array in updated.items()}

        (block,) = store_names(job.inputs["calibrate"])
        of_mos = read_record(job.root / f"{block}.digest")
        warnings = [*warnings_in(heard), *(of_mos.warnings if of_mos else ())]
        alarms = _lost_training(variables, has_training=bool(stored_parts(trained)))
        alarms += [] if self.at is None else _empty_sites(updated)
        for alarm in alarms:
            warn(alarm)
        # The console has told of the rest already, or would on most days.
        warnings += [*self._lack_of_reports(reports, start, usages), *alarms]
        account = Account(
            start=start,
            valid_until=start + catalogue.schedule.leads[-1],
            variables=variables,
            rejections=rejected_reports(usages),
            used=used,
            rejected=rejected_files(catalogue.listing) | refused_in_training | refused,
            faulty=rejected_files(catalogue.listing, only_faults=True) | refused_in_training | refused,
            trained_until=self.trained_until if stored_parts(trained) else None,
            sources={name: source.model_dump() for name, source in sources.items()},
            warnings=warnings,
            notes=notes_in(heard),
        )
        self.issue(job, updated, account, before=forecast)
        return {}

    def _lack_of_reports(self, reports: Reports, start: int, usages: dict[str, Usage]) -> list[str]:
        """Return a warning if no report has updated the forecast, unless it is too early for any."""
        if any(usage.used for usage in usages.values()):
            return []
        newest = max((table.last for table in reports.tables.values()), default=None)
        if newest is None:
            return ["there are no reports, so the forecast is not updated."]
        if newest < start:
            return [f"there are no reports since {iso_time(newest)}Z, so the forecast is not updated."]
        if newest < start + reports.catalogue.schedule.leads[0]:
            return []
        return ["no reports of this start's hours could be used, so the forecast is not updated."]

    def _sources_told(self, refused: dict[str, str]) -> dict[str, SourceState]:
        """Return what each further source gave, and warn of those that were not on time."""
        sources = self.sources | dict.fromkeys(refused, SourceState(status="absent", files=[]))
        for name, source in sources.items():
            if source.status == "late":
                warn(f"the source {name} is late: its run of {source.run} stands in.")
            elif source.status == "absent":
                reason = refused.get(name, "no run of it that had arrived reaches this start's leads")
                warn(f"the source {name} is absent: {reason}.")
        return sources

    def _name_misfits(self, job: Job, forecast: xr.Dataset, refused: dict[str, str]) -> None:
        """Warn of tables in wrong units that passed among the others, and so only lost their own values."""
        for path, reason in self.observed.newest_misfits(job, forecast).items():
            if path not in refused:
                warn(reason)
