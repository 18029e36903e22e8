"""Match a table of observations to a forecast's variables, places and units, and count what is dropped."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.names import name_key, station_key
from forerun.formats.table_options import ROLES
from forerun.observing.quality import GROSS_ERROR
from forerun.progress import note
from forerun.real.blocks import columns
from forerun.real.places import Places, Sites
from forerun.real.quantities import Quantity, is_direction, own_names, quantity_of
from forerun.unit_names import conversion, known_unit, split_units

GROSS = "too far from the forecast"
NO_FORECAST = "where the forecast is missing"

_ZERO_CELSIUS = 273.15
_SAMPLED_STARTS = 40


@dataclass
class Tally:
    """How many of a variable's observations were used, and how many were dropped for each reason."""

    used: int = 0
    dropped: Counter[str] = field(default_factory=Counter)

    def __str__(self) -> str:
        reasons = "; ".join(f"{count} {reason}" for reason, count in self.dropped.most_common() if count)
        return f"used {self.used} observations, dropped {self.dropped.total()}" + (
            f" ({reasons})" if reasons else ""
        )


@dataclass(frozen=True, eq=False)
class Matched:
    """One variable's observations in the forecast's units, in the order of time and then of site.

    Attributes:
        site: Each one's position in ``sites``.
        row: Each one's label in the table.
        scale: A forecast error that surprises nobody, which no ensemble's small spread can argue down.
    """

    times: np.ndarray
    values: Array
    site: Indices
    sites: Sites
    quantity: Quantity
    scale: float
    tally: Tally
    row: Indices

    def keep(self, wanted: Mask, reason: str) -> "Matched":
        """Return some of the observations, and count the others as dropped."""
        self.tally.dropped[reason] += int((~wanted).sum())
        columns: dict[str, Any] = {
            name: getattr(self, name)[wanted] for name in ("times", "values", "site", "row")
        }
        return replace(self, **columns)

    def forecast(self, array: xr.DataArray, adjust: Callable[[Array, Indices], Array] | None = None) -> Array:
        """Return ``(start, lead, member, site)`` forecasts, after ``adjust`` of the places around them."""
        operator = self.sites.operator
        places, which = np.unique(operator.indices, return_inverse=True)
        values = columns(array, places)
        values = values if adjust is None else adjust(values, places)
        weights = operator.weights.astype(values.dtype)
        return replace(operator, indices=which.reshape(weights.shape), weights=weights, size=len(places))(
            values
        )


class Locator(Protocol):
    """Finds the sites of a table's rows, as ``Places`` does."""

    @property
    def is_grid(self) -> bool: ...

    def locate(self, table: pd.DataFrame) -> tuple[Sites, Indices]: ...


def source_of(table: pd.DataFrame) -> str:
    """Return what to call a table in a message."""
    return str(table.attrs.get("source", "the observations"))


def report(tallies: Mapping[str, Tally], forecasts: xr.Dataset, table: pd.DataFrame) -> None:
    """Say what was used and dropped. None used is an error."""
    lines = [f"{name}: {tally}" for name, tally in tallies.items()]
    if not any(tally.used for tally in tallies.values()):
        starts, leads = forecasts["init"].to_numpy(), forecasts["lead"].to_numpy()
        times = [
            starts[0] + leads[0],
            starts[-1] + leads[-1],
            *table["time"].to_numpy()[[table["time"].argmin(), table["time"].argmax()]],
        ]
        spans = np.array(times).astype("datetime64[m]")
        raise InputError(
            f"{source_of(table)}: no observation could be used. {'. '.join(lines)}. The forecasts are "
            f"valid from {spans[0]} to {spans[1]} UTC, and the table runs from {spans[2]} to {spans[3]}. "
            "'forerun inspect FILE' shows the times, places and units that were read."
        )
    if skipped := table.attrs.get("rows_without_time"):
        note(f"{source_of(table)}: left out {skipped} rows without a time.")
    for line in lines:
        note(line)


def _usual_names(array: xr.DataArray) -> set[str]:
    return {*own_names(array), *quantity_of(array).names.split()}


def _headers(array: xr.DataArray, headers: Iterable[str], others: set[str]) -> list[str]:
    """Return the table's names for a variable: its own, else its attributes', else a usual one."""
    free = {h: {name_key(h), name_key(split_units(h)[0])} for h in headers}
    for names in ([name_key(array.name)], own_names(array)[:1]):
        if found := [header for header, keys in free.items() if keys & set(names)]:
            return found
    usual = _usual_names(array) - others
    return [header for header, keys in free.items() if keys & usual]


def variable_rows(forecasts: xr.Dataset, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the rows of each variable that is observed."""
    unreadable = table.attrs.get("unreadable", {})
    headers = [*table["variable"].unique(), *unreadable]
    arrays = {str(name): array for name, array in forecasts.data_vars.items()}
    found = {}
    for name, array in arrays.items():
        # A name that two variables could claim, such as "temperature" on two levels, goes to neither.
        others = {key for other in arrays if other != name for key in _usual_names(arrays[other])}
        if chosen := _headers(array, headers, others):
            found[name] = chosen
    if not found and len(arrays) == 1:
        (name,), stations = arrays, set(Places.of(forecasts).stations) - {""}
        by_station = [header for header in headers if station_key(split_units(header)[0]) in stations]
        if by_station and (table["station"] == "").all():
            for header in set(by_station) & set(unreadable):
                raise InputError(f"{source_of(table)}: {unreadable[header]}")
            rows = table[table["variable"].isin(by_station)]
            return {
                name: rows.assign(station=rows["variable"].map({h: split_units(h)[0] for h in by_station}))
            }
        if generic := [header for header in headers if name_key(split_units(header)[0]) in ROLES["value"]]:
            found[name] = generic
    if not found:
        raise InputError(
            f"{source_of(table)} has {', '.join(headers[:30])}, and none is a variable of the forecasts "
            f"({', '.join(arrays)}). Name the column, as in --column {next(iter(arrays))}=HEADER"
        )
    for name, chosen in list(found.items()):
        if len(chosen) > 1:
            raise InputError(
                f"{source_of(table)}: {' and '.join(chosen)} could each be {name}: choose with --column "
                f"{name}=HEADER"
            )
        if chosen[0] in unreadable:
            raise InputError(f"{source_of(table)}: {unreadable[chosen[0]]}")
        if is_direction(arrays[name]):
            note(
                f"{name} is a direction, which cannot be averaged, and its observations are not used: "
                "give the components."
            )
            del found[name]
        elif name_key(split_units(chosen[0])[0]) != name_key(name):
            note(f"{name} is taken from '{chosen[0]}'.")
    if rest := [name for name in arrays if name not in found]:
        note(f"There are no observations of {', '.join(rest)}.")
    return {name: table[table["variable"] == chosen[0]] for name, chosen in found.items()}


def match(
    array: xr.DataArray,
    places: Locator,
    rows: pd.DataFrame,
    limits: Mapping[str, Callable[[np.ndarray], Mask]],
    quantity: Quantity | None = None,
) -> Matched:
    """Return a variable's usable observations.

    Args:
        array: The forecast.
        places: Its places.
        rows: From ``variable_rows``.
        limits: By the reason to give for the others, tests of which times are wanted. They come first,
            so that what they exclude can affect nothing.
        quantity: By default what is known of the forecast's variable.
    """
    tally, quantity, source = Tally(), quantity or quantity_of(array), source_of(rows)

    def keep(wanted: Mask, reason: str) -> pd.DataFrame:
        tally.dropped[reason] += int((~wanted).sum())
        return rows[wanted]

    for reason, test in limits.items():
        rows = keep(test(rows["time"].to_numpy().astype("datetime64[ns]")), reason)
    rows = keep(rows["value"].notna().to_numpy(), "missing")
    try:
        sites, site = places.locate(rows)
        rows = rows.assign(site=site)
        rows = keep(
            site >= 0,
            "outside the grid or without a position" if places.is_grid else "at no station of the forecast",
        )
        rows = rows.assign(value=_converted(array, rows)).sort_values(["time", "site"], kind="stable")
        rows = keep(~rows.duplicated(["time", "site", "value"]).to_numpy(), "repeated")
        times = rows["time"].to_numpy().astype("datetime64[ns]")
        matched = Matched(
            times,
            rows["value"].to_numpy(),
            rows["site"].to_numpy(),
            sites,
            quantity,
            quantity.error,
            tally,
            rows.index.to_numpy(),
        )
        if len(rows):
            stated = bool(array.attrs.get("units")) & (rows["units"] != "").to_numpy()
            matched = _fitted(array, matched, stated)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    low, high = quantity.possible
    matched = matched.keep((matched.values >= low) & (matched.values <= high), "physically impossible")
    clash = pd.DataFrame({"time": matched.times, "site": matched.site}).duplicated(keep=False).to_numpy()
    return matched.keep(~clash, "contradicted by another for the same time and place")


def _converted(array: xr.DataArray, rows: pd.DataFrame) -> Array:
    values, target = rows["value"].to_numpy(copy=True), str(array.attrs.get("units", ""))
    for units in rows["units"].unique():
        if units and target:
            try:
                factor, offset = conversion(units, target)
            except InputError as error:
                raise InputError(
                    f"{array.name}: {error}, the forecast's units. Give the right ones with --units "
                    f"{array.name}=UNITS"
                ) from None
            if (factor, offset) != (1, 0):
                chosen = (rows["units"] == units).to_numpy()
                values[chosen] = values[chosen] * factor + offset
                note(f"{array.name}: converted the observations from {units} to {target}.")
    if not target and rows["units"].nunique() > 1:
        raise InputError(
            f"{array.name} comes in several units, and the forecast states none: give it the attribute "
            "'units'"
        )
    return values


def _sample(array: xr.DataArray, matched: Matched) -> tuple[Indices, Array, float]:
    """Return some observations, a few members' mean near their times, and how much the forecast varies."""
    starts, leads = array["init"].to_numpy(), array["lead"].to_numpy()
    start = np.maximum(np.searchsorted(starts + leads[0], matched.times, side="right") - 1, 0)
    large = np.prod(array.shape[3:]) > 10_000
    chosen = np.unique(start)
    chosen = chosen[:: -(-len(chosen) // (4 if large else _SAMPLED_STARTS))]
    rows = np.flatnonzero(np.isin(start, chosen))
    lead = np.abs(matched.times[rows, None] - starts[start[rows], None] - leads).argmin(axis=1)
    part = array.isel(init=chosen, **({"member": slice(4), "lead": slice(lead.max() + 1)} if large else {}))  # type: ignore[arg-type]
    values = np.ma.masked_invalid(matched.forecast(part).astype(np.float64))
    mean = values.mean(axis=2).filled(np.nan)[np.searchsorted(chosen, start[rows]), lead, matched.site[rows]]
    return rows[np.isfinite(mean)], mean[np.isfinite(mean)], float(values.std()) if values.count() else 0.0


def _fitted(array: xr.DataArray, matched: Matched, stated: Mask) -> Matched:
    """Return observations whose values fit the forecast's: as they are, or between kelvin and Celsius."""
    rows, forecast, variation = _sample(array, matched)
    if not len(rows):
        return matched
    name, units, values = array.name, array.attrs.get("units", ""), matched.values[rows]
    # An index near zero may be far off by the measure of one quiet forecast, but not by its own size.
    size = float(np.median(np.abs(forecast)))
    scale = (
        matched.quantity.error or max(0.5 * variation, min(0.1 * size, 2 * variation)) or 0.1 * size or 1.0
    )
    matched = replace(matched, scale=scale)

    def fits(offset: float) -> bool:
        return bool(
            np.quantile(np.abs(values + offset - forecast), 0.1)
            <= (GROSS_ERROR if len(rows) < 10 else 3) * scale
        )

    advice = f"Give their units with --units {name}=UNITS"
    seen, expected = float(np.median(values)), float(np.median(forecast))
    found = f"{name} is about {seen:.4g} where the forecast is about {expected:.4g} {units}".strip()
    if not fits(0):
        offsets = {"kelvin": _ZERO_CELSIUS, "degC": -_ZERO_CELSIUS}
        if not stated.any() and (offset := offsets.get(known_unit(units) or "")) and fits(offset):
            note(
                f"{name}: the observations state no units, and were converted from "
                f"{'°C' if offset > 0 else 'K'}, which fits."
            )
            return replace(matched, values=matched.values + offset)
        raise InputError(
            f"{found}, so the units differ or the values are gross errors, and none was used. {advice}"
        )
    if not stated.all():
        if (
            known_unit(units) == "m/s"
            and matched.quantity.bounds[0] == 0
            and len(rows) >= 20
            and seen > max(1.8 * expected, 4)
        ):
            raise InputError(f"{found}, as if in knots or km/h. {advice}")
        note(
            f"{name}: the units of the observations are taken as the forecast's ({units or 'none'}), "
            "which their values fit."
        )
    return matched
