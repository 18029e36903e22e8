"""Products as a dataset that follows the CF conventions."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.options import Option
from forerun.real.export.statistics import LazyArray, Product
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import seconds
from forerun.real.verify.site_names import station_names

# The forecast's global attributes that credit its makers, and so stay with what is made from it.
_CREDITS = ("institution", "source", "references", "license", "history")


def product_dataset(
    forecasts: xr.Dataset, products: Sequence[Product], values: Sequence[LazyArray]
) -> xr.Dataset:
    """Return a lazy variable for each statistic, such as ``tp_q90``, from the values of ``reduced``."""
    variables = {}
    for product, statistics in zip(products, values, strict=True):
        dims = [dim for dim in product.array.dims if dim != "member"]
        attributes = _attributes(product)
        for index, name in enumerate(_variable_names(product)):
            if name in variables:
                raise InputError(
                    f"two variables would both give {name}: rename one, or read only one with ",
                    Option("variables"),
                )
            variables[name] = (dims, statistics[:, :, index], attributes[index])
    coordinates = {
        name: each.variable for name, each in forecasts.coords.items() if "member" not in each.dims
    }
    if products[0].original is not None or products[0].derived is not None:
        coordinates = {name: each for name, each in coordinates.items() if "lead" not in each.dims}
        coordinates["lead"] = products[0].array["lead"].variable
    global_attributes = {key: value for key, value in forecasts.attrs.items() if key in _CREDITS}
    global_attributes["title"] = "Quantiles and probabilities of an ensemble"
    dataset = xr.Dataset(variables, coordinates, global_attributes)
    return dataset.assign_coords(time=dataset["init"].variable + dataset["lead"].variable)


def _variable_names(product: Product) -> list[str]:
    """Return a name for each statistic, of ASCII letters, digits and underscores, with no digit first."""
    names = []
    for statistic in product.names:
        name = re.sub(r"\W+", "_", f"{product.array.name}_{statistic}", flags=re.ASCII)
        names.append(f"_{name}" if name[0].isdigit() else name)
    return names


def _attributes(product: Product) -> list[dict[str, object]]:
    """Return the attributes of each statistic, in the order of ``Product.names``."""
    source = dict(product.array.attrs)
    if product.written_units:
        source["units"] = product.written_units
    subject = source.get("long_name", product.array.name)
    placing = {key: source[key] for key in ("grid_mapping", "level") if key in source}
    quantity = {key: source[key] for key in ("standard_name", "units") if key in source}
    attributes: list[dict[str, object]] = []
    for percent in product.percents:
        long_name = f"{percent:g}% quantile of {subject}"
        attributes.append({"long_name": long_name, "percentile": percent, **quantity, **placing})
    for event in product.events:
        long_name = f"probability of {subject} {event.side} {event.given}"
        attributes.append({"long_name": long_name, "units": "1", **placing})
    return attributes


def encoded_for_netcdf(dataset: xr.Dataset, products: Sequence[Product]) -> xr.Dataset:
    """Return a ``product_dataset`` whose axes are numbers, and whose variables state their periods.

    CF gives a period as the bounds of a time coordinate. So each set of periods has a copy of the valid
    times of its own (``time``, ``time1``, ...), and each variable names the one that it uses.
    """
    dataset = dataset.copy()
    starts = dataset["init"].to_numpy()
    epoch = starts[0].astype("datetime64[D]")
    start_hours = (starts - epoch) / np.timedelta64(1, "h")
    leads = lead_hours(dataset)
    time_units = {"units": f"seconds since {epoch} 00:00:00", "calendar": "proleptic_gregorian"}
    valid_times = xr.Variable(
        ("init", "lead"), seconds(start_hours[:, None] + leads), {"standard_name": "time", **time_units}
    )
    dataset = dataset.assign_coords(init=("init", seconds(start_hours), time_units), time=valid_times)
    dataset = _with_station_ids(dataset)
    # In CF, a projection is a variable that others refer to, and not a coordinate.
    projections = [name for name, each in dataset.coords.items() if "grid_mapping_name" in each.attrs]
    dataset = dataset.reset_coords(projections)
    place_coordinates = [str(name) for name in dataset.coords if name not in (*dataset.dims, "time")]
    for name in set(place_coordinates) - {"lat", "lon"}:
        dataset[name].attrs.setdefault("long_name", name)

    for number, group in enumerate(_grouped_by_periods(products)):
        time_name = f"time{number}" if number else "time"
        periods = _known_periods(group[0])
        if periods is not None:
            bounds_name = f"{time_name}_bounds"
            # A lead whose period is unknown has bounds of no length.
            bound_leads = np.where(np.isfinite(periods), periods, leads[:, None])
            bounds = seconds(start_hours[:, None, None] + bound_leads)
            attributes = {**valid_times.attrs, "bounds": bounds_name}
            dataset.coords[time_name] = (valid_times.dims, valid_times.data, attributes)
            dataset[bounds_name] = ((*valid_times.dims, "bound"), bounds)
        for product in group:
            _name_coordinates(dataset, product, [time_name, *place_coordinates])
    return dataset


def _with_station_ids(dataset: xr.Dataset) -> xr.Dataset:
    """Move the stations' names to ``station_id``, since CF wants an axis's own coordinate to be numbers."""
    if "station" not in dataset.coords:
        return dataset
    station = dataset["station"]
    names = np.array(station_names(dataset), object).reshape(station.shape)
    station_id = (station.dims, names, {"standard_name": "platform_id"})
    return dataset.drop_vars("station").assign_coords(station_id=station_id)


def _known_periods(product: Product) -> Array | None:
    """Return the ``(start, lead, 2)`` periods in hours, or None if no lead has one that is known."""
    spans = product.spans
    return spans if np.isfinite(spans).any() else None


def _grouped_by_periods(products: Sequence[Product]) -> list[list[Product]]:
    """Return the products in groups of equal periods. Any without known periods are the first group."""
    without_periods = []
    groups: dict[bytes, list[Product]] = {}
    for product in products:
        periods = _known_periods(product)
        if periods is None:
            without_periods.append(product)
        else:
            groups.setdefault(periods.tobytes(), []).append(product)
    if without_periods:
        return [without_periods, *groups.values()]
    return list(groups.values())


def _name_coordinates(dataset: xr.Dataset, product: Product, coordinates: Sequence[str]) -> None:
    """Say, in the attributes of a product's variables, where they lie and how they cover their periods."""
    for name in _variable_names(product):
        dataset[name].attrs["coordinates"] = " ".join(coordinates)
        if product.statistic:
            dataset[name].attrs["cell_methods"] = f"time: {product.statistic}"
