"""The steps of a real study. Each job has a block of starts, and calls what the commands do."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.engine.jobs import Content, Job, Step
from forerun.engine.registry import register
from forerun.engine.settings import Duration, Time, default
from forerun.formats.gridded.periods import PERIODS, has_periods
from forerun.formats.gridded.writing import in_fields
from forerun.formats.tables.table import ObservationTable
from forerun.preemptive.blended.trials import TooLittleDataError
from forerun.progress import note, warn
from forerun.real.forecast.blocks import changed
from forerun.real.matching.rows import NothingUsedError
from forerun.real.mos.apply import calibrate
from forerun.real.stored import read_trained, stored_parts
from forerun.real.train import train_mos, train_update
from forerun.real.update.apply import PAST_DAYS, update
from forerun.real.update.options import UpdateOptions
from forerun.real.verify.cases import verified_cases
from forerun.stages.real.ingest import REFUSED_SOURCES
from forerun.stages.real.observed import Observed, Outcome
from forerun.stages.real.settings import RealUpdateSettings, TrainingSettings
from forerun.store.archive import join_starts
from forerun.store.blocks import store_names
from forerun.units import format_duration

# The name of a real study's only experiment, and of its only run.
RUN = "standard"
METHODS = {"raw": "ingest_forecasts", "calibrated": "calibrate", "updated": "update_ensemble"}
"""The role of the store that holds each method's forecasts."""

REFUSED = "refused_tables"
"""The attribute of a training's store that says, by path, why each table was left out of it."""

# If no observation matches the training's forecasts, that is an error only from so many starts on. A younger
# study may just not have been observed yet.
_YOUNG = 10


def _lazily_joined(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    """Return the starts of several blocks. Their values are read on use."""
    return join_starts([each.chunk({}) if len(blocks) > 1 else each for each in blocks])


def _joined(job: Job, role: str) -> xr.Dataset:
    return _lazily_joined(list(job.read(role).blocks()))


def _trained(job: Job, role: str) -> xr.Dataset | None:
    """Return what a training job has stored, or ``None`` if it had too little to learn from."""
    trained = job.read(role).open().load().drop_attrs(deep=False)
    return trained if stored_parts(trained) else None


def _with_refusals(outcome: Outcome[xr.Dataset]) -> xr.Dataset:
    """Return a training's result, with any tables that were left out in its attribute ``REFUSED``."""
    return outcome.result.assign_attrs({REFUSED: outcome.refused}) if outcome.refused else outcome.result


class TrainingStep(Step):
    """A step that learns from what was ``observed`` until the split, or copies the store ``given``."""

    train_until: Time | None = None
    observed: Observed | None = None
    given: str | None = None
    model_changed: list[Time] = Field(default=[])

    def files(self) -> list[str]:
        return super().files() if self.given is None else [*super().files(), self.given]

    def run(self, job: Job) -> Content:
        if self.given is not None:
            return read_trained(self.given).drop_attrs(deep=False).drop_encoding()
        assert self.observed is not None
        return self.trained(job, self.observed)

    def trained(self, job: Job, observed: Observed) -> xr.Dataset:
        """Return what is learned."""
        raise NotImplementedError


@register
class TrainEnsembleMos(TrainingStep):
    """MOS, from what was observed until the split. The store is empty if that is too little."""

    asked: TrainingSettings = TrainingSettings(target=[], bounds={}, members=None)

    def trained(self, job: Job, observed: Observed) -> xr.Dataset:
        forecasts = _joined(job, "ingest_forecasts") if store_names(job.inputs["ingest_forecasts"]) else None
        outcome = observed.used_by(job, forecasts, partial(self._learned, forecasts), required=True)
        return _with_refusals(outcome)

    def _learned(self, forecasts: xr.Dataset | None, table: ObservationTable) -> xr.Dataset:
        """Return the trained MOS, or warn and return an empty dataset if there is too little to learn."""
        try:
            if table.rows.empty or forecasts is None:
                raise TooLittleDataError("there are no forecasts with observations to learn from")
            try:
                asked = self.asked
                bounds = {name: (low, high) for name, (low, high) in asked.bounds.items()}
                return train_mos(
                    forecasts,
                    table,
                    until=self.train_until,
                    members=asked.members,
                    target=asked.target,
                    bounds=bounds,
                    model_changed=self.model_changed,
                )
            except NothingUsedError:
                if forecasts.sizes["init"] >= _YOUNG:
                    raise
                raise TooLittleDataError("no observation matches the forecasts") from None
        except TooLittleDataError as error:
            warn(
                f"Until {self.train_until} {error.reason}. "
                "So there is no MOS, and the update is the untrained one."
            )
            if self.asked.target or self.asked.bounds:
                warn("Without MOS, the keys target and bounds have no effect.")
            return xr.Dataset()


@register
class TrainUpdate(TrainingStep):
    """The update, tuned for the study's cut-off. The store holds the MOS too, and so serves ``--trained``."""

    after: Duration = default("0h")

    def trained(self, job: Job, observed: Observed) -> xr.Dataset:
        mos = _trained(job, "train_ensemble_mos")
        if mos is None:
            refused = job.read("train_ensemble_mos").open().attrs.get(REFUSED, {})
            return _with_refusals(Outcome(xr.Dataset(), refused))
        forecasts = _joined(job, "ingest_forecasts")

        def learned(table: ObservationTable) -> xr.Dataset:
            return train_update(
                forecasts,
                table,
                mos,
                until=self.train_until,
                after=format_duration(self.after),
                model_changed=self.model_changed,
            )

        return _with_refusals(observed.used_by(job, forecasts, learned, required=True))


@register
class Calibrate(Step):
    """A block after MOS, which with ``observed`` learns from the errors of the blocks before it too."""

    observed: Observed | None = None
    model_changed: list[Time] = Field(default=[])

    def run(self, job: Job) -> Content:
        forecasts = job.read("ingest_forecasts").open()
        refusals = {key: value for key, value in forecasts.attrs.items() if key == REFUSED_SOURCES}
        return in_fields(self._calibrated(job, forecasts)).assign_attrs(refusals)

    def _calibrated(self, job: Job, forecasts: xr.Dataset) -> xr.Dataset:
        trained = _trained(job, "train_ensemble_mos")
        if trained is None:
            return changed(forecasts, {}, "Copying")
        if self.observed is None:
            return calibrate(forecasts, trained)
        past = _joined(job, "past") if store_names(job.inputs["past"]) else None
        seen = forecasts if past is None else join_starts([past.chunk({}), forecasts.chunk({})])
        work = partial(calibrate, forecasts, trained, past=past, model_changed=self.model_changed)
        return self.observed.used_by(job, seen, work).result


class Updating(Step, RealUpdateSettings):
    """A step that updates calibrated starts with what was observed up to the cut-off.

    At stations the update also learns from the errors of the last ``PAST_DAYS``. The role ``past`` then has
    the calibrated blocks that hold those starts. On a grid it has none.

    Attributes:
        members: How many a forecast with one member gets, if no MOS has given it any.
    """

    observed: Observed
    members: int | None = None
    model_changed: list[Time] = Field(default=[])

    def updated(
        self, job: Job, forecasts: xr.Dataset, *, at: str | None = None, every: int | None = None
    ) -> Outcome[xr.Dataset]:
        """Return calibrated forecasts after the update, and the tables that had to be left out."""
        own = set(RealUpdateSettings.model_fields) - {"after"}
        options = UpdateOptions(**self.model_dump(mode="json", include=own))
        trained = _trained(job, "train_update")
        after = None if self.after is None else format_duration(self.after)
        earlier = _earlier_starts(job, forecasts)
        past = _lazily_joined(earlier) if earlier else None
        work = partial(
            update,
            forecasts,
            trained=trained,
            after=after,
            options=options,
            allow_empty=True,
            past=past,
            members=self.members,
            model_changed=self.model_changed,
            at=at,
            every=None if every is None else format_duration(every),
        )
        return self.observed.used_by(job, _lazily_joined([*earlier, forecasts]), work)


def _earlier_starts(job: Job, forecasts: xr.Dataset) -> list[xr.Dataset]:
    """Return, block by block, the calibrated starts of the ``PAST_DAYS`` before the first of some."""
    first = forecasts["init"].to_numpy()[0]
    since = first - np.timedelta64(PAST_DAYS, "D")
    return [
        block.isel(init=slice(*np.searchsorted(block["init"].to_numpy(), [since, first])))
        for block in job.read("past").blocks()
    ]


@register
class UpdateEnsemble(Updating):
    """A block after MOS and the update."""

    def run(self, job: Job) -> Content:
        return in_fields(self.updated(job, job.read("calibrate").open()).result)


def _copy_periods(updated: xr.Dataset, raw: xr.Dataset) -> None:
    """Copy the periods of amounts from the updated forecast, which has the training's, to the raw one.

    On a dry day the raw values would not show whether they are totals since the start.
    """
    for name, array in raw.items():
        stated = updated[name].attrs
        if has_periods(updated[name]):
            array.attrs |= {key: stated[key] for key in (PERIODS, "cell_methods") if key in stated}


@register
class VerifyEnsemble(Step):
    """Statistics of a block's starts that the training has not seen, in groups ``METHOD/VARIABLE``.

    The role ``following`` has the next block after MOS, if it has the next run of this one's last start.
    """

    train_until: Time
    after: Duration
    observed: Observed

    def run(self, job: Job) -> Content:
        methods = {method: job.read(role).open() for method, role in METHODS.items()}
        since = self.train_until
        after = format_duration(self.after)
        _copy_periods(methods["updated"], methods["raw"])
        # The first method's variables are the ones that are scored, and the raw forecast lacks a target.
        if methods["calibrated"].keys() - methods["raw"].keys():
            methods = {"calibrated": methods["calibrated"]} | methods
        reference, *_ = methods.values()
        # `last_error` adds a baseline to the scores: the raw forecast plus each site's last error.
        options: dict[str, Any] = {"after": after, "last_error": "raw"}
        # With no lead beyond the cut-off, as in a forecast of one lead, only MOS can be scored.
        if methods["raw"]["lead"].max() <= np.timedelta64(self.after, "s"):
            del methods["updated"]
            options = {}
        following = [block.isel(init=slice(1)) for block in job.read("following").blocks()]
        options["next_runs"] = [methods["calibrated"], *following]

        def groups(table: ObservationTable) -> dict[str, xr.Dataset]:
            try:
                cases = verified_cases(methods, table, since=since, usual_events=True, **options)
            except NothingUsedError as error:
                note(str(error))
                return {}
            return {f"{subject.method}/{subject.variable}": each for subject, each in cases.items()}

        found = self.observed.used_by(job, reference, groups).result
        return {"": xr.Dataset(attrs={"groups": list(found), "since": since, "after": after}), **found}
