"""Settings of MOS and forecast 4D-Var. Each method builds on the raw forecast or on an earlier method."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from forerun.engine.settings import Interval, Name, Settings, default, fault
from forerun.errors import suggest
from forerun.stages.cycle.covariances import Static
from forerun.stages.cycle.variational import MinimizerSettings


class RegressionSettings(Settings):
    """Each element regressed on every element at the same lead and at earlier ones."""

    kind: Literal["regression"]
    of: Name = "raw"
    """The forecasts to correct: `raw`, or a forecast 4D-Var."""
    trained_on: Name | None = None
    """The forecasts to learn from. By default the same."""
    lags: Annotated[int, Field(ge=0)] = 2
    """The number of earlier stored leads among the predictors."""
    local: bool = False
    """Regress each element on itself alone, as a large state needs."""


class ClimateBlendSettings(Settings):
    """A weighted mean of the forecast and the climatology, with one weight a lead and a variable."""

    kind: Literal["blend"]
    of: Name = "raw"
    """The forecasts to correct."""


class ClimateSettings(Settings):
    """The mean of the training days' analyses."""

    kind: Literal["climatology"]


class ReanalysisDifferenceSettings(Settings):
    """The covariance of 4D-Var's analyses at the window's end less those at mid-window."""

    kind: Literal["reanalysis_differences"]


class Forecast4DVarSettings(MinimizerSettings):
    """A new forecast from the first state that best fits a MOS forecast."""

    kind: Literal["forecast_4dvar"]
    fit: Name
    """The MOS method to fit. The first guess is the start of the forecast that it corrects."""
    window: Interval = default("24h")
    """The stored leads up to this one are fitted."""
    correlated: bool = False
    """Take account of the correlation of MOS errors between leads."""
    static: Annotated[Static | ReanalysisDifferenceSettings, Field(discriminator="kind")] | None = None
    """The first guess's error covariance. By default the cycle's."""


Correction = RegressionSettings | ClimateBlendSettings | ClimateSettings
MosMethod = Annotated[Correction | Forecast4DVarSettings, Field(discriminator="kind")]


def corrects(method: Correction) -> str:
    """Return the forecasts that a correction is applied to."""
    return getattr(method, "of", "raw")


def learns_from(method: Correction) -> str:
    """Return the forecasts that a correction is trained on."""
    return getattr(method, "trained_on", None) or corrects(method)


class MosSettings(Settings):
    """Corrections of the forecast, learned against the analyses of the training days."""

    methods: Annotated[dict[Name, MosMethod], Field(min_length=1)]
    """Each method by its name, after those that it builds on."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        runs = ["raw"]
        corrections = list[str]()
        for name, method in self.methods.items():
            fits = isinstance(method, Forecast4DVarSettings)
            for key, valid in (("fit", corrections), ("of", runs), ("trained_on", runs)):
                if (source := getattr(method, key, None)) and source not in valid:
                    what = "correction" if fits else "model forecast"
                    raise fault(
                        f"methods.{name}.{key}", f"'{source}' is no earlier {what}. {suggest(source, valid)}"
                    )
            (runs if fits else corrections).append(name)
        return self

    @property
    def corrections(self) -> dict[str, Correction]:
        return {
            name: each for name, each in self.methods.items() if not isinstance(each, Forecast4DVarSettings)
        }

    @property
    def fits(self) -> dict[str, Forecast4DVarSettings]:
        return {name: each for name, each in self.methods.items() if isinstance(each, Forecast4DVarSettings)}

    def round(self, name: str) -> int:
        """Return the round of a method: each trains corrections, and then fits the model to them."""
        if name == "raw":
            return 0
        method = self.methods[name]
        if isinstance(method, Forecast4DVarSettings):
            return self.round(method.fit)
        return 1 + max(self.round(corrects(method)), self.round(learns_from(method)))
