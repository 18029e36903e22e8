"""Settings of the schemes beyond the ensemble Kalman filters and 3D- and 4D-Var."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from forerun.analysis.cycling import Scheme
from forerun.analysis.envar import EnVar
from forerun.analysis.extended import ExtendedFilter, check_size
from forerun.analysis.finite_size import FiniteSizeFilter
from forerun.analysis.iterative import IterativeSmoother
from forerun.analysis.particles import ParticleFilter
from forerun.analysis.rank_histogram import RankHistogramFilter
from forerun.analysis.smoother import EnsembleSmoother
from forerun.covariance.static import climatological
from forerun.engine.registry import register
from forerun.engine.settings import Count, Interval, Positive, Share, omitted_at_default
from forerun.models.base import Model
from forerun.stages.cycle.covariances import Learned, StaticSettings
from forerun.stages.cycle.schemes import (
    CycleBase,
    FilterSettings,
    LinearizingSettings,
    LocalizedFilterSettings,
)


@register
class ExtendedSettings(CycleBase):
    """The extended Kalman filter, for up to 2,000 elements. It starts from the climate's covariance."""

    has_control = True
    is_plain = False
    members: ClassVar[int] = 1  # type: ignore[misc]

    scheme: Literal["extkf"]
    inflation: Positive = 1.0
    """A factor on the background error's standard deviation, in each cycle."""
    model_error: StaticSettings | None = None
    """The covariance that the model's error adds in each cycle."""

    def needs(self) -> set[str]:
        return super().needs() | {"climatology"}

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        check_size(model.space.size)
        initial = climatological(learned.climate, scale=self.initial_error**2)
        errors = self.model_error.build(model, learned) if self.model_error else None
        return ExtendedFilter(initial, self.inflation, errors)


@register
class FiniteSizeSettings(FilterSettings):
    """The finite-size filter: an ETKF that infers its own inflation."""

    scheme: Literal["enkf_n"]
    confidence: Positive = 1.0
    """Above 1, it trusts the ensemble's covariance more, and inflates less."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return FiniteSizeFilter(confidence=self.confidence, **self.options())


@register
class RankHistogramSettings(LocalizedFilterSettings):
    """The rank histogram filter, for priors that are not Gaussian."""

    scheme: Literal["rank_histogram"]
    tails: bool = True
    """Give the prior Gaussian tails, as Anderson does. `false` is the form that DAPPER's scores are for."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return RankHistogramFilter(localization=self.taper(model), tails=self.tails, **self.options())


@register
class ParticleSettings(CycleBase):
    """The regularized particle filter, for few observations."""

    is_plain = False

    scheme: Literal["particle"]
    members: Annotated[int, Field(ge=2, le=999_999)]
    """The number of particles."""
    resample_below: Share = 0.5
    """Resample when the effective size falls below this share of them."""
    jitter: Annotated[float, Field(ge=0)] = 1.0
    """The noise on a particle's copies, as a share of the rule-of-thumb bandwidth."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return ParticleFilter(self.resample_below, self.jitter)


class SmootherSettings(FilterSettings):
    """A filter that also estimates earlier states."""

    smooths = True

    window: Interval
    """How far back the observations reach: a multiple of the interval."""

    def reanalysis_delay(self, interval: int) -> int | None:
        return self.window

    def windowed(self, interval: int) -> dict[str, Any]:
        return {"window": self.window // interval, **self.options()}


@register
class EnksSettings(SmootherSettings, LocalizedFilterSettings):
    """The ensemble Kalman smoother, whose filter is the ETKF or the LETKF."""

    scheme: Literal["enks"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return EnsembleSmoother(localization=self.taper(model), **self.windowed(interval))


@register
class IenksSettings(SmootherSettings):
    """The iterative ensemble Kalman smoother, in a window that slides by one cycle."""

    is_plain = False

    scheme: Literal["ienks"]
    max_iterations: Count = 10
    """Each runs the members through the window."""
    tolerance: Annotated[float, Field(ge=0)] = 0.01
    """Stop once a step is shorter than this, in the prior's standard deviations."""
    confidence: Positive | None = None
    """Infer the inflation as `enkf_n` does, with this confidence."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        own: dict[str, Any] = {
            key: getattr(self, key) for key in ("max_iterations", "tolerance", "confidence")
        }
        return IterativeSmoother(**own, **self.windowed(interval))


@register
class EnVarSettings(LinearizingSettings, SmootherSettings, LocalizedFilterSettings):
    """Hybrid 4DEnVar. The windows lie end to end, and each has one analysis, at its end."""

    is_plain = False

    scheme: Literal["4denvar"]
    ensemble_weight: Share = 1.0
    """The ensemble's share of the covariance."""
    static: StaticSettings | None = None
    """The covariance that has the rest."""
    _as_released = omitted_at_default("initial", "additive_inflation", "outer_loops")

    def history(self, interval: int) -> int:
        return self.window

    def reanalysis_delay(self, interval: int) -> int | None:
        return self.window - interval

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        static = self.static.build(model, learned) if self.static else None
        taper = self.taper(model)
        return EnVar(
            static=static,
            ensemble_weight=self.ensemble_weight,
            localization=taper,
            outer_loops=self.outer_loops.build(),
            **self.windowed(interval),
        )
