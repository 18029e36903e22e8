"""The forecast page: one file with the numbers of every site, and the script that draws one of them."""

import base64
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.observations import Observations
from forerun.progress import warn
from forerun.real.export.document import by_site, site_records
from forerun.real.export.page_context import ShownReports, medians_before, shown_reports
from forerun.real.export.page_words import page_description, page_label, readable_units
from forerun.real.export.statistics import Product, reduced
from forerun.real.forecast.history import updates_of
from forerun.real.forecast.orography import Orography
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.windows import DailyWindow
from forerun.real.matching.pairs import valid_times
from forerun.store.atomic import replacing

_FOLDER = Path(__file__).parent
# Numbers are shown to a twentieth of an ordinary forecast error or finer: 0.1 °C, 0.1 m/s, 0.1 mm.
_STEPS_IN_AN_ERROR = 20
# A quantity without such an error is shown to this share of each site's range.
_STEPS_IN_A_RANGE = 50
_MOST_DECIMALS = 12


@dataclass(frozen=True, eq=False)
class PageExtras:
    """What only the page shows. ``export`` describes each."""

    observations: Observations | None
    before: xr.Dataset | xr.DataArray | None
    orography: Orography | None
    title: str | None
    warnings: list[str]


def page_percents(percents: Sequence[float]) -> list[float]:
    """Return the quantiles of a plume: those asked for, with the median, and a band if they give none."""
    lower = [each for each in percents if each < 50] or [10.0]
    upper = [each for each in percents if each > 50] or [90.0]
    return [*lower, 50.0, *upper]


def write_forecast_page(
    path: Path, forecasts: xr.Dataset, products: Sequence[Product], zone: tzinfo, extras: PageExtras
) -> None:
    """Write the page of one start at sites, from its products on their own leads."""
    import jinja2

    warnings = [str(each) for each in extras.warnings]
    reports: Mapping[str, ShownReports] = {}
    if extras.observations is not None:
        try:
            reports = shown_reports(forecasts, extras.observations)
        except InputError as error:  # The forecast stands without them.
            warn(f"The page shows no reports: {error}")
            warnings.append("The stations' reports could not be used, and are not shown.")
    before: Mapping[str, Array] = {}
    if extras.before is not None:
        before = medians_before(extras.before, forecasts, products, extras.orography)

    times = valid_times(forecasts[next(iter(forecasts.data_vars))])[0]
    start = forecasts["init"].to_numpy()[0]
    content = {
        "zone": str(zone),
        "offsets": _offsets(min(start, times[0]), times[-1], zone),
        "start": _minutes(start).item(),
        "end": _minutes(times[-1]).item(),
        "updated": _newest_report_used(forecasts),
        "sites": site_records(products[0].array),
        "variables": [
            _variable(each, forecasts, reports.get(each.name), before.get(each.name))
            for each in products
            if each.percents
        ],
    }
    for product in products:
        if not product.percents:
            warn(f"The page leaves out the chances of {product.name}, which has no plume to show them under.")
    if not content["variables"]:
        raise InputError("the page draws quantiles, and a direction has none: give another variable too")
    # Without any "<", no text of a user's can end the element that holds it.
    text = json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(_FOLDER), autoescape=True)
    page = environment.get_template("page.html").render(
        title=extras.title or "Forecast",
        warnings=warnings,
        credit=". ".join(
            str(forecasts.attrs[key]) for key in ("institution", "license") if key in forecasts.attrs
        ),
        content=text,
        script=(_FOLDER / "page.js").read_text("utf-8"),
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8", errors="replace")


def _minutes(times: np.ndarray) -> np.ndarray:
    """Return times as the page has them: in minutes since 1970."""
    return np.asarray(np.asarray(times).astype("datetime64[m]").astype(np.int64))


def _offsets(first: np.datetime64, last: np.datetime64, zone: tzinfo) -> list[list[int]]:
    """Return from which time each of a zone's offsets holds, both in minutes. A browser need not know."""
    margin = pd.Timedelta(days=2)
    times = pd.date_range(pd.Timestamp(first).floor("D") - margin, pd.Timestamp(last) + margin, freq="15min")
    minutes = _minutes(times.to_numpy())
    offsets = _minutes(times.tz_localize(UTC).tz_convert(zone).tz_localize(None).to_numpy()) - minutes
    is_new = np.append(True, np.diff(offsets) != 0)
    return [[int(time), int(offset)] for time, offset in zip(minutes[is_new], offsets[is_new], strict=True)]


def _newest_report_used(forecasts: xr.Dataset) -> int | None:
    """Return the time of the newest report that an update of this start took in, if there is one."""
    start = forecasts["init"].to_numpy()[0]
    times = []
    for array in forecasts.data_vars.values():
        for update in updates_of(array):
            # A record covers all starts of its file, and each used the reports up to its own cut-off.
            for sites in update.sites:
                hours = min((sites.last - start) / np.timedelta64(1, "h"), update.last_lead)
                if hours >= 0:
                    times.append(int(_minutes(start) + round(60 * hours)))
    return max(times, default=None)


def _variable(
    product: Product, forecasts: xr.Dataset, reports: ShownReports | None, before: Array | None
) -> dict[str, Any]:
    """Return what the script needs of one variable. ``sites`` has the numbers, each series packed."""
    statistics = by_site(product, reduced([product])[0], start=0).astype(float)
    quantiles = statistics[: len(product.percents)]
    chances = statistics[len(product.percents) :]
    source = forecasts[product.derived.derivation.source if product.derived else product.name]
    sites = []
    for site, decimals in enumerate(_decimals(product, source, quantiles)):
        scale = 10.0**decimals
        numbers = {
            "decimals": decimals,
            "quantiles": _packed(scale * quantiles[:, site]),
            "chances": _packed(100 * chances[:, site]),
        }
        if before is not None:
            numbers["before"] = _packed(scale * product.in_units(before[site]))
        if reports is not None:
            is_own = reports.site == site
            numbers["reportTimes"] = _packed(_minutes(reports.times[is_own]).astype(float))
            numbers["reports"] = _packed(scale * product.in_units(reports.values[is_own]))
        sites.append(numbers)
    begins = product.period_starts[0]
    return {
        "name": product.name,
        "source": str(source.name),
        "label": page_label(product, source),
        "description": page_description(product),
        "units": readable_units(product.units),
        "isDaily": product.derived is not None and isinstance(product.derived.derivation.window, DailyWindow),
        "cautions": product.derived.cautions if product.derived else [],
        "times": _minutes(valid_times(product.array)[0]).tolist(),
        "begins": [None if np.isnat(each) else int(_minutes(each)) for each in begins],
        "percents": product.percents,
        "events": [f"{event.side} {_threshold_words(event.given)}" for event in product.events],
        "sites": sites,
    }


def _threshold_words(given: str) -> str:
    number, _, units = given.partition(" ")
    return f"{number}\N{NO-BREAK SPACE}{readable_units(units)}".strip()


def _decimals(product: Product, source: xr.DataArray, quantiles: Array) -> list[int]:
    """Return how many decimals each site's numbers have, given their ``(percent, site, time)`` values."""
    error = quantity_of(source.assign_attrs(units=product.units)).error
    if error:
        steps = np.full(quantiles.shape[1], error / _STEPS_IN_AN_ERROR)
    else:
        ranges = np.fmax.reduce(quantiles, axis=(0, 2)) - np.fmin.reduce(quantiles, axis=(0, 2))
        sizes = np.fmax.reduce(np.abs(quantiles), axis=(0, 2))
        steps = (
            np.where(ranges > 0, ranges, np.where(sizes > 0, sizes, _STEPS_IN_A_RANGE)) / _STEPS_IN_A_RANGE
        )
    decimals = np.ceil(-np.log10(steps).round(6)).clip(0, _MOST_DECIMALS)
    return [int(each) for each in decimals]


def _packed(values: Array) -> list[float | str]:
    """Return values, rounded to whole numbers, as their least, the bytes of each, and Base64 text.

    The text holds each value's excess over the least, plus 1, with the lowest byte first. 0 is missing.
    Most series need one byte for a value, which is a quarter of what their digits would take.
    """
    whole = np.round(values).ravel()
    is_known = np.isfinite(whole)
    least = float(whole[is_known].min()) if is_known.any() else 0.0
    codes = np.where(is_known, whole - least + 1, 0).clip(max=2**53).astype("<u8")
    width = max((int(codes.max(initial=0)).bit_length() + 7) // 8, 1)
    lowest_bytes = codes.view(np.uint8).reshape(-1, 8)[:, :width]
    return [least, width, base64.b64encode(lowest_bytes.tobytes()).decode()]
