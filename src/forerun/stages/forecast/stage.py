"""The key ``forecast``, with its checks and jobs."""

from collections.abc import Iterable

from forerun.engine.jobs import Step
from forerun.engine.registry import register
from forerun.engine.settings import Count, Interval, Leads, Settings, fault
from forerun.engine.stage import Period, Run
from forerun.errors import InputError
from forerun.mos.regression import require_cases
from forerun.stages.cycle.stage import CycleStage
from forerun.stages.forecast.steps import EnsembleForecast
from forerun.stages.verification.settings import Method
from forerun.units import DAY, day_of, format_duration


class ForecastSettings(Settings):
    """Forecasts of every member from the cycle's analyses."""

    leads: Leads
    """The leads to store."""
    every: Interval | None = None
    """The time between starts. By default every cycle."""
    members: Count | None = None
    """Forecast only the first so many members, and the control if there is one. By default all."""
    first_day: Count = 1
    """Start none before this day, to spare a costly model the burn-in."""


@register
class ForecastStage(CycleStage):
    """Ensemble forecasts. A stage that reads them, or has their leads, derives from it."""

    forecast: ForecastSettings | None = None
    """Ensemble forecasts."""

    @property
    def leads(self) -> list[int]:
        return self.forecast.leads if self.forecast else []

    @property
    def forecast_every(self) -> int:
        return (self.forecast and self.forecast.every) or self.interval

    @property
    def forecast_wait(self) -> int:
        """The last of the starts that are left out, or 0."""
        days = self.forecast.first_day - 1 if self.forecast else 0
        return days * DAY // self.forecast_every * self.forecast_every

    def error_leads(self) -> list[int]:
        return self.leads

    def needs_members(self) -> Iterable[int]:
        return [self.forecast_every] if self.forecast else []

    def waits(self) -> Iterable[tuple[int, int]]:
        """Hook: yield the time after which a method's starts begin, and the delay to its cases."""
        return [(self.forecast_wait, 0)]

    def stored_forecast(self, name: str, *, whole: bool = False, delay: int = 0) -> Method:
        """Return the forecasts as a method, with leads that count from some time after their start."""
        leads = [lead - delay for lead in self.leads if lead >= delay]
        variable = self.space.variable
        return Method(
            name=name, source="ensemble_forecast", variable=variable, leads=leads, delay=delay, whole=whole
        )

    def offers(self) -> Iterable[Method]:
        both = [self.stored_forecast("raw"), self.stored_forecast("ensemble", whole=True)]
        return both[: self.cycle.members] if self.forecast else []

    def require_training_cases(self, period: Period, unused: int, predictors: int, what: str) -> None:
        """Raise a fault if the training days, less the burn-in and some time, are too few to regress on."""
        try:
            require_cases(
                max((period.training_days * DAY - self.burn_in - unused) // self.forecast_every, 0),
                predictors,
            )
        except InputError as error:
            raise fault("training_days", f"for {what}, {error}") from None

    def check(self, period: Period) -> None:
        self.check_cycles("forecast.every", [self.forecast_every])
        self.check_leads("forecast.leads", self.leads)
        if self.forecast and (self.forecast.members or 0) > self.cycle.members:
            raise fault("forecast.members", f"the cycle has only {self.cycle.members}")
        if self.forecast:
            last_start = period.days * DAY // self.forecast_every * self.forecast_every
            self.require_forcing("forecast.leads", period, last_start + self.leads[-1])

    def check_last(self, period: Period) -> None:
        every = self.forecast_every
        burn_in = self.burn_in
        for each in self.gather("offers") if self.forecast_wait else ():
            if each.source not in ("cycle", "ensemble_forecast", "analysis", "preemptive_update"):
                raise fault("forecast.first_day", f"the method '{each.name}' needs forecasts from day 1")
        first = max(
            (max(burn_in - delay, wait) // every + 1) * every + delay for wait, delay in self.gather("waits")
        )
        if first > period.days * DAY and not period.is_live:
            waited = " and forecast.first_day" if self.forecast_wait else ""
            left = f"nothing is left to score after a burn-in of {format_duration(burn_in)}{waited}"
            raise fault("days", f"{left}: give at least {day_of(first)} days")

    def plan(self, run: Run) -> None:
        if self.forecast:
            states = self.states_a_day * len(self.leads) * self.interval / self.forecast_every
            resumes = self.keep_backgrounds and self.forecaster.resumes and self.leads[0] >= self.interval
            step = run.step(
                EnsembleForecast,
                members=self.forecast.members,
                resume_after=resumes * self.interval,
                is_issued=self.observing.is_real and 0 in self.leads,
            )
            run.add_blocks(step, states)

    def plan_forecasts(self, run: Run) -> None:
        """Add the cycle and the forecasts of a further run, such as that of the training days."""
        self.plan_cycle(run)
        ForecastStage.plan(self, run)

    def forecast_length(self, step: Step) -> float:
        own = isinstance(step, EnsembleForecast)
        return self.leads[-1] / self.forecast_every if own else super().forecast_length(step)
