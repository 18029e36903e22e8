"""A study of an ensemble and observations that a user brings."""

import hashlib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from forerun.errors import InputError
from forerun.study.base import Duration, Interval, Metres, Positive, Seed, Settings, Share
from forerun.study.plan import Plan, Resources
from forerun.study.products import ComparisonSettings
from forerun.verification.metrics import DEFAULT_METRICS

RUN = "standard"
METHODS = {"raw": "ingest_forecasts", "calibrated": "calibrate", "updated": "update_ensemble"}
"""The step whose store holds each method's forecasts."""


def _time(value: object) -> str:
    from forerun.formats.table_times import parse_time

    return str(parse_time(value))


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Time = Annotated[str, BeforeValidator(_time)]
Patterns = Annotated[
    list[str],
    BeforeValidator(
        lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str]
    ),
    Field(min_length=1),
]


class TableSettings(Settings):
    """How to read the observations, where the table itself does not say."""

    columns: dict[str, Text] = Field(default={})
    """Headers by name, for coordinates and variables alike, such as `{time: MESS_DATUM, ws10: F}`."""
    units: dict[str, Text] = Field(default={})
    """Units by variable, which override the table's."""
    time_format: str | None = None
    """`day-first`, `month-first`, `excel`, `unix`, or a pattern such as `"%d/%m/%y %H:%M"`."""
    timezone: str | None = None
    """The zone of times that state none, such as `Europe/Berlin`. By default UTC."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    missing: list[Text] = Field(default=[])
    """Further markers of missing values."""
    encoding: str | None = None
    """Of a text file that is neither UTF-8, UTF-16 nor Windows-1252."""
    sheet: Text | None = None
    """Of a workbook that has several."""


class RealUpdateSettings(Settings):
    """The update. What is left out, other than `after`, is learned."""

    after: Duration | None = None
    """Each start is updated with what was observed up to this lead. By default the first lead."""
    radius: Metres | None = None
    """Where the ensemble's taper in space reaches zero."""
    time_radius: Interval | None = None
    """Where its taper in time reaches zero."""
    ensemble_weight: Share | None = None
    """From 0 for the covariance of past errors alone to 1 for the ensemble's alone."""
    damping: Share | None = None
    """Multiplies every increment."""
    observation_error: dict[str, Positive] = Field(default={})
    """Standard deviations by variable, in the forecast's units."""


class RealReportSettings(Settings):
    """The report."""

    title: str | None = None
    """By default the study's name."""
    credit: str | None = None
    """Whose data these are."""


class RealStudy(Settings):
    """A real study. Relative paths start from the workspace."""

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

    @property
    def comparisons(self) -> list[ComparisonSettings]:
        return [
            ComparisonSettings(reference_method="raw"),
            ComparisonSettings(reference_method="calibrated", methods=["updated"]),
        ]

    def metrics(self, experiment: str) -> list[str]:
        """Return the scores to compute."""
        return [*DEFAULT_METRICS, "coverage_90"]


class IngestTask(Settings):
    """``ingest``: forecasts, or with ``table`` the observations. ``stamp`` changes when a file does."""

    paths: list[str]
    stamp: str
    variables: list[str] = Field(default=[])
    table: TableSettings | None = None


class SplitTask(Settings):
    """The steps that train or verify."""

    train_until: Time | None = None
    after: Duration | None = None


def _survey(key: str, patterns: list[str]) -> tuple[str, int]:
    """Return a digest of some files' sizes and times, and their size."""
    from forerun.formats.paths import expand_paths

    try:
        paths = expand_paths(patterns)
    except InputError as error:
        raise InputError(f"{key}: {error}, which counts from {Path.cwd()}") from None
    files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    states = [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]
    return hashlib.sha256(repr(states).encode()).hexdigest()[:16], sum(size for size, _ in states)


def plan_real(study: RealStudy) -> Plan:
    """Return a job for each step. Each works through the archive block by block."""
    plan, stores = Plan(), dict[str, str]()
    (stamp, size), (table_stamp, table_size) = (
        _survey("forecasts", study.forecasts),
        _survey("observations", [study.observations]),
    )
    # Blocks bound the memory that the forecasts take; a table is held whole, as text at first.
    memory = 1000 + min(30 * size // 2**20, 4000) + 40 * table_size // 2**20
    resources = Resources(memory_mb=memory, minutes=20 + (size + 10 * table_size) // 2**26)

    def add(step: str, task: Settings, *reads: str) -> None:
        stores[step] = plan.add(step, RUN, task, {role: stores[role] for role in reads}, resources)

    for part, task in {
        "forecasts": IngestTask(paths=study.forecasts, stamp=stamp, variables=study.variables),
        "observations": IngestTask(paths=[study.observations], stamp=table_stamp, table=study.table),
    }.items():
        stores[f"ingest_{part}"] = plan.add("ingest", part, task, {}, resources)
    data = ("ingest_forecasts", "ingest_observations")
    split = SplitTask(train_until=study.train_until, after=study.update.after)
    add("train_ensemble_mos", SplitTask(train_until=study.train_until), *data)
    add("calibrate", Settings(), "ingest_forecasts", "train_ensemble_mos")
    add("train_update", split, *data, "train_ensemble_mos")
    add("update_ensemble", study.update, "calibrate", "ingest_observations", "train_update")
    add("verify_ensemble", split, *METHODS.values(), "ingest_observations")
    plan.runs[RUN] = {step.replace("verify_ensemble", "verify"): stem for step, stem in stores.items()}
    plan.experiments[RUN] = [RUN]
    return plan
