"""Issue a forecast: ``latest.nc``, its products, and the account of the run in ``latest.json``."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pydantic import Field

from forerun.engine.attempts import ACCOUNT, end_attempt
from forerun.engine.clock import current_time
from forerun.engine.jobs import Job, Step
from forerun.errors import InputError, some_of
from forerun.formats.forecasts import read_forecasts
from forerun.formats.gridded.writing import write_forecasts
from forerun.progress import warn
from forerun.real.matching.rejections import EXCLUDED, FAULT_NAMES
from forerun.stages.real.observed import Observed
from forerun.stages.real.products import write_product
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.settings import ProductSettings
from forerun.stages.real.status import UTC_FORMAT, Lifetime
from forerun.store.atomic import replacing
from forerun.store.json_text import plain_json
from forerun.units import DAY

GRACE = DAY // 2
"""By so long a start may be overdue. A global model's run is published some 8 hours after its start."""


def lifetime_of(start: int, stale_after: int, valid_until: int) -> Lifetime:
    """Return the lifetime that has these times, in seconds since 1970."""
    return Lifetime(*(datetime.fromtimestamp(time, UTC) for time in (start, stale_after, valid_until)))


@dataclass
class Account:
    """What went into a forecast, and what did not. Times are seconds since 1970.

    Attributes:
        used: The paths of the ``forecasts`` and of the ``observations``.
        rejected: By path, why a file is not used, or not all of it.
        faulty: Those of them that somebody should look at.
        rejections: The ``rejected_reports``.
        analysis: By variable, what became of the reports in the analysis, if a cycle made the forecast.
    """

    start: int
    valid_until: int
    variables: dict[str, dict[str, Any]]
    rejections: pd.DataFrame
    used: dict[str, list[str]]
    rejected: dict[str, str] = field(default_factory=dict)
    faulty: dict[str, str] = field(default_factory=dict)
    trained_until: str | None = None
    sources: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    analysis: dict[str, dict[str, int]] | None = None

    def all_warnings(self) -> list[str]:
        """Return a warning for each faulty file, then the ``warnings``, and one of rejected stations."""
        warnings: list[str] = []
        for path, reason in self.faulty.items():
            if not any(reason in each for each in (*warnings, *self.warnings)):
                warnings.append(f"rejected: {reason}" if path in reason else f"rejected {path}: {reason}")
        warnings += dict.fromkeys(self.warnings)
        suspects = _suspects(self.rejections)
        named = [f"{each['station']} ({each['variable']}: {each['fault']})" for each in suspects]
        if named:
            warnings.append(f"quality control rejects reports of {some_of(named)}.")
        return warnings

    def write(self, root: Path, stale_after: int) -> None:
        """Write ``latest.json``, and its copy in ``runs``."""
        values: dict[str, Any] = {
            "made": current_time().strftime(UTC_FORMAT),
            "start": f"{iso_time(self.start)}Z",
            "stale_after": f"{iso_time(stale_after)}Z",
            "valid_until": f"{iso_time(self.valid_until)}Z",
            "trained_until": self.trained_until and f"{self.trained_until}Z",
            "used": self.used,
            "sources": self.sources,
            "rejected": [{"file": file, "reason": reason} for file, reason in self.rejected.items()],
            "variables": self.variables,
            "rejected_reports": _records(self.rejections),
            "suspect_stations": _suspects(self.rejections),
            "warnings": self.all_warnings(),
            "notes": self.notes,
        }
        if self.analysis is not None:
            values["analysis"] = self.analysis
        for name in (f"runs/{datetime.now(UTC):%Y%m%dT%H%M%S}.json", ACCOUNT):
            with replacing(root / name) as draft:
                draft.write_text(plain_json(values, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def _records(rejections: pd.DataFrame) -> list[dict[Any, Any]]:
    """Return ``rejected_reports`` for JSON, which has no infinite number."""
    values = [float(f"{value:.7g}") if isfinite(value) else None for value in rejections["value"]]
    times = rejections["time"].dt.strftime(UTC_FORMAT)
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


class Issuing(Step):
    """A step that hands on the newest start.

    Attributes:
        stale_after: When a newer start should have come, in seconds since 1970.
        age_warning: What was wrong with its age at the planning. So a forecast is issued again as it ages.
        products: By a file's name, what to export.
        shown: The reports that the products may show.
    """

    rule = "latest"
    outputs = ("latest.nc", ACCOUNT)

    stale_after: int
    age_warning: str | None = None
    products: dict[str, ProductSettings] = Field(default={})
    shown: Observed | None = None

    def issue(self, job: Job, forecast: xr.Dataset, account: Account, before: xr.Dataset | None) -> None:
        """Write a forecast with its products and its account. ``before`` is the same without the update."""
        write_forecasts(job.root / "latest.nc", forecast, settings=self.model_dump(mode="json"))
        if self.age_warning is not None:
            warn(self.age_warning)
            account.warnings.append(self.age_warning)
        account.warnings += self._export(job, before, account.all_warnings())
        account.write(job.root, self.stale_after)
        end_attempt(job.root)

    def _export(self, job: Job, before: xr.Dataset | None, warnings: list[str]) -> list[str]:
        """Write the products of the issued forecast, and return a warning for each that cannot be made."""
        if self.shown is None:
            return []
        issued = read_forecasts(job.root / "latest.nc")
        table = self.shown.fitting(job, issued if before is None else before)
        failures = []
        for name, settings in self.products.items():
            path = job.root / "products" / name
            try:
                write_product(path, settings, issued, before=before, table=table, warnings=warnings)
            except InputError as error:
                path.unlink(missing_ok=True)  # an earlier start's would pass for this one's
                failures.append(f"the product {name} is not made: {error}")
                warn(failures[-1])
        return failures
