"""An ensemble reduced to quantiles and probabilities, a block at a time."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.formats.gridded.periods import stated_periods, statistic_of
from forerun.options import Option
from forerun.progress import note, track
from forerun.real.forecast.blocks import BLOCK_VALUES
from forerun.real.forecast.derived import DerivedVariable
from forerun.real.forecast.events import Event
from forerun.real.forecast.periods import is_total, own_periods, seconds, statistic
from forerun.real.forecast.quantities import is_direction, is_longitude
from forerun.units.physical import conversion

Percents = str | float | Sequence[float]
LazyArray = Any
"""A Dask array. Dask is slow to import, so its class is not named."""

# Periods whose lengths in hours agree to so many decimals, under a second, are told as one.
_HOUR_DECIMALS = 4


def percents_of(given: Percents) -> list[float]:
    """Return the sorted percentages in a text such as ``10,50,90``, or in numbers. ``none`` gives none.

    Numbers that look like fractions, such as ``0.1,0.5,0.9``, are refused.
    """
    option = Option("quantiles", given)
    parts: Any = given.replace(",", " ").split() if isinstance(given, str) else np.atleast_1d(given).tolist()
    if parts == ["none"]:
        return []
    try:
        percents = sorted({float(part) for part in parts})
    except ValueError:
        percents = [np.nan]  # which lies in no range
    largest = max(percents, default=0)
    in_range = all(0 <= percent <= 100 for percent in percents)
    if not in_range or 0 < largest < 1:
        raise InputError(option, ": give percentages from 0 to 100, such as 10,50,90")
    if largest == 1 and any(0 < percent < 1 for percent in percents):
        raise InputError(option, " look like fractions: give percentages, such as 10,50,100")
    return percents


def quantiles(members: Array, percents: Sequence[float]) -> Array:
    """Return the ``(..., percent, place)`` quantiles of ``(..., member, place)`` values, skipping NaN.

    With the K members that have a value sorted as x₀ ≤ x₁ ≤ …, the quantile of p percent is

        x_⌊r⌋ + (r − ⌊r⌋) (x_⌈r⌉ − x_⌊r⌋),  r = (K − 1) p / 100.

    That is definition 7 of Hyndman and Fan (1996), and ``np.nanpercentile`` without its loop over places.
    """
    ordered = np.sort(members, axis=-2)  # NaN comes last
    counts = np.isfinite(members).sum(axis=-2, keepdims=True)
    last_rank = (counts - 1).clip(0)
    result = np.empty((*members.shape[:-2], len(percents), members.shape[-1]), members.dtype)
    for index, percent in enumerate(percents):
        rank = last_rank * percent / 100
        below = np.take_along_axis(ordered, np.floor(rank).astype(int), axis=-2)
        above = np.take_along_axis(ordered, np.ceil(rank).astype(int), axis=-2)
        result[..., index : index + 1, :] = below + (above - below) * (rank % 1)
    return result


@dataclass(frozen=True, eq=False)
class Product:
    """The statistics to export of one variable: its quantiles, and then the probabilities of its events.

    Attributes:
        array: The ensemble, as ``(init, lead, member, ...)``.
        percents: Those of the quantiles.
        events: The thresholds whose probabilities are wanted.
        derived: How the variable was derived, if it was.
        written_units: Those of the quantiles, if they are not the ensemble's.
        original: The product on its own leads, if this one was laid on those of others too.
    """

    array: xr.DataArray
    percents: list[float]
    events: list[Event]
    derived: DerivedVariable | None = None
    written_units: str | None = None
    original: "Product | None" = None

    @property
    def name(self) -> str:
        return str(self.array.name)

    @property
    def units(self) -> str:
        """Those of the quantiles. Empty if none are stated."""
        return self.written_units or str(self.array.attrs.get("units", ""))

    def in_units(self, values: Array) -> Array:
        """Return values of the ensemble in the units that are written."""
        if self.written_units is None:
            return values
        factor, offset = conversion(str(self.array.attrs["units"]), self.written_units)
        return values * factor + offset

    @property
    def quantile_names(self) -> list[str]:
        """Such as ``q10`` and ``q2p5``."""
        return [_cf_name(f"q{percent:.10g}") for percent in self.percents]

    @property
    def probability_names(self) -> list[str]:
        """Such as ``p_above_1mm`` and ``p_below_minus1degC``."""
        names = []
        for event in self.events:
            threshold = re.sub(r"^-", "minus", event.given)
            names.append(_cf_name(f"p_{event.side}_{threshold}"))
        return names

    @property
    def names(self) -> list[str]:
        """The names of all the statistics, in the order in which ``reduce`` gives them."""
        return self.quantile_names + self.probability_names

    @property
    def statistic(self) -> str:
        """How a value covers its period: ``sum``, ``mean``, ``maximum`` or ``minimum``. Empty at an instant.

        An amount is a sum whether or not it says so. A gust that states nothing is taken at an instant.
        """
        stated = statistic_of(self.array.attrs)
        if stated:
            return stated
        return "sum" if statistic(self.array) == "sum" else ""

    @property
    def periods(self) -> Array | None:
        """Each lead's period as ``(begin, end)`` in hours, NaN if unknown. None for values at an instant."""
        if not self.statistic:
            return None
        periods = stated_periods(self.array)
        if periods is None:
            periods = own_periods(self.array)
        is_unknown = np.isnan(periods).any(axis=1, keepdims=True)
        return np.where(is_unknown, np.nan, periods)

    @property
    def spans(self) -> Array:
        """The ``(start, lead, 2)`` periods in hours, NaN where unknown. Local days differ by start."""
        if self.original is not None:
            return self._laid_out(self.original, self.original.spans, np.nan)
        if self.derived is not None:
            return self.derived.spans
        periods = self.periods
        return np.broadcast_to(np.nan if periods is None else periods, (*self.array.shape[:2], 2))

    @property
    def period_starts(self) -> np.ndarray:
        """The ``(start, lead)`` times at which the periods begin, NaT where unknown."""
        begins = self.spans[..., 0]
        offsets = seconds(np.nan_to_num(begins)).astype("timedelta64[s]")
        times = self.array["init"].to_numpy()[:, None] + offsets
        return np.where(np.isnan(begins), np.datetime64("NaT", "ns"), times)

    @property
    def is_given(self) -> Mask:
        """By ``(start, lead)``, whether the variable has that time at all."""
        if self.original is not None:
            return self._laid_out(self.original, self.original.is_given, False)
        if self.derived is not None:
            return np.isfinite(self.derived.spans[..., 1])
        return np.ones(self.array.shape[:2], bool)

    def _laid_out(self, original: "Product", values: np.ndarray, fill: float) -> np.ndarray:
        """Return ``(start, lead, ...)`` values on these leads, from those of the original."""
        result = np.full((*self.array.shape[:2], *values.shape[2:]), fill, values.dtype)
        result[:, np.isin(self.array["lead"], original.array["lead"])] = values
        return result

    def reduce(self, members: Array) -> Array:
        """Return ``(start, lead, statistic, ...)`` values for ``(start, lead, member, ...)`` members."""
        flat = members.reshape(*members.shape[:3], -1)
        is_infinite = np.isinf(flat)
        if is_infinite.any():
            flat = np.where(is_infinite, np.nan, flat)
        parts = []
        if self.percents:
            parts.append(self.in_units(quantiles(flat, self.percents)))
        for event in self.events:
            parts.append(event.chance(flat)[:, :, None])
        statistics = np.concatenate(parts, axis=2, dtype=members.dtype)
        return statistics.reshape(*statistics.shape[:3], *members.shape[3:])

    def __str__(self) -> str:
        """Return such as ``tp, the sum over 6 h: q10, q50, q90 in mm; p_above_1mm.``"""
        parts = []
        if self.percents:
            units = self.units or "1"
            listed = ", ".join(self.quantile_names)
            parts.append(listed if units == "1" else f"{listed} in {units}")
        statistics = "; ".join(parts + self.probability_names)
        if self.derived is not None:
            return f"{self.name}, the {self.array.attrs['long_name']}: {statistics}."
        periods = self.periods
        if periods is None:
            return f"{self.array.name}: {statistics}."
        return f"{self.array.name}, the {self.statistic} {self._period_words(periods)}: {statistics}."

    def _period_words(self, periods: Array) -> str:
        if is_total(self.array):
            return "since the start"
        lengths = np.unique(np.diff(periods).round(_HOUR_DECIMALS))
        hours = " or ".join(f"{length:g}" for length in lengths if length > 0)
        if not hours:
            return "over a period that is not stated"
        if stated_periods(self.array) is None:
            return f"over {hours} h, taken from the gaps between leads"
        return f"over {hours} h"


def _cf_name(text: str) -> str:
    """Return text with only the ASCII letters, digits and underscores that CF allows in a name."""
    text = re.sub(r"(?<=\d)\.", "p", text)  # a decimal point
    text = text.replace("%", "percent").replace("°", "deg")
    return re.sub(r"\W", "", text, flags=re.ASCII)


def products_of(
    arrays: Mapping[str, xr.DataArray], percents: list[float], events: list[Event]
) -> list[Product]:
    """Return what is to be exported of each variable. One without any statistic is left out."""
    products = []
    for name, array in arrays.items():
        own_percents = percents
        if percents and is_direction(array):
            note(
                f"{name} is a {'longitude' if is_longitude(array) else 'direction'}, which has no quantiles."
            )
            own_percents = []
        own_events = [event for event in events if event.variable == name]
        product = Product(array, own_percents, own_events)
        if len(set(product.names)) < len(product.names):
            raise InputError(f"two statistics of {name} would have one name, in {', '.join(product.names)}")
        if product.names:
            products.append(product)
    if not products:
        raise InputError(
            "there is nothing to export: give ",
            Option("quantiles"),
            f", {Option('above')} or {Option('below')}",
        )
    return products


def on_common_leads(products: Sequence[Product]) -> list[Product]:
    """Return products on all the leads that any of them has, as a table and NetCDF need them."""
    leads = np.unique(np.concatenate([product.array["lead"].to_numpy() for product in products]))
    result = []
    for product in products:
        array = product.array
        if array.sizes["lead"] < len(leads):
            # A neighbour stands in for each new lead, which keeps a file unread. ``reduced`` masks it.
            neighbours = np.searchsorted(array["lead"].to_numpy(), leads).clip(max=array.sizes["lead"] - 1)
            array = array.isel(lead=neighbours).assign_coords(lead=("lead", leads, array["lead"].attrs))
            product = replace(product, array=array, original=product)
        result.append(product)
    return result


def reduced(products: Sequence[Product]) -> list[LazyArray]:
    """Return each product's ``(init, lead, statistic, ...)`` values as Dask arrays with the same blocks."""
    block_shape = _block_shape(products)
    arrays = []
    for product in products:
        variable = product.array.variable
        # Without a name of ours, Dask would read and hash all the values to make one.
        token = uuid4().hex
        chunks = dict(zip(variable.dims, block_shape, strict=True))
        members = variable.chunk(chunks, name=f"members-{token}").data
        statistics = members.map_blocks(
            partial(Product.reduce, product),
            chunks=(*members.chunks[:2], (len(product.names),), *members.chunks[3:]),
            meta=np.empty((0,) * members.ndim, members.dtype),
            name=f"statistics-{token}",
        )
        if product.original is not None:
            is_given = product.is_given.reshape(*members.shape[:2], *[1] * (members.ndim - 2))
            statistics = statistics * np.where(is_given, 1, np.nan).astype(members.dtype)
        arrays.append(statistics)
    return arrays


def _block_shape(products: Sequence[Product]) -> list[int]:
    """Return the shape of a block of about ``BLOCK_VALUES``, which has all members and whole rows of places.

    It holds several starts if they fit, or else some leads of one start, or else some rows of one field.
    """
    shape = products[0].array.shape
    _, leads, members, *space = shape
    statistic_count = sum(len(product.names) for product in products)
    most_places = max(BLOCK_VALUES // max(members, statistic_count), 1)
    field_size = int(np.prod(space))
    wanted = [most_places // (field_size * leads), most_places // field_size, members]
    if space:
        row_size = int(np.prod(space[1:]))
        wanted += [most_places // row_size, *space[1:]]
    return [int(np.clip(size, 1, whole)) for size, whole in zip(wanted, shape, strict=True)]


class ProductBlock(NamedTuple):
    """Some starts and leads, and each product's ``(start, lead, statistic, ...)`` whole fields there."""

    starts: slice
    leads: slice
    fields: list[Array]


def in_blocks(values: Sequence[LazyArray]) -> Iterator[ProductBlock]:
    """Compute the arrays of ``reduced`` a block of starts and leads at a time, and report progress."""
    start_sizes, lead_sizes, *_ = values[0].chunks
    blocks = list(itertools.product(_slices_of(start_sizes), _slices_of(lead_sizes)))
    for starts, leads in track(blocks, "Exporting"):
        fields = [each[starts, leads].compute(scheduler="synchronous") for each in values]
        yield ProductBlock(starts, leads, fields)


def _slices_of(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of some sizes."""
    edges = np.cumsum([0, *sizes])
    return [slice(begin, end) for begin, end in itertools.pairwise(edges)]
