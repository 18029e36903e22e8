"""The parts of a simulated study's report. Each section adds what applies to the study."""

from collections.abc import Iterator

from forerun.report import tables
from forerun.report.corrections import correction_parts
from forerun.report.diagnostics import diagnostics_parts
from forerun.report.ensembles import increments, quantity_parts
from forerun.report.errors import errors_through_time, ranks
from forerun.report.impact import impact_parts
from forerun.report.mos import mos_parts
from forerun.report.page import Finding, Part, number
from forerun.report.sensitivity import sensitivity_parts
from forerun.report.targeting import targeting_parts
from forerun.report.tuning import tuning_plots
from forerun.report.update import update_parts
from forerun.report.view import View, rows
from forerun.report.weights import weight_parts
from forerun.study.simulated import SimulatedStudy

# Figures of single experiments are drawn for so many.
DETAILED = 3


def simulated_parts(view: View, study: SimulatedStudy) -> Iterator[Part]:
    """Yield the parts, and a general finding if no section has one."""
    found = False
    for part in _sections(view, study):
        found |= isinstance(part, Finding) and not part.warning
        yield part
    if not found and len(view.scores):
        yield _lowest_error(view)


def _sections(view: View, study: SimulatedStudy) -> Iterator[Part]:
    day = study.report.day or (study.days + 1) // 2
    yield from tables.published(view, study.report)
    yield from tables.scores(view, folded=bool(study.report.published))
    compared = list(weight_parts(view, study.experiments))
    yield from compared
    yield from quantity_parts(view, study.experiments)
    yield from increments(view, study.experiments)
    for experiment in study.experiments[: 0 if compared else DETAILED]:
        yield from mos_parts(view, experiment)
        yield from targeting_parts(view, experiment, day)
        if not (experiment.mos or experiment.sensitivity or experiment.targeting):
            yield from errors_through_time(view, experiment)
        yield from update_parts(view, experiment, day)
        yield from ranks(view, experiment)
    yield from sensitivity_parts(view, study.experiments, day)
    for experiment in [each for each in study.experiments if each.sensitivity_examples or each.impact][:6]:
        yield from correction_parts(view, experiment)
        yield from impact_parts(view, experiment)
    if not compared:
        yield from tuning_plots(view, study)
    yield from diagnostics_parts(view, study.experiments)


def _lowest_error(view: View) -> Finding:
    first = view.scores.iloc[0]
    alike = rows(view.scores, metric=first["metric"], lead_hours=first["lead_hours"])
    best, worst = (alike.iloc[index] for index in alike["value"].abs().to_numpy().argsort()[[0, -1]])
    text = f"At a lead of {first['lead_hours']:g} h, {first['metric']} is {number(best['value'])} for "
    text += f"{best['method']} in {best['experiment']}"
    if len(alike) > 1:
        text += f", the lowest; the highest is {number(worst['value'])}, "
        text += f"for {worst['method']} in {worst['experiment']}"
    return Finding(text + ".")
