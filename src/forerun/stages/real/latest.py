"""What a real study hands on: its newest start, and an account of the run."""

import json
from datetime import UTC, datetime
from math import isfinite
from typing import Any

import pandas as pd
import xarray as xr
from pydantic import Field

from forerun.engine.jobs import Content, Job
from forerun.engine.registry import register
from forerun.engine.settings import Duration, Time
from forerun.errors import ChangedError
from forerun.formats.gridded.writing import write_forecasts
from forerun.progress import Usage, listening, notes_in, usages_in, warn, warnings_in
from forerun.real.forecast.history import (
    is_calibrated,
    is_updated,
)
from forerun.real.matching.rejections import EXCLUDED, FAULT_NAMES, IMPOSSIBLE, rejected_reports
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.ingest import REFUSED_SOURCES
from forerun.stages.real.observed import Observed
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.sources import SourceState
from forerun.stages.real.steps import REFUSED, Updating
from forerun.stages.real.survey import digest
from forerun.stages.real.table_files import Reports
from forerun.store.atomic import replacing

_UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


def files_behind(reports: Reports, observed: Observed) -> dict[str, list[str]]:
    """Return the files of the newest start, and the tables that reach into its hours."""
    starts = reports.catalogue.schedule.starts
    newest = max(starts)
    return {"forecasts": starts[newest].files, "observations": [*reports.between(newest, observed.span[1])]}


def _account_of(array: xr.DataArray, usage: Usage | None) -> dict[str, Any]:
    """Return a variable's entry in ``latest.json``."""
    return {
        "calibrated": is_calibrated(array),
        "updated": is_updated(array),
        "observations_used": usage.used if usage else 0,
        "observations_rejected": usage.dropped if usage else {},
    }


def _records(rejections: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return ``rejected_reports`` for JSON, which has no infinite number."""
    values = [float(f"{value:.7g}") if isfinite(value) else None for value in rejections["value"]]
    times = rejections["time"].dt.strftime(_UTC_FORMAT)
    return rejections.assign(time=times, value=pd.Series(values, dtype=object)).to_dict("records")


def _suspects(rejections: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each station and variable that quality control has rejected, with its commonest fault."""
    found = rejections[rejections["reason"] != EXCLUDED]
    return [
        {
            "station": station,
            "variable": variable,
            "fault": FAULT_NAMES[reasons.mode()[0]],
            "reports": len(reasons),
        }
        for (station, variable), reasons in found.groupby(["station", "variable"])["reason"]
    ]


@register
class Latest(Updating):
    """The newest start, calibrated and updated.

    Attributes:
        listing: A digest of the files that it uses, and of those that the catalogue rejects.
        sources: What each further source gives to this start.
        at: The table of the sites to hand on, if the blocks have further stations.
        every: The step of the leads to hand on.
    """

    outputs = ("latest.nc", "latest.json")

    trained_until: Time
    listing: str
    sources: dict[str, SourceState] = Field(default={})
    at: str | None = None
    every: Duration | None = None

    def files(self) -> list[str]:
        return super().files() if self.at is None else [*super().files(), self.at]

    def run(self, job: Job) -> Content:
        catalogue = Catalogue.read(job.root)
        files = files_behind(Reports(catalogue), self.observed)
        if digest(files, catalogue.rejected()) != self.listing:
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
        refused_in_training = job.read("train_update").open().attrs.get(REFUSED, {})
        rejected = catalogue.rejected() | refused_in_training | refused
        write_forecasts(job.root / "latest.nc", updated, settings=self.model_dump(mode="json"))
        usages = usages_in(heard)
        rejections = rejected_reports(usages)
        now = datetime.now(UTC)
        account: dict[str, Any] = {
            "made": now.strftime(_UTC_FORMAT),
            "start": f"{iso_time(start)}Z",
            "trained_until": f"{self.trained_until}Z",
            "used": used,
            "sources": {name: source.model_dump() for name, source in sources.items()},
            "rejected": [{"file": file, "reason": reason} for file, reason in rejected.items()],
            "variables": {name: _account_of(array, usages.get(str(name))) for name, array in updated.items()},
            "rejected_reports": _records(rejections),
            "suspect_stations": _suspects(rejections),
            "warnings": warnings_in(heard),
            "notes": notes_in(heard),
        }
        for name in (f"runs/{now:%Y%m%dT%H%M%S}.json", "latest.json"):
            with replacing(job.root / name) as draft:
                draft.write_text(json.dumps(account, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        return {}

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
