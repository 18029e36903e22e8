"""The keys that take forecasts on to MOS, the update and products. A real and a live study share them."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from forerun.engine.settings import Duration, File, Interval, Settings, Time, default
from forerun.errors import InputError
from forerun.formats.files.paths import expand_paths
from forerun.formats.tables.places import read_sites
from forerun.progress import warn
from forerun.real.forecast.every import step_of
from forerun.real.matching.exclusions import listed_stations
from forerun.real.mos.stored import trained_mos_parts
from forerun.real.stored import read_trained
from forerun.real.verify.last_error import LAST_ERROR
from forerun.real.verify.next_run import NEXT_RUN
from forerun.stages.real.arrivals import is_named_by
from forerun.stages.real.listing import Listing
from forerun.stages.real.settings import (
    LatestSettings,
    LowAndHigh,
    ProductName,
    ProductSettings,
    RealUpdateSettings,
    Texts,
    Times,
    TrainingSettings,
)
from forerun.stages.real.verdicts import rejected_files
from forerun.stages.verification.settings import ComparisonSettings
from forerun.units import format_duration


def _update_beside(rival: str) -> ComparisonSettings:
    return ComparisonSettings(reference_method=rival, methods=["updated"])


def comparisons_of_methods() -> list[ComparisonSettings]:
    """Return the paired differences among the raw, the calibrated and the updated forecast."""
    return [
        ComparisonSettings(reference_method="raw", methods=["calibrated", "updated", LAST_ERROR]),
        *(_update_beside(rival) for rival in ("calibrated", LAST_ERROR, NEXT_RUN)),
    ]


def skills_of_update() -> list[ComparisonSettings]:
    """Return those that are also wanted as a share of the rival's score."""
    return [_update_beside("calibrated"), _update_beside(NEXT_RUN)]


def excluded_stations(exclude: list[str]) -> list[tuple[str, str]]:
    """Return what the key ``exclude`` lists. Jobs get that, and so rerun when a table's content changes."""
    try:
        return sorted(set(listed_stations(exclude)))
    except InputError as error:
        raise error.reworded(f"exclude: {error}") from None


class Operation(Settings):
    """What is done with forecasts, and with the files that arrive."""

    at: File | None = None
    """A table of the sites to forecast, with `station`, `lat` and `lon`. By default the forecasts' own.
    A grid is brought to their `elevation`, and is also taken to the stations that report."""
    orography: File | None = None
    """The ground of the first source's model, if its files do not hold that."""
    every: Interval | None = None
    """The step of the leads in `latest.nc`, such as `1h`. By default they are the forecasts' own."""
    variables: list[str] = Field(default=[])
    """The variables to study. By default all."""
    target: Texts = Field(default=[])
    """An observed column that the forecasts lack, such as power, or a list of them, for MOS to learn."""
    bounds: dict[str, LowAndHigh] = Field(default={})
    """By variable, its least and greatest value, such as `{power: [0, 3.6]}`. `null` leaves an end open."""
    members: Annotated[int, Field(ge=2)] | None = None
    """How many members a forecast that has only one gets. By default 21."""
    withdrawn: Texts = Field(default=[])
    """Files never to use, as a path, a glob or a list of them. A file that is only deleted stays in use."""
    trained: File | None = None
    """What `forerun train` or another study has learned, to use in place of a training of its own."""
    keep: Interval | None = None
    """For how long before the newest start blocks, whole grids and logs are kept. By default for ever."""
    train_until: Time | None = None
    """Training reads nothing observed later, and later starts are scored: by default the last third."""
    keep_learning: bool = False
    """Whether MOS goes on learning from the errors that were known when each start began."""
    model_changed: Times = Field(default=[])
    """The first start of a new version of the model, or a list of them. What came before counts for less.
    After one that training has not seen, MOS keeps learning."""
    update: RealUpdateSettings = RealUpdateSettings()
    """The update."""
    latest: LatestSettings = LatestSettings()
    """The newest start."""
    products: dict[ProductName, ProductSettings] = Field(default={})
    """By a file's name, such as `sites.csv`, what each run exports to the folder `products`."""
    page: ProductSettings = ProductSettings()
    """What `latest.html` shows."""
    wait: Duration = default("30min")
    """For how long a file that looks unfinished is expected to grow, before it is used as it is."""

    @property
    def asked(self) -> TrainingSettings:
        """What the keys ask of the training."""
        return TrainingSettings(target=self.target, bounds=self.bounds, members=self.members)

    def check_keys(self, root: Path) -> None:
        """Refuse before any job what the jobs of the study in ``root`` could not use."""
        self._check_trained(root)
        if self.every is not None:
            step_of(format_duration(self.every))
        if self.at is not None:
            try:
                read_sites(self.at)
            except InputError as error:
                raise error.reworded(f"at: {error}") from None

    def _check_trained(self, root: Path) -> None:
        """Refuse a named training that the study would overwrite, or that another key would have to alter."""
        if self.trained is None:
            return
        if Path(self.trained).resolve().is_relative_to(root.resolve()):
            raise InputError(f"trained: the study writes {self.trained} itself: copy it out of {root} first")
        if self.bounds:
            raise InputError(
                "bounds: they are those of the store that trained names: leave one of the two out"
            )

    def split(self) -> int | None:
        """Return the training's end in seconds, or None for the default. A named training has its own."""
        if self.train_until:
            return int(np.datetime64(self.train_until, "s").astype(int))
        if self.trained is None:
            return None
        try:
            parts = trained_mos_parts(read_trained(self.trained)).values()
        except InputError as error:
            raise error.reworded(f"trained: {error}") from None
        ends = [mos.last_observation.astype("datetime64[s]").astype(int) for mos in parts]
        if not ends:
            raise InputError(f"trained: {self.trained} does not say when it ended: give train_until too")
        return int(max(ends))

    def forecast_variables(self) -> list[str]:
        """Return the variables to read from the first source, or none for all."""
        return [name for name in self.variables if name not in self.target]

    def tell_of_files(self, listing: Listing, known: list[str], told: dict[str, str]) -> None:
        """Warn of each file that is newly rejected, and of a ``withdrawn`` that names none.

        Args:
            listing: As a look has left it.
            known: The paths that it had before.
            told: Its ``rejected_files`` of then.
        """
        for pattern in self.withdrawn:
            was_known = any(is_named_by(name, [pattern]) for name in known)
            if not was_known and not expand_paths(pattern, required=False):
                warn(f"withdrawn: {pattern} names no file. Write it as latest.json does, or leave it out.")
        for file, reason in rejected_files(listing).items():
            if told.get(file) != reason:
                warn(reason)
