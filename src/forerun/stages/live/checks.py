"""What a live study refuses before any job."""

from forerun.engine.document import Document
from forerun.errors import suggest
from forerun.real.matching.model_rows import coordinates_of
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.live.chain import ISSUED
from forerun.stages.nature.observing import TableNetworkSettings
from forerun.stages.real.operation import Operation
from forerun.units import format_duration

CHAIN_KEYS = (
    "train_until",
    "trained",
    "update",
    "at",
    "orography",
    "every",
    "variables",
    "target",
    "bounds",
    "members",
    "keep_learning",
    "model_changed",
)
"""With any of these keys, a live study's forecasts go on to MOS and the update."""

# These are experiments on a fixed set of days.
_NOT_LIVE = (
    "mos",
    "analysis",
    "sensitivity",
    "sensitivity_examples",
    "impact",
    "targeting",
    "single_observation",
)
# The keys of ``observing`` by which the tables are found and read, and their stations are parted.
_SHARED = ("file", "table", "withhold")


def check_keys(document: Document) -> None:
    """Refuse the keys that a live study cannot have, and the lack of one that it needs."""
    values = document.values
    if values.get("start") is None:
        raise document.error(("start",), "a live study needs the date of day 0, such as 2025-12-01T00:00")
    if "observations" in values:
        raise document.error(("observations",), "a live study has all its reports under observing.file")
    for key in _NOT_LIVE:
        if values.get(key):
            advice = ", or train_until for MOS" if key == "mos" else ""
            raise document.error((key,), f"it cannot go with days: latest. Give a number of days{advice}")


def check_experiments(document: Document, experiments: list[ForecastStage]) -> None:
    """Refuse experiments that cannot follow one set of arriving tables."""
    first = experiments[0]
    for each in experiments:
        if not isinstance(each.observing, TableNetworkSettings):
            raise document.error(("days",), "latest needs real reports: set observing.network to table")
        if each.nature.file:
            raise document.error(("nature", "file"), "a recorded truth needs a number of days")
        unfit = [key for key in (*_NOT_LIVE, "update") if getattr(each, key)]
        if unfit:
            raise document.error(
                ("experiments",), f"{each.name} has {unfit[0]}, which needs a number of days"
            )
        assert isinstance(first.observing, TableNetworkSettings)
        differing = [
            f"observing.{k}" for k in _SHARED if getattr(each.observing, k) != getattr(first.observing, k)
        ]
        if each.interval != first.interval:
            differing.append("interval")
        if each.observing.carried(each.space) != first.observing.carried(first.space):
            differing.append("the columns that they need of the tables")
        if differing:
            message = (
                f"{first.name} and {each.name} differ in {differing[0]}: give each a live study of its own"
            )
            raise document.error(("experiments",), message)


def forecast_variables(experiment: ForecastStage) -> list[str]:
    """Return the model's variables that have places."""
    variables = experiment.forecast_model.build().present_space.variables
    return [name for name, variable in variables.items() if variable.plane.shape]


def check_chain(
    document: Document, experiments: list[ForecastStage], operation: Operation, *, updates: bool
) -> None:
    """Refuse a study whose first experiment's forecasts cannot go on to MOS and the update."""
    key = next(key for key in CHAIN_KEYS if key in document.values)
    experiment = experiments[0]
    if ISSUED in (each.name for each in experiments):
        raise document.error(("experiments",), f"the name '{ISSUED}' is kept for MOS and the update")
    if coordinates_of(experiment.space) != ["lat", "lon"]:
        raise document.error((key,), "MOS and the update need a model whose places have lat and lon")
    leads = [lead for lead in experiment.leads if lead]
    if not leads:
        raise document.error(
            (key,), "it needs forecasts: add a line such as forecast: {leads: [3h, 6h, 12h]}"
        )
    known = forecast_variables(experiment)
    unknown = [name for name in operation.forecast_variables() if name not in known]
    if unknown:
        raise document.error(("variables",), f"the model has no '{unknown[0]}'. {suggest(unknown[0], known)}")
    if updates and operation.update.after == 0:
        first = format_duration(leads[0])
        raise document.error(
            ("update", "after"), f"the analysis has the reports up to 0h: give {first} or more"
        )
