"""A real study, and its jobs."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from forerun.engine.jobs import Job, Resources, Step
from forerun.engine.plan import Plan
from forerun.engine.registry import register
from forerun.engine.settings import Seed, Time
from forerun.engine.tables import TableSettings
from forerun.errors import InputError
from forerun.formats.paths import expand_paths
from forerun.stages.real import steps
from forerun.stages.real.steps import (
    RUN,
    Patterns,
    RealReportSettings,
    RealUpdateSettings,
)
from forerun.stages.verification.settings import ComparisonSettings
from forerun.stages.verification.summaries import ScoredStudy
from forerun.verification.metrics import DEFAULT_METRICS


@register
class RealStudy(ScoredStudy):
    """A real study. Relative paths start from the workspace."""

    signs = ("forecasts", "observations")

    kind: Literal["real"] = "real"
    forecasts: Patterns
    """GRIB, NetCDF or Zarr: a path, a glob, or a list of them."""
    observations: str
    """A CSV, TSV, xlsx or NetCDF file."""
    variables: list[str] = Field(default=[])
    """The variables to study. By default all."""
    table: TableSettings = TableSettings()
    """How to read the observations."""
    train_until: Time | None = None
    """Training reads nothing observed later, and later starts are scored: by default the last third."""
    update: RealUpdateSettings = RealUpdateSettings()
    """The update."""
    seed: Seed = 0
    """Seeds the bootstrap."""
    report: RealReportSettings = RealReportSettings()
    """The report."""

    def compared(self) -> list[ComparisonSettings]:
        updated = ComparisonSettings(reference_method="calibrated", methods=["updated"])
        return [ComparisonSettings(reference_method="raw"), updated]

    def metrics(self, experiment: str) -> list[str]:
        return [*DEFAULT_METRICS, "coverage_90"]

    def add_jobs(self, plan: Plan) -> None:
        stamp, size = _survey("forecasts", self.forecasts)
        table_stamp, table_size = _survey("observations", [self.observations])
        # Blocks bound the memory that the forecasts take; a table is held whole, as text at first.
        memory = 1000 + min(30 * size // 2**20, 4000) + 40 * table_size // 2**20
        resources = Resources(memory_mb=memory, minutes=20 + (size + 10 * table_size) // 2**26)
        plan.experiments[RUN], stores = [RUN], plan.runs.setdefault(RUN, {})

        def add(step: Step, *reads: str, name: str = RUN, role: str = "") -> None:
            inputs = {each: stores[each] for each in reads}
            job = Job(plan.root, f"{step.label()}/{name}", step, inputs, resources=resources)
            stores[role or step.label()] = plan.add(job)

        for name, step in {
            "forecasts": steps.Ingest(paths=self.forecasts, stamp=stamp, variables=self.variables),
            "observations": steps.Ingest(
                paths=[self.observations], stamp=table_stamp, variables=[], table=self.table
            ),
        }.items():
            add(step, name=name, role=f"ingest_{name}")
        data, until, after = list(stores), self.train_until, self.update.after
        add(steps.TrainEnsembleMos(train_until=until), *data)
        add(steps.Calibrate(), "ingest_forecasts", "train_ensemble_mos")
        add(steps.TrainUpdate(train_until=until, after=after), *data, "train_ensemble_mos")
        add(steps.UpdateEnsemble(**dict(self.update)), "calibrate", "ingest_observations", "train_update")
        verify = steps.VerifyEnsemble(train_until=until, after=after)
        add(verify, *steps.METHODS.values(), "ingest_observations", role="verify")

    def report_parts(self, view: Any) -> Iterable[Any]:
        from forerun.stages.real.findings import real_parts

        return real_parts(view, self.report.credit)


def _survey(key: str, patterns: list[str]) -> tuple[str, int]:
    """Return a digest of some files' sizes and times, and their size."""
    try:
        paths = expand_paths(patterns)
    except InputError as error:
        raise InputError(f"{key}: {error}, which counts from {Path.cwd()}") from None
    files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    states = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]
    return hashlib.sha256(repr(states).encode()).hexdigest()[:16], sum(size for size, _ in states)
