"""The steps of a real study. Each works through the archive block by block, as the commands do."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator, Field

from forerun.engine.jobs import Content, Job, Step
from forerun.engine.registry import register
from forerun.engine.settings import Duration, Interval, Metres, Positive, Settings, Share, Time
from forerun.engine.tables import TableSettings
from forerun.formats.forecasts import in_fields, read_forecasts
from forerun.formats.observations import as_observations, observations_dataset, read_observations
from forerun.formats.table_options import TableOptions
from forerun.real.blocks import changed
from forerun.real.calibration import calibrate
from forerun.real.training import train_mos, train_update
from forerun.real.updating import UpdateOptions, update
from forerun.real.verifying import verified_cases
from forerun.units import format_duration

RUN = "standard"


Patterns = Annotated[
    list[str],
    BeforeValidator(
        lambda value: [value] if isinstance(value, str) else value, json_schema_input_type=str | list[str]
    ),
    Field(min_length=1),
]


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


METHODS = {"raw": "ingest_forecasts", "calibrated": "calibrate", "updated": "update_ensemble"}
"""The role of the store that holds each method's forecasts."""


def _data(job: Job, forecasts: str = "ingest_forecasts") -> tuple[xr.Dataset, pd.DataFrame]:
    return job.read(forecasts).open(), as_observations(job.read("ingest_observations").open())


def _cut_off(after: int | None, forecasts: xr.Dataset) -> str:
    """Return the lead up to which observations are used, by default the first."""
    first = int(forecasts["lead"].to_numpy()[0] // np.timedelta64(1, "s"))
    return format_duration(first if after is None else after)


@register
class Ingest(Step):
    """A copy of the forecasts or, with ``table``, of the observations. ``stamp`` changes when a file does."""

    paths: list[str]
    stamp: str
    variables: list[str]
    table: TableSettings | None = None

    def run(self, job: Job) -> Content:
        if self.table is not None:
            return observations_dataset(
                read_observations(self.paths[0], TableOptions(**self.table.model_dump()))
            )
        return in_fields(changed(read_forecasts(self.paths, variables=self.variables), {}, "Copying"))


class Split(Step):
    """A step that trains or verifies."""

    train_until: Time | None = None
    after: Duration | None = None

    def until(self, forecasts: xr.Dataset) -> str:
        """Return the end of the training, by default the start that begins the last third."""
        starts = forecasts["init"].to_numpy()
        return self.train_until or str(starts[2 * len(starts) // 3].astype("datetime64[s]"))


@register
class TrainEnsembleMos(Split):
    """MOS, from what was observed until the split."""

    def run(self, job: Job) -> Content:
        forecasts, observations = _data(job)
        return train_mos(forecasts, observations, until=self.until(forecasts))


@register
class Calibrate(Step):
    """Every start after MOS."""

    def run(self, job: Job) -> Content:
        return in_fields(
            calibrate(job.read("ingest_forecasts").open(), job.read("train_ensemble_mos").open())
        )


@register
class TrainUpdate(Split):
    """The update, tuned for the study's cut-off. The store holds the MOS too, and so serves ``--trained``."""

    def run(self, job: Job) -> Content:
        (forecasts, observations), mos = _data(job), job.read("train_ensemble_mos").open().load()
        until, after = self.until(forecasts), _cut_off(self.after, forecasts)
        return train_update(forecasts, observations, mos.drop_attrs(deep=False), until=until, after=after)


@register
class UpdateEnsemble(Step, RealUpdateSettings):
    """Every calibrated start, updated with what was observed up to the cut-off."""

    def run(self, job: Job) -> Content:
        forecasts, observations = _data(job, "calibrate")
        options = UpdateOptions(**self.model_dump(mode="json", exclude={"after"}))
        trained, after = job.read("train_update").open(), _cut_off(self.after, forecasts)
        return in_fields(update(forecasts, observations, trained=trained, after=after, options=options))


@register
class VerifyEnsemble(Split):
    """Statistics of the starts that the training has not seen, in groups ``METHOD/VARIABLE``."""

    def run(self, job: Job) -> Content:
        raw, observations = _data(job)
        methods = {method: job.read(role).open() for method, role in METHODS.items()}
        since, after = self.until(raw), _cut_off(self.after, raw)
        cases = verified_cases(methods, observations, since=since, after=after)
        groups = {f"{subject.method}/{subject.variable}": statistics for subject, statistics in cases.items()}
        return {"": xr.Dataset(attrs={"groups": list(groups), "since": since, "after": after}), **groups}
