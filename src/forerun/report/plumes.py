"""Members against valid time at stations, with the observations."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure as Canvas

from forerun.arrays import Mask
from forerun.covariance.moments import ensemble_mean
from forerun.errors import InputError
from forerun.formats.observations import Observations, as_table
from forerun.progress import quietly
from forerun.real.export.statistics import quantiles
from forerun.real.forecast.periods import statistic
from forerun.real.matching.columns import variable_rows
from forerun.real.verify.aligned import Ensemble, at_common_times
from forerun.real.verify.assessment import by_method
from forerun.real.verify.shown import ShownVariable, check_stations
from forerun.report.drawing import grid_of_panels
from forerun.report.page import COLOURS, STYLE
from forerun.report.score_sentences import spoken
from forerun.store.atomic import replacing

# These keep a figure to one page, and a title to its panel.
_MOST_VARIABLES = 4
_DEFAULT_SITES = 4
_LONGEST_NAME = 30

GREY = "#777777"
_GREY_METHODS = ("before", "raw", "other")  # what the others are judged against, and so drawn behind them
_OBSERVED_COLOUR = COLOURS[1]
_FORECAST_COLOURS = (COLOURS[0], *COLOURS[2:])
# An observation is paired with a lead within so many hours of it.
_PAIRING_HOURS = 0.5


class NothingToDrawError(InputError):
    """A start that no observation falls into."""


class Plume(NamedTuple):
    """What one panel shows: a variable at the site of some index."""

    variable: ShownVariable
    site: int


def plot_plumes(
    forecasts: Ensemble | Mapping[str, Ensemble],
    observations: Observations,
    *,
    stations: str | Sequence[str] = (),
    variables: Sequence[str] = (),
    start: object = None,
    path: str | Path | None = None,
) -> Canvas:
    """Return a figure of the members and the observations at some stations, for up to four variables.

    Args:
        forecasts: An ensemble, or several by the name of their method. Of one lead, 40 starts are drawn.
        observations: From ``read_observations``. Those that an update has had are drawn filled.
        stations: By default four of the best observed, whatever their errors.
        variables: By default the first that are observed.
        start: By default the newest that was updated, or else observed.
        path: Write the figure there too.
    """
    stations = [stations] if isinstance(stations, str) else list(stations)
    with drawing():
        shown = shown_variables(by_method(forecasts), observations, variables, start)
        check_stations(shown, stations)
        plumes = []
        for variable in shown:
            sites = variable.sites_named(stations) if stations else variable.typical_sites(_DEFAULT_SITES)
            plumes += [Plume(variable, site) for site in sites]
        return saved(draw_plumes(plumes), path)


@contextmanager
def drawing() -> Iterator[None]:
    """Draw in the reports' style, without the notes that the reading of the same files has given."""
    with quietly(), mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a station's name
        yield


def saved(canvas: Canvas, path: str | Path | None) -> Canvas:
    """Return a figure, after writing it to any path."""
    if path is not None:
        with replacing(Path(path)) as draft:
            canvas.savefig(draft, dpi=130)
    return canvas


def shown_variables(
    methods: Mapping[str, Ensemble],
    observations: Observations,
    variables: Sequence[str],
    start: object = None,
) -> list[ShownVariable]:
    """Return the first few observed variables, of some or of all, at the starts and leads that all share."""
    forecasts = at_common_times(methods)
    reference, *_ = forecasts.values()
    observed = variable_rows(reference, as_table(observations))
    names = [name for name in observed if not variables or name in variables]
    if not names:
        raise InputError(f"{', '.join(variables)} cannot be drawn: only {', '.join(observed)} are observed")
    shown = []
    for name in names[:_MOST_VARIABLES]:
        arrays = {method: each[name] for method, each in forecasts.items() if name in each}
        shown.append(ShownVariable(arrays, observed[name], start))
    return shown


def label(array: xr.DataArray) -> str:
    """Return a variable's name and units."""
    units = str(array.attrs.get("units", "1")).replace("**", "")
    return str(array.name) if units == "1" else f"{array.name} ({units})"


def clock(time: np.datetime64) -> str:
    """Return such as ``Mon 28 Oct 2013 06:00 UTC``."""
    return f"{pd.Timestamp(time):%a %d %b %Y %H:%M} UTC"


def draw_plumes(plumes: Sequence[Plume], columns: int = 2) -> Canvas:
    """Return a figure with a panel for each plume, and one legend."""
    if not plumes:
        raise NothingToDrawError("no observation falls within the leads of the start to be drawn")
    canvas, panels = grid_of_panels(len(plumes), columns, 3.0)
    handle_of_label: dict[str, Any] = {}
    for axes, (variable, site) in zip(panels, plumes, strict=True):
        _draw_forecasts(axes, variable, site)
        _draw_observations(axes, variable, site)
        _label_panel(axes, variable, site)
        handles, labels = axes.get_legend_handles_labels()
        handle_of_label.update(zip(labels, handles, strict=True))
    canvas.legend(handle_of_label.values(), list(handle_of_label), loc="outside lower center", ncols=4)
    return canvas


def _draw_forecasts(axes: Any, variable: ShownVariable, site: int) -> None:
    """Draw each method's members, and above all of those its mean."""
    colours = cycle(_FORECAST_COLOURS)
    for method, values in variable.members.items():
        is_grey = method in _GREY_METHODS
        colour = GREY if is_grey else next(colours)
        layer = 1 if is_grey else 2
        has_values = np.isfinite(values[..., site]).any(axis=1)
        times = variable.times[has_values]
        members = values[has_values][..., [site]]
        if variable.is_series:  # the members of different starts have nothing to do with each other
            low, high = quantiles(members, (10, 90))[..., 0].T
            axes.fill_between(times, low, high, alpha=0.25, linewidth=0, color=colour, zorder=layer)
            legend = f"{spoken(method)}: 10–90% and mean"
        else:
            axes.plot(times, members[..., 0], alpha=0.35, linewidth=0.6, color=colour, zorder=layer)
            legend = f"{spoken(method)}: members and mean"
        width = 1 if variable.is_series else 2
        mean = ensemble_mean(members)
        axes.plot(times, mean, ".-", linewidth=width, label=legend, color=colour, zorder=layer + 2)


def _draw_observations(axes: Any, variable: ShownVariable, site: int) -> None:
    """Draw a site's observations: filled, unless they came after those that an update was given."""
    matched = variable.matched
    at_site = (matched.site == site) & _cover_drawn_periods(variable)

    def draw(which: Mask, *, fill: str, legend: str) -> None:
        if which.any():
            style = {"color": _OBSERVED_COLOUR, "markerfacecolor": fill, "markersize": 5, "zorder": 5}
            axes.plot(matched.times[which], matched.values[which], "o", label=legend, **style)

    if variable.assimilated.any():
        draw(
            at_site & variable.assimilated, fill=_OBSERVED_COLOUR, legend="observed, and given to the update"
        )
        draw(at_site & ~variable.assimilated, fill="white", legend="observed later")
    else:
        draw(at_site, fill=_OBSERVED_COLOUR, legend="observed")


def _cover_drawn_periods(variable: ShownVariable) -> Mask:
    """Return which observations are in view and cover a period of the drawn start, not of another."""
    matched = variable.matched
    if matched.periods is None or variable.is_series:
        return variable.in_view
    end_hours = (matched.times - variable.start) / np.timedelta64(1, "h")
    observed_periods = np.column_stack([end_hours - matched.lengths, end_hours])[variable.in_view]
    drawn_periods = matched.spans(variable.leads)
    mismatch = np.abs(observed_periods[:, None] - drawn_periods).max(axis=2)  # by observation and lead
    covers = variable.in_view.copy()
    covers[variable.in_view] = (mismatch <= _PAIRING_HOURS).any(axis=1)
    return covers


def _label_panel(axes: Any, variable: ShownVariable, site: int) -> None:
    name = variable.site_names[site][:_LONGEST_NAME] or "Forecast"
    when = f"at a lead of {variable.leads[0]:g} h, up to the start of" if variable.is_series else "from"
    axes.set_title(f"{name}, {when} {clock(variable.start)}")
    axes.set(xlabel="valid time (UTC)", ylabel=label(variable.reference) + _period_words(variable))
    dates: Any = matplotlib.dates
    ticks = dates.AutoDateLocator(minticks=3, maxticks=8)
    ticks.intervald[dates.HOURLY] = [1, 3, 6, 12]
    # For ticks that are years, months, days, hours, minutes and seconds apart. A "zero" is such as midnight.
    texts = dates.ConciseDateFormatter(
        ticks,
        formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"],
        zero_formats=["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"],
        show_offset=False,
    )
    axes.xaxis.set(major_locator=ticks, major_formatter=texts)


def _period_words(variable: ShownVariable) -> str:
    """Return what follows an axis's label, such as ``, 6 h sum``. It is empty for values at an instant."""
    if variable.matched.periods is None:
        return ""
    periods = variable.matched.spans(variable.leads)
    periods = periods[periods[:, 1] > periods[:, 0]]
    how = statistic(variable.reference) or "mean"
    lengths = np.unique(np.diff(periods).round(4))
    if len(lengths) == 1:
        return f", {lengths[0]:g} h {how}"
    return f", {how} of each step" if periods[:, 0].any() else f", {how} since the start"
