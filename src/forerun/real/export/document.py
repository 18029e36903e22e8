"""Products as one JSON document, which ``products.schema.json`` describes."""

import json
from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.progress import track
from forerun.real.export.statistics import LazyArray, Product, reduced
from forerun.real.export.table import place_names
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.places import Places
from forerun.real.forecast.windows import local_times
from forerun.store.atomic import replacing

# A reader parses a document whole. So many numbers of one start are about 200 MB of text.
_MOST_VALUES = 20_000_000


def write_document(path: Path, products: Sequence[Product], zone: tzinfo) -> None:
    """Write products, each on its own leads, as strict JSON. One start is in memory at a time."""
    first = products[0].array
    count = sum(len(each.names) * each.array[0, :, 0].size for each in products)
    if count > _MOST_VALUES:
        raise InputError(f"a start has {count:,} values, too many for JSON: choose sites, or write NetCDF")
    head = {"format": "forerun-products", "version": 1, "timezone": str(zone), "sites": site_records(first)}
    values = [reduced([product])[0] for product in products]
    starts = local_times(first["init"].to_numpy(), zone)
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(_text(head).removesuffix("}") + ',"forecasts":[')
        for start in track(range(len(starts)), "Exporting"):
            variables = [_variable(*each, start, zone) for each in zip(products, values, strict=True)]
            file.write(",\n" if start else "\n")
            file.write(_text({"init": starts[start], "variables": variables}))
        file.write("\n]}\n")


def _text(value: object) -> str:
    return json.dumps(value, allow_nan=False, separators=(",", ":"))


def _numbers(values: Array) -> Any:
    """Return nested lists with None for what is missing, and with no more digits than single precision's."""
    shortest = values.astype(np.float32).astype(str).astype(float)
    return np.where(np.isfinite(shortest), shortest.astype(object), None).tolist()  # type: ignore[call-overload]


def site_records(array: xr.DataArray) -> list[dict[str, Any]]:
    """Return the ``name``, ``lat``, ``lon`` and ``elevation`` of each of a variable's places."""
    places = Places.of(array)
    names = place_names(array, places)
    elevations = np.full(len(names), np.nan)
    if not places.is_grid and "elevation" in array.coords:
        elevations = np.broadcast_to(array["elevation"].to_numpy(), len(names))
    numbers = _numbers(np.column_stack([places.positions, elevations]))
    return [
        {"name": name, "lat": lat, "lon": lon, "elevation": elevation}
        for name, (lat, lon, elevation) in zip(names, numbers, strict=True)
    ]


def by_site(product: Product, values: LazyArray, start: int) -> Array:
    """Return a start's ``(statistic, site, time)`` values, at the leads that the product has for it."""
    fields = values[start].compute(scheduler="synchronous")[product.is_given[start]]
    site_count = product.array[0, 0, 0].size
    return np.asarray(fields.reshape(*fields.shape[:2], site_count).transpose(1, 2, 0))


def _variable(product: Product, values: LazyArray, start: int, zone: tzinfo) -> dict[str, Any]:
    is_given = product.is_given[start]
    array = product.array
    statistics = dict(zip(product.names, _numbers(by_site(product, values, start)), strict=True))
    quantiles = [
        {"name": name, "percent": percent, "values": statistics[name]}
        for name, percent in zip(product.quantile_names, product.percents, strict=True)
    ]
    probabilities = [
        {"name": name, "side": event.side, "threshold": event.given, "values": statistics[name]}
        for name, event in zip(product.probability_names, product.events, strict=True)
    ]
    begins = local_times(product.period_starts[start, is_given], zone)
    return {
        "name": product.name,
        "description": str(array.attrs.get("long_name", product.name)),
        "units": product.units or None,
        "statistic": product.statistic or None,
        "derived": product.derived.derivation.text if product.derived else None,
        "cautions": product.derived.cautions if product.derived else [],
        "times": local_times(
            array["init"].to_numpy()[start] + array["lead"].to_numpy()[is_given], zone
        ).tolist(),
        "lead_hours": lead_hours(array)[is_given].tolist(),
        "period_starts": begins.tolist() if product.statistic else None,
        "quantiles": quantiles,
        "probabilities": probabilities,
    }
