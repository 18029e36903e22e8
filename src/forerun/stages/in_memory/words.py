"""A scheme and a network from a study's own words, for a cycle in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from forerun.analysis.cycling import Scheme, System
from forerun.arrays import Array
from forerun.covariance.static import FactoredCovariance
from forerun.engine.document import Document
from forerun.engine.settings import Settings
from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.observing.observations import Network
from forerun.real.cycle_reports.network import TableNetwork
from forerun.stages.cycle import stage  # noqa: F401  (which registers every scheme)
from forerun.stages.cycle.covariances import Learned, TaperSettings
from forerun.stages.cycle.schemes import CycleBase, CycleSettings
from forerun.stages.forecast.stage import ForecastSettings
from forerun.stages.nature.observing import ObservingSettings, TableNetworkSettings
from forerun.units import format_duration, parse_duration

# Errors name the arguments as a study's keys, after this in place of a file.
_CALL = Document(Path("run_cycle"), {}, {})


class _Sections(Settings):
    """Those of a study's sections that ``run_cycle`` takes."""

    cycle: CycleSettings | None = None
    observing: ObservingSettings | None = None
    forecast: ForecastSettings | None = None


@dataclass(frozen=True)
class _GivenCovariance:
    """Stands in a scheme's settings for a covariance that the caller has built."""

    covariance: FactoredCovariance

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        return self.covariance


def cycle_settings(scheme: str, keys: Mapping[str, Any]) -> CycleBase:
    """Return the settings of a study's ``cycle`` section. A covariance among the keys may be an object."""
    built = {key: value for key, value in keys.items() if isinstance(value, FactoredCovariance)}
    if any(isinstance(value, np.ndarray) for value in keys.values()):
        raise InputError("an array is no covariance: give it to matrix_covariance first")
    stand_ins = {key: {"kind": "diagonal", "variance": 1.0} for key in built}
    settings = _CALL.validate(_Sections, {"cycle": {"scheme": scheme, **keys, **stand_ins}}).cycle
    assert settings is not None
    learned = sorted(settings.needs() - {"climatology"})
    if learned:
        raise InputError(
            f"these settings need the step '{learned[0]}', which learns on a study's training days: "
            "run a study, or give a covariance that you have built"
        )
    return settings.model_copy(update={key: _GivenCovariance(each) for key, each in built.items()})


def system_of(settings: CycleBase, model: Model, interval: int, climate: Array, seed: int) -> System:
    """Return the scheme that some settings describe, in its loop."""
    _cycles_in(getattr(settings, "window", 0), interval)
    return settings.system(model, interval, Learned({"climatology": climate}), seed)


def with_keys(scheme: Scheme, keys: Mapping[str, Any], model: Model, interval: int) -> Scheme:
    """Return a scheme that the caller has built, with some of its settings changed by a study's keys."""
    if not keys:
        return scheme
    own: set[str] = {each.name for each in fields(scheme)} if is_dataclass(scheme) else set()
    of_taper = set(TaperSettings.model_fields) if "localization" in own else set()
    for key in keys:
        if key not in own | of_taper:
            raise InputError(f"{type(scheme).__name__} has no '{key}'. {suggest(key, own | of_taper)}")
    changes = {key: value for key, value in keys.items() if key not in of_taper}
    if of_taper & set(keys):
        taper = _CALL.validate(TaperSettings, {key: keys[key] for key in of_taper & set(keys)})
        changes["localization"] = taper.localization(model.space)
    if isinstance(changes.get("window"), str):
        changes["window"] = _cycles_in(parse_duration(changes["window"]), interval)
    return replace(scheme, **changes)  # type: ignore[type-var]


def _cycles_in(window: int, interval: int) -> int:
    if window % interval:
        raise InputError(f"the window must be a multiple of the interval, {format_duration(interval)}")
    return window // interval


def network_of(observing: Mapping[str, Any], model: Model) -> Network | TableNetwork:
    """Return the network of a study's ``observing`` section."""
    settings = _CALL.validate(_Sections, {"observing": dict(observing)}).observing
    assert settings is not None
    if settings.bad_stations:
        raise InputError("bad_stations are planted only in a study")
    if isinstance(settings, TableNetworkSettings):
        table: TableNetwork = settings.reports(model.present_space)
        return table
    return settings.build(model)


def forecast_settings(forecast: Any, interval: int) -> ForecastSettings:
    """Return a study's ``forecast`` section, which may be given by its leads alone."""
    if not isinstance(forecast, Mapping):
        forecast = {"leads": [forecast] if isinstance(forecast, str) else list(forecast)}
    settings = _CALL.validate(_Sections, {"forecast": dict(forecast)}).forecast
    assert settings is not None
    if (settings.every or interval) % interval:
        raise InputError(f"forecast.every must be a multiple of the interval, {format_duration(interval)}")
    return settings
