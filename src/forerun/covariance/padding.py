"""Static covariances of a model's present state, for a cycle whose state has more."""

from dataclasses import fields, is_dataclass, replace
from typing import TypeVar, cast

from forerun.covariance.rescaling import RescaledCovariance
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.models.estimating import Estimating

Holder = TypeVar("Holder")
# A scheme of a user's own may hold other covariances, such as one of the observations.
_OF_THE_STATE = ("static", "model_error", "additive_inflation", "initial")


def with_padded_covariances(holder: Holder, model: Model, fits_parameters: bool) -> Holder:
    """Return a scheme, or its recipe, whose covariances give no error to what follows those that they cover.

    That is an emulator's earlier states, and estimated parameters unless the scheme gives those their own.
    """
    if not is_dataclass(holder) or isinstance(holder, type):
        return holder
    changed = {}
    for name in [each.name for each in fields(holder) if each.init]:
        part = new = getattr(holder, name)
        if name in _OF_THE_STATE and isinstance(part, FactoredCovariance):
            new = _padded(part, name, model, fits_parameters)
        elif isinstance(part, RescaledCovariance):
            new = with_padded_covariances(part, model, fits_parameters)
        if new is not part:
            changed[name] = new
    return cast(Holder, replace(holder, **changed)) if changed else holder


def _padded(
    covariance: FactoredCovariance, name: str, model: Model, fits_parameters: bool
) -> FactoredCovariance:
    own = model.model if isinstance(model, Estimating) else model
    size = covariance.state_size
    if size == model.space.size:
        return covariance
    if size not in (own.present_space.size, own.space.size):
        raise InputError(
            f"the covariance '{name}' is for {size} elements, and the forecast model's state has "
            f"{own.present_space.size}: make it for that model"
        )
    return covariance.padded((own if fits_parameters else model).space.size)
