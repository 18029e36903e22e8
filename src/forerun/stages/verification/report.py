"""What any study's scores show side by side."""

from collections.abc import Iterator, Sequence

from forerun.report.page import Part
from forerun.report.view import View
from forerun.stages.verification import ensembles, tuning
from forerun.stages.verification.stage import VerificationStage


@VerificationStage.compares
def parts(view: View, experiments: Sequence[VerificationStage]) -> Iterator[Part]:
    """Yield the scored quantities' ranks and probabilities, and a sweep's scores."""
    yield from ensembles.quantity_parts(view, {each.name: each.verification for each in experiments})
    yield from tuning.tuning_plots(view)
