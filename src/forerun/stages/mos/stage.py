"""The key ``mos``, with its checks and jobs."""

from collections.abc import Iterable

from forerun.engine.registry import register
from forerun.engine.settings import blame, fault, require_multiples
from forerun.engine.stage import Period, Run
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.mos import steps
from forerun.stages.mos.settings import MosSettings, corrects, learns_from
from forerun.stages.verification.settings import Method
from forerun.units import DAY, format_duration


@register
class MosStage(ForecastStage):
    """Corrections of the forecast, and new forecasts that are fitted to them."""

    mos: MosSettings | None = None
    """MOS and forecast 4D-Var."""

    def _stored(self, name: str) -> Method:
        assert self.mos
        if name not in self.mos.methods:
            return self.stored_forecast(name)
        source = f"forecast_4dvar.round{self.mos.round(name)}" if name in self.mos.fits else "apply_mos"
        return Method(name=name, source=source, leads=self.leads, key="mos.methods")

    def offers(self) -> Iterable[Method]:
        return map(self._stored, self.mos.methods if self.mos else ())

    def check(self, period: Period) -> None:
        if not self.mos:
            return
        if not self.forecast:
            raise fault("mos", "it corrects forecasts: add a section 'forecast' with their leads")
        require_multiples(
            "forecast.leads", self.leads, self.interval, "the interval, to have an analysis for MOS"
        )
        delay = self.cycle.reanalysis_delay(self.interval) or 0
        for name, method in self.mos.fits.items():
            key = f"mos.methods.{name}"
            if self.leads[0] or method.window not in self.leads:
                raise fault(
                    f"{key}.window", f"forecast.leads must hold 0h and {format_duration(method.window)}"
                )
            if not (method.static or getattr(self.cycle, "static", None)):
                raise fault(key, "give it a 'static' covariance, since the cycle has none")
            if method.static and method.static.kind == "reanalysis_differences" and not delay:
                raise fault(
                    f"{key}.static", "this kind needs the scheme 4dvar with a window of two cycles or more"
                )
            with blame(key):
                method.check(self.forecaster)
        predictors = (
            min(getattr(each, "lags", -1) + 1, len(self.leads))
            * (1 if getattr(each, "local", 0) else self.space.size)
            for each in self.mos.corrections.values()
        )
        self.require_training_cases(period, self.leads[-1] + delay, max(*predictors, 1), "MOS")

    def plan(self, run: Run) -> None:
        if not (mos := self.mos):
            return
        self.plan_forecasts(run.training)
        states = len(self.leads) * DAY / self.forecast_every
        static = getattr(self.cycle, "static", None)
        tunes_static = self.tune and any(key.startswith("cycle.static.") for key in self.tune.ranges)
        applied = {
            name: steps.Applied(trained=f"train_mos.round{mos.round(name)}", to=self._stored(corrects(each)))
            for name, each in mos.corrections.items()
        }
        for number in range(1, max(map(mos.round, mos.methods)) + 1):
            suffix = f".round{number}"
            own = [name for name in mos.methods if mos.round(name) == number]
            corrections = {name: mos.corrections[name] for name in own if name in mos.corrections}
            sources = {name: self._stored(learns_from(each)) for name, each in corrections.items()}
            delay = self.cycle.reanalysis_delay(self.interval)
            train = run.step(steps.TrainMos, corrections=corrections, sources=sources, reanalysis_delay=delay)
            run.add(train, 4 * states * run.period.training_days, suffix=suffix, learns=True)
            fits = {
                n: each.model_copy(update={"static": each.static or static})
                for n, each in mos.fits.items()
                if n in own
            }
            if uses := {each.fit: applied[each.fit] for each in fits.values()}:
                tuned = [name for name in fits if tunes_static and not mos.fits[name].static]
                step = run.step(
                    steps.Forecast4dvar,
                    fits=fits,
                    corrections=uses,
                    is_tuned=bool(tuned),
                    with_tuned_static=tuned,
                )
                for stretch in (run.training, run):
                    stretch.add_blocks(step, states * len(fits), suffix=suffix)
        run.add_blocks(run.step(steps.ApplyMos, corrections=applied), states * len(applied))
