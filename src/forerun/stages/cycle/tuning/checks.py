"""What a tuning needs of the training days."""

from forerun.engine.settings import blame, fault
from forerun.engine.stage import Period
from forerun.models.user_model import UserModel
from forerun.stages.nature.observing import TableNetworkSettings
from forerun.stages.verification.stage import VerificationStage
from forerun.store.blocks import Days
from forerun.store.layout import to_times
from forerun.units import DAY, day_of, format_duration

# Fewer cycles than this could not even tell a filter that diverges from one that does not.
MINIMUM_CYCLES = 10


def check_training_days(experiment: VerificationStage, period: Period, *, against_truth: bool) -> None:
    """Raise a fault if the training days are too few, or lack the observations, the truth or the forcing."""
    if period.is_live:
        raise fault("tune", "tune in a study of fixed days, and give a live study the chosen values")
    if against_truth:
        experiment.require_truth("tune.against")
    needed = day_of(experiment.burn_in + MINIMUM_CYCLES * experiment.interval)
    if period.training_days < needed:
        burn_in = f" after a burn-in of {format_duration(experiment.burn_in)}" if experiment.burn_in else ""
        raise fault(
            "training_days",
            f"tune chooses on the training days{burn_in}: give at least {needed}, "
            "and better enough for some hundred cycles",
        )
    days = Days(1 - period.training_days, 0)
    if against_truth:
        experiment.require_record("training_days", days, period)
    times = to_times(days.times(experiment.interval), period.start)
    first = to_times([-period.training_days * DAY], period.start)[0]
    if isinstance(experiment.observing, TableNetworkSettings):
        with blame("observing"):
            reports = experiment.observing.reports(experiment.forecast_model.build().present_space)
        after = times[experiment.burn_in // experiment.interval] - (times[1] - times[0])
        if not reports.between(after, times[-1]).any():
            raise fault(
                "tune",
                f"it chooses on the training days, from {first} to {times[-1]}, "
                f"and {experiment.observing.file} has no report there after the burn-in: set a later start",
            )
    if experiment.forecast_model.forcing_files():
        with blame("training_days"):
            model = experiment.forecast_model.dated(period.start, {}).build()
            assert isinstance(model, UserModel)
            model.require_forcing(-period.training_days * DAY, 0)
