"""The settings that bring a truth onto the forecast model's grid."""

from forerun.engine.settings import File, Settings
from forerun.formats.user_code.python_file import function_in
from forerun.models.base import Model
from forerun.models.coarsened import ToModel, coarsened
from forerun.stages.nature.models import ModelSettings


class ToModelSettings(Settings):
    """A user's file that defines ``to_model``, and the model whose states that returns."""

    file: File
    onto: ModelSettings

    def files(self) -> list[str]:
        return [self.file, *super().files()]

    def function(self) -> ToModel:
        advice = "It takes some true states, and returns them on the forecast model's grid"
        return function_in(self.file, "to_model", [], advice)[0]

    def truth(self, model: Model) -> Model:
        """Return a model of the truth whose resolved states are the forecast model's."""
        return coarsened(model, self.onto.build(), self.function())
