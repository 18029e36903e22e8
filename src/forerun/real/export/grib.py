"""Percentiles and probabilities as GRIB 2. Only the WMO's own codes are written, and no centre's."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.grib import codes
from forerun.formats.grib.codes import ParameterCode, Surface, Surfaces
from forerun.formats.grib.grid_templates import GridTemplate, grid_template
from forerun.formats.grib.messages import SURFACES
from forerun.formats.grib.writing import (
    Keys,
    code_of_param_id,
    encoded,
    grib_units,
    message,
    parameter_keys,
    scaled,
    time_keys,
)
from forerun.formats.names import name_key
from forerun.options import Option
from forerun.progress import note
from forerun.real.export.statistics import Product, in_blocks
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.levels import level_of
from forerun.real.forecast.quantities import quantity_of
from forerun.store.atomic import replacing
from forerun.units.physical import conversion

_PERCENT = 100.0  # GRIB's probabilities are percentages.
# A conversion that is this near to none only respells the units, and is not worth a note.
_NO_CONVERSION = 1e-9
# With one of these as its ``typeOfLevel``, a variable's level may be told by its name or its description.
_INFERABLE_LEVEL_TYPES = ("", "surface", "heightAboveGround", "isobaricInhPa")


class _GribStatistic(NamedTuple):
    """One percentile or probability: its keys but for the times, and how its values become GRIB's."""

    keys: Keys
    factor: float
    offset: float


def write_grib(path: Path, products: Sequence[Product], values: Sequence[Any]) -> None:
    """Write a message for each start, lead, variable and statistic that has any value.

    Args:
        path: Is written whole or not at all.
        products: One for each variable, all on one grid.
        values: For each product, a Dask array on ``(init, lead, statistic, *places)``.
    """
    grid = grid_template(products[0].array)
    statistics = _distinct_statistics(products)
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines(_all_messages(grid, products, statistics, values))
        if not file.tell():
            raise InputError("the forecasts hold no value, and a GRIB file cannot be empty")
    if any(len(product.percents) > 1 or len(product.events) > 1 for product in products):
        note(
            "cfgrib shows only the first of a variable's percentiles or probabilities, unless filter_by_keys "
            "names a percentileValue or a forecastProbabilityNumber."
        )


def _all_messages(
    grid: GridTemplate,
    products: Sequence[Product],
    statistics: Sequence[Sequence[_GribStatistic]],
    values: Sequence[Any],
) -> Iterator[bytes]:
    """Yield the messages by start and lead, computing one block of the values at a time."""
    all_starts = products[0].array["init"].to_numpy()
    for starts, leads, blocks in in_blocks(values):
        for start, lead in np.ndindex(blocks[0].shape[:2]):
            init = all_starts[starts][start]
            for product, own_statistics, block in zip(products, statistics, blocks, strict=True):
                begin, end = _hours_covered(product, leads.start + lead)
                fields = block[start, lead]
                if np.isnan(begin) or np.isnan(end) or np.isnan(fields).all():
                    continue
                times = time_keys(init, begin, end, product.statistic)
                for statistic, field in zip(own_statistics, fields, strict=True):
                    yield _one_message(grid, statistic, times, field)


def _hours_covered(product: Product, lead: int) -> tuple[float, float]:
    """Return when the period of a product's lead begins and ends. For an instant, both are the lead."""
    spans = product.periods
    if spans is None:
        hours = lead_hours(product.array)[lead]
        return hours, hours
    begin, end = spans[lead]
    return begin, end


def _one_message(grid: GridTemplate, statistic: _GribStatistic, times: Keys, field: Array) -> bytes:
    """Return one field as a message, in GRIB's units and in the order in which its grid is scanned."""
    scanned = field.ravel()[grid.order].astype(float)
    with message(grid.content, statistic.keys | times) as handle:
        return encoded(handle, scanned * statistic.factor + statistic.offset)


def _distinct_statistics(products: Sequence[Product]) -> list[list[_GribStatistic]]:
    """Return the statistics of each product, and refuse two variables that a reader could not tell apart."""
    described = []
    owners: dict[str, object] = {}  # the first variable to have each description
    for product in products:
        name = product.array.name
        try:
            statistics = _statistics(product)
            over_time = f"{product.statistic} {product.periods}"
            for statistic in statistics:
                owner = owners.setdefault(f"{statistic.keys} {over_time}", name)
                if owner != name:
                    raise InputError(f"it would have the same code and level as {owner}")
        except InputError as error:
            raise InputError(
                f"{name} cannot be written as GRIB 2, since {error}. Or read only the others, with ",
                Option("variables"),
                ", or write NetCDF.",
            ) from None
        described.append(statistics)
    return described


def _statistics(product: Product) -> list[_GribStatistic]:
    """Describe a product's percentiles and then its probabilities, which is the order of its values."""
    array = product.array
    parameter = _parameter(array)
    variable_keys = parameter_keys(parameter, _surfaces(array, parameter))
    spans = product.periods
    if spans is not None and np.isnan(spans).all():
        raise InputError(f"the period of its {product.statistic} is not stated: give its leads CF bounds")
    factor, offset = _unit_conversion(product, variable_keys)

    statistics = []
    for percent in product.percents:
        keys = _percentile_keys(product, variable_keys, percent)
        statistics.append(_GribStatistic(keys, factor, offset))
    for number, event in enumerate(product.events, start=1):
        limit = event.limit * factor + offset
        keys = _probability_keys(product, variable_keys, number, limit, above=event.side == "above")
        statistics.append(_GribStatistic(keys, factor=_PERCENT, offset=0.0))
    return statistics


def _unit_conversion(product: Product, variable_keys: Keys) -> tuple[float, float]:
    """Return the factor and the offset from a variable's units to those of its code."""
    own_units = str(product.array.attrs.get("units", ""))
    if not own_units:
        raise InputError("it states no units: give it the attribute units")
    units = grib_units(variable_keys, product.statistic, own_units)
    factor, offset = units.conversion_from(own_units)
    if abs(factor - 1) + abs(offset) > _NO_CONVERSION:
        note(f"{product.array.name} is converted from {own_units} to GRIB's {units}.")
    return factor, offset


def _percentile_keys(product: Product, variable_keys: Keys, percent: float) -> Keys:
    """Return the keys of a percentile, in template 4.6 or, over a period, 4.10."""
    if percent % 1:
        raise InputError(f"its percentiles are whole numbers there, and {percent:g} is not")
    template = codes.PERCENTILE_OVER_A_PERIOD if product.statistic else codes.PERCENTILE_AT_A_TIME
    return {
        "productDefinitionTemplateNumber": template,
        "typeOfProcessedData": codes.CONTROL_AND_PERTURBED_FORECASTS,
        **variable_keys,
        "percentileValue": int(percent),
    }


def _probability_keys(product: Product, variable_keys: Keys, number: int, limit: float, above: bool) -> Keys:
    """Return the keys of an event's probability, in template 4.5 or, over a period, 4.9.

    ``number`` counts the product's events from 1, and ``limit`` is in GRIB's units.
    """
    template = codes.PROBABILITY_OVER_A_PERIOD if product.statistic else codes.PROBABILITY_AT_A_TIME
    return {
        "productDefinitionTemplateNumber": template,
        "typeOfProcessedData": codes.EVENT_PROBABILITY,
        "forecastProbabilityNumber": number,
        "totalNumberOfForecastProbabilities": len(product.events),
        **variable_keys,
        "probabilityType": codes.ABOVE_UPPER_LIMIT if above else codes.BELOW_LOWER_LIMIT,
        **scaled("UpperLimit", limit if above else None),
        **scaled("LowerLimit", None if above else limit),
    }


def _parameter(array: xr.DataArray) -> ParameterCode:
    """Return a variable's code: the one that it was read with, or else by its paramId or its names."""
    param_id = str(array.attrs.get("GRIB_paramId", ""))
    standard_name = str(array.attrs.get("standard_name", "unknown"))
    candidates = [
        ParameterCode.parse(str(array.attrs.get("GRIB_parameter", ""))),
        codes.PARAMETERS.get(param_id),
        code_of_param_id(param_id),
        codes.PARAMETERS.get(standard_name),
        _code_by_usual_name(array, standard_name),
    ]
    for code in candidates:
        if code is not None and code.is_universal:
            return code
    raise InputError(
        "the WMO has no code for it that is known here: give it a CF standard_name, or an attribute such as "
        "GRIB_parameter = '0.7.6'"
    )


def _code_by_usual_name(array: xr.DataArray, standard_name: str) -> ParameterCode | None:
    """Return the code of the quantity that a variable's name suggests, unless its standard name differs."""
    quantity = quantity_of(array)
    usual_names = quantity.names.split()
    if not usual_names:
        return None
    # A sea's temperature may be called temp. Rain, sunshine and gusts pass under any standard name.
    agrees = standard_name == "unknown" or name_key(standard_name) in usual_names or quantity.kind
    return codes.PARAMETERS.get(usual_names[0]) if agrees else None


def _surfaces(array: xr.DataArray, parameter: ParameterCode) -> Surfaces:
    """Return a variable's level or layer: as GRIB stated it, if it came from GRIB, or else as inferred."""
    if SURFACES in array.attrs:
        return codes.parse_surfaces(str(array.attrs[SURFACES]))

    level_type = str(array.attrs.get("GRIB_typeOfLevel", ""))
    level = str(array.attrs.get("GRIB_level", array.attrs.get("level", "")))
    if level_type in codes.PLAIN_SURFACES:
        return (codes.PLAIN_SURFACES[level_type],)
    number = re.fullmatch(r"([\d.]+)( .*)?", level)
    if level_type in codes.LEVEL_TYPES and number:
        kind, factor = codes.LEVEL_TYPES[level_type]
        return (Surface(kind, float(number[1]) * factor),)

    if level_type in _INFERABLE_LEVEL_TYPES:
        inferred = _inferred_surfaces(array, parameter, level_type, level)
        if inferred:
            return inferred
    stated = f"{level_type} {level}".strip()
    subject = f"its level ({stated})" if stated else "its level"
    raise InputError(f"{subject} is not understood: give it a coordinate in hPa, or in m above ground")


def _inferred_surfaces(
    array: xr.DataArray, parameter: ParameterCode, level_type: str, level: str
) -> Surfaces:
    """Return the surfaces that a variable's code, name or description suggests, or none if they do not."""
    value, units = level_of(array)
    if parameter.surfaces:
        # The code has a level of its own, which is taken. The exception is a code for the ground, as rain's
        # is, on a level such as a pressure. A height in metres makes no exception, since a file of surface
        # variables often states one height for all.
        is_aloft = level_type != "surface" and units not in ("", "m")
        if parameter.surfaces != (codes.GROUND,) or not is_aloft:
            return parameter.surfaces
    if units in ("hPa", "Pa", "kPa"):
        pascals, _ = conversion(units, "Pa")
        return (Surface(codes.ISOBARIC, value * pascals),)
    if units == "m" and parameter.is_meteorological:  # In the sea or the soil, it would be a depth.
        return (Surface(codes.HEIGHT_ABOVE_GROUND, value),)
    if level_type == "surface":
        return (codes.GROUND,)

    # A level without units shows only in the name, as in t_3. One that is not understood is not guessed.
    has_some_level = level_type or units or level or re.search(r"_[\d.]+$", str(array.name))
    if has_some_level:
        return ()
    usual_height = quantity_of(array).height
    if usual_height:
        note(f"{array.name} states no level, and is written at {usual_height:g} m.")
        return (Surface(codes.HEIGHT_ABOVE_GROUND, usual_height),)
    note(f"{array.name} states no level, and is written without one.")
    return (codes.NO_SURFACE,)
