"""What a user has asked to export, and the products that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import xarray as xr

from forerun.errors import InputError
from forerun.real.export.statistics import Product, products_of
from forerun.real.forecast.derived import Derivation, derive_and_tell, descriptions
from forerun.real.forecast.events import Event, Thresholds, events_of, variable_named
from forerun.units.physical import cf_units, conversion

WantedUnits = Mapping[str, str] | str | Sequence[str]
"""Units by variable, or texts such as ``t2m=degC``."""

# As in ``events``, this removes the rounding error of a threshold's conversion.
_DECIMALS = 12


@dataclass(frozen=True)
class ProductRequest:
    """The variables and statistics to export, checked against a forecast.

    Attributes:
        percents: Those of the quantiles.
        derivations: The variables to derive.
        units: By variable, those to write, where they are not its own.
        events: With their limits in the variables' own units.
    """

    percents: list[float]
    derivations: list[Derivation]
    units: dict[str, str]
    events: list[Event]

    @classmethod
    def of(
        cls,
        forecasts: xr.Dataset,
        percents: list[float],
        derivations: list[Derivation],
        *,
        units: WantedUnits | None,
        above: Thresholds,
        below: Thresholds,
    ) -> "ProductRequest":
        """Read a user's texts. A threshold without units is in those that are written."""
        own = descriptions(forecasts, derivations)
        written = _written_units(own, units or {})
        for each in derivations:
            has_its_units = own[each.name].attrs.get("units") == own[each.source].attrs.get("units")
            if each.source in written and has_its_units:
                written.setdefault(each.name, written[each.source])
        shown = own.assign({name: own[name].assign_attrs(units=each) for name, each in written.items()})
        events = []
        for event in events_of(shown, above, below):
            if event.variable in written:
                factor, offset = conversion(written[event.variable], own[event.variable].attrs["units"])
                event = replace(event, limit=round(event.limit * factor + offset, _DECIMALS))
            events.append(event)
        return cls(percents, derivations, written, events)

    def products(self, forecasts: xr.Dataset) -> list[Product]:
        """Return the products of the forecast's variables and then of the derived ones, each on its leads."""
        arrays = {str(name): array for name, array in forecasts.data_vars.items()}
        derived = {}
        for derivation in self.derivations:
            found = derive_and_tell(derivation, forecasts[derivation.source])
            if found is not None:
                derived[derivation.name] = found
                arrays[derivation.name] = found.array
        return [
            replace(each, derived=derived.get(each.name), written_units=self.units.get(each.name))
            for each in products_of(arrays, self.percents, self.events)
        ]


def _written_units(variables: xr.Dataset, wanted: WantedUnits) -> dict[str, str]:
    """Return the wanted units by the variables' own names, as CF spells them."""
    if isinstance(wanted, Mapping):
        pairs = list(wanted.items())
    else:
        pairs = [text.partition("=")[::2] for text in ([wanted] if isinstance(wanted, str) else wanted)]
    written = {}
    for name, units in pairs:
        try:
            array = variable_named(variables, name.strip())
            if not units.strip() or array.name in written:
                raise InputError("give NAME=UNITS, and each variable once")
            if not array.attrs.get("units"):
                raise InputError("it states no units of its own: give it the attribute units")
            conversion(str(array.attrs["units"]), units.strip())
        except InputError as error:
            raise InputError(f"{name} cannot be written in '{units}': {error}") from None
        written[str(array.name)] = cf_units(units.strip())
    return written
