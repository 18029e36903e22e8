"""A forcing at any time, read from its files as a model asks for it."""

from bisect import bisect_left
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import ChangedError, InputError
from forerun.formats.files.paths import Paths, naming
from forerun.formats.forcing import one_file
from forerun.formats.forcing.listing import ForcingListing, Held, as_date, as_text, date_of, list_forcing
from forerun.formats.tables.times import parse_time
from forerun.models.base import Model
from forerun.models.forcing import SpanRead
from forerun.progress import warn
from forerun.units import format_duration

AnyModel = TypeVar("AnyModel", bound=Model)

# Two dates are taken to have others missing between them if they are this many times as far apart as the
# dates on either side. One missing date makes 2, and months of unequal length up to 1.11.
_GAP = 1.5
# The stretches of dates that are kept in memory for each variable: enough for a forecast across a few files.
_KEPT_STRETCHES = 8


@dataclass(frozen=True)
class _Header:
    """What a file has besides the values that change: by variable its axes, attributes and dates a read."""

    fixed: xr.Dataset
    described: dict[str, tuple[list[str], dict[str, object]]]
    at_once: dict[str, int]


@dataclass(eq=False)
class InterpolatedForcing:
    """A ``Forcing`` from files or a dataset. It notes the span of dates that it is asked for.

    Attributes:
        listing: What the files held when they were listed.
        start: The date of day 0.
    """

    listing: ForcingListing
    start: str
    _span: tuple[int, int] | None = None
    _missing: dict[str, tuple[int, int]] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._day_zero = as_date(self.start)
        kept = _KEPT_STRETCHES * len(self.listing.series)
        self._header = lru_cache(kept)(self._read_header)
        self._stretch = lru_cache(kept)(self._read_stretch)

    @property
    def last(self) -> int:
        return min(series[-1].date for series in self.listing.series.values()) - self._day_zero

    def require(self, first: int, last: int) -> None:
        listing = self.listing
        if self._day_zero + first < listing.first:
            problem = (
                f"{listing.label} begins at {as_text(listing.first)}, and the model needs it from "
                f"{as_text(self._day_zero + first)}: add the earlier times, or start later"
            )
        elif last > self.last:
            end = self._day_zero + self.last
            ending = [name for name, series in listing.series.items() if series[-1].date == end]
            which = f" for {', '.join(ending)}" if len(ending) < len(listing.series) else ""
            problem = (
                f"{listing.label} ends at {as_text(end)}{which}, and the model needs it until "
                f"{as_text(self._day_zero + last)}: add the later times, or give fewer days or shorter leads"
            )
        else:
            return
        raise InputError(". ".join([problem, *(f"Passed over: {each}" for each in listing.passed_over[:1])]))

    def at(self, time: int, *, spin_up: bool = False) -> xr.Dataset:
        """Return (1 − w) f(t₀) + w f(t₁) of each variable f, with w = (t − t₀) / (t₁ − t₀).

        t₀ and t₁ are that variable's own dates round the time t.
        """
        date = self._day_zero + time
        self._admit(time, spin_up)
        variables: dict[Any, Any] = {}
        fixed = {}
        for name in self.listing.names_at(date):
            earlier, *later = self.listing.deciding(name, date, date)
            values = self._values(name, earlier)
            if later:
                self._warn_of_gap(name, earlier, later[0])
                weight = (date - earlier.date) / (later[0].date - earlier.date)
                values = (1 - weight) * values + weight * self._values(name, later[0])
            header = self._header(earlier.file)
            axes, attributes = header.described[name]
            variables[name] = xr.Variable(axes, np.array(values), attributes)
            fixed[earlier.file] = header.fixed
        coordinates: dict[Any, Any] = {"time": np.datetime64(date, "s").astype("datetime64[ns]")}
        for each in fixed.values():
            coordinates |= each.coords.variables
            variables = {**each.data_vars.variables, **variables}
        return xr.Dataset(variables, coordinates)

    def between(self, first: int, last: int, *, spin_up: bool = False) -> xr.Dataset:
        names = self.listing.names_at(self._day_zero + first)
        times = {first, last}
        for name in names:
            own = self.listing.deciding(name, self._day_zero + first, self._day_zero + last)
            times.update(held.date - self._day_zero for held in own)
        each = [self.at(time, spin_up=spin_up) for time in sorted(times) if first <= time <= last]
        joined = xr.concat([one[names] for one in each], "time", coords="minimal", compat="override")
        return each[0].drop_vars([*names, "time"]).assign(joined.data_vars)

    def span_read(self) -> SpanRead | None:
        if self._span is None:
            return None
        first, last = self._span
        return SpanRead(as_text(first), as_text(last), self.listing.digest(first, last))

    def _admit(self, time: int, spin_up: bool) -> None:
        """Refuse a time that the files do not reach, and note any other."""
        date = self._day_zero + time
        if spin_up and time < 0 and date < self.listing.first:
            self._warn_once(
                f"A spin-up or free run begins before {self.listing.label} does, and gets its values of "
                f"{as_text(self.listing.first)} until then. Give earlier times, or the first members.",
            )
        else:
            self.require(time, time)
        first, last = self._span or (date, date)
        self._span = min(first, date), max(last, date)

    def _warn_once(self, sentence: str) -> None:
        if sentence not in self._said:
            self._said.add(sentence)
            warn(sentence)

    def _warn_of_gap(self, name: str, earlier: Held, later: Held) -> None:
        series = self.listing.series[name]
        position = bisect_left(series, earlier.date, key=date_of)
        beside = [n for n in (position - 1, position + 1) if 0 <= n < len(series) - 1]
        usual = max((series[n + 1].date - series[n].date for n in beside), default=0)
        if usual and later.date - earlier.date > _GAP * usual:
            self._warn_once(
                f"There is a gap from {as_text(earlier.date)} to {as_text(later.date)} in "
                f"{self.listing.label}, whose times are {format_duration(usual)} apart. "
                "It is interpolated.",
            )

    def _values(self, name: str, held: Held) -> Array:
        if held.replaces:
            self._warn_once(
                f"The forcing in {held.file} replaces that in {held.replaces} where they overlap."
            )
        stretch, offset = divmod(held.position, self._header(held.file).at_once[name])
        values, digests = self._stretch(held.file, name, stretch)
        if offset >= len(digests) or digests[offset] != held.digest:
            raise ChangedError(held.file)
        self._warn_of_holes(name, held, values[offset])
        return np.asarray(values[offset])

    def _warn_of_holes(self, name: str, held: Held, values: Array) -> None:
        """Tell once of values that are missing at some dates only. A mask is the same at all of them."""
        count = int(np.isnan(values).sum())
        usual_count, usual_date = self._missing.setdefault(name, (count, held.date))
        if count != usual_count and name not in self._said:
            self._said.add(name)
            warn(
                f"In {self.listing.label}, '{name}' lacks {count} values at {as_text(held.date)} and "
                f"{usual_count} at {as_text(usual_date)}. The model is given NaN: is a file half written?"
            )

    def _read_header(self, file: str) -> _Header:
        listed = self.listing.surveys[file]
        with naming(file), one_file.opened(self.listing.sources[file]) as dataset:
            fixed = one_file.fixed_part(dataset)
            if one_file.fixed_digest(fixed) != listed.fixed or set(listed.variables) - set(dataset):
                raise ChangedError(file)
            return _Header(
                fixed,
                described={name: one_file.description(dataset, name) for name in listed.variables},
                at_once={name: one_file.dates_at_once(dataset, name) for name in listed.variables},
            )

    def _read_stretch(self, file: str, name: str, number: int) -> tuple[Array, list[str]]:
        first = number * self._header(file).at_once[name]
        with naming(file), one_file.opened(self.listing.sources[file]) as dataset:
            values = one_file.values_of(dataset, name, first)
        return values, [one_file.values_digest(each) for each in values]


def with_forcing(model: AnyModel, forcing: Paths | xr.Dataset, start: Any = None) -> AnyModel:
    """Return a user's model whose ``step`` is given a forcing, as with a study's ``model.forcing``.

    Args:
        model: Its ``step`` has an argument ``forcing``, or its command the placeholder ``{forcing}``.
        forcing: NetCDF or Zarr with an axis ``time``: a path, a glob or a dataset.
        start: The date of day 0. By default the forcing's first.
    """
    listing = list_forcing(forcing)
    listing.warn_of_files()
    day_zero = as_text(listing.first) if start is None else str(parse_time(start))
    return model.forced_by(InterpolatedForcing(listing, day_zero))
