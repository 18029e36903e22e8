"""The report's monitor of innovations by station and instrument, and its chart of the estimated biases."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from forerun.arrays import Indices
from forerun.errors import some_of
from forerun.observing.networks import widened
from forerun.report.drawing import grid_of_panels
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View
from forerun.stages.cycle.stage import CycleStage
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import to_seconds
from forerun.units import DAY
from forerun.verification.innovations import USES
from forerun.verification.monitor import (
    BIASED,
    LEAST_BIAS,
    LEAST_CYCLES,
    innovation_summary,
    with_instrument_faults,
    with_station_faults,
)

# The monitor reads the last cycles after the burn-in: at most so many, and with about so many reports.
_MOST_CYCLES = 400
_MOST_REPORTS = 2_000_000
# How much the page shows.
_MOST_EXPERIMENTS = 4
_MOST_STATIONS = 15
_MOST_NAMED = 5
_MOST_BIASES = 9


def monitor_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield the monitor and the biases of the first few distinct cycles."""
    by_store: dict[Any, CycleStage] = {}
    for each in experiments:
        if each.assimilates:
            by_store.setdefault(view.results.runs[each.name]["cycle"], each)
    for experiment in list(by_store.values())[:_MOST_EXPERIMENTS]:
        name = view.name(experiment.name)
        if getattr(experiment.observing, "bias", None):
            yield from _bias_parts(view.read(experiment.name, "cycle"), name)
        reports = _reports(view, experiment)
        if len(reports):
            names_instruments = "instrument" in view.read(experiment.name, "simulate_observations").open()
            yield from _monitor(reports, name, experiment.observing.is_real, names_instruments)


def _reports(view: View, experiment: CycleStage) -> pd.DataFrame:
    """Return the last cycles' reports, with their ``time``, ``station``, ``instrument``, z and rejection."""
    cycle = view.read(experiment.name, "cycle")
    assert isinstance(cycle.source, Series)
    every_time = Days(cycle.source.first, cycle.source.last).times(experiment.interval)
    last = to_seconds(cycle.open()["time"]).max(initial=0)
    times = np.array([time for time in every_time if experiment.burn_in < time <= last][-_MOST_CYCLES:], int)
    if not len(times):
        return pd.DataFrame()
    observations = view.read(experiment.name, "simulate_observations")
    if experiment.observing.is_real:
        reports = _real_reports(cycle, observations, times)
    else:
        reports = _simulated_reports(experiment, cycle, observations, times)
    reports = reports[reports["z"].notna() & (reports["use"] != USES.index("missing"))]
    return reports.assign(rejected=reports["use"] == USES.index("rejected"))


def _real_reports(cycle: Archive, observations: Archive, times: Indices) -> pd.DataFrame:
    instrument = "instrument" if "instrument" in observations.open() else "variable"
    parts = []
    count = 0
    for time in times[::-1]:
        listed = observations.reports(time, ["name", "error", instrument])
        found = cycle.reports(time, ["innovation", "use"])
        columns = {"station": listed["name"].astype(object), "instrument": listed[instrument].astype(object)}
        z = found["innovation"] / listed["error"]
        parts.append(pd.DataFrame({**columns, "time": time, "z": z, "use": found["use"]}))
        count += len(z)
        if count > _MOST_REPORTS:
            break
    return pd.concat(parts, ignore_index=True)


def _simulated_reports(
    experiment: CycleStage, cycle: Archive, observations: Archive, times: Indices
) -> pd.DataFrame:
    space = experiment.space
    network = widened(experiment.network, experiment.forecaster.present_space.size, space.size)
    times = times[-max(_MOST_REPORTS // max(len(network), 1), LEAST_CYCLES) :]
    if "innovation" in cycle.open():
        found = [cycle.reports(time, ["innovation", "use"]) for time in times]
        innovations = np.array([each["innovation"] for each in found])
        uses = np.array([each["use"] for each in found])
    else:  # The cycle keeps no innovations of a plain network, whose operator is linear.
        seen = [network.operator(cycle.states("background", time, space)) for time in times]
        innovations = observations.at("value", times) - seen
        uses = np.full(innovations.shape, USES.index("assimilated"))
    stations = network.labels.get("name", network.stations())
    instruments = network.labels.get("variable", np.full(len(network), "all"))
    return pd.DataFrame(
        {
            "time": times.repeat(len(network)),
            "station": np.tile(stations, len(times)),
            "instrument": np.tile(instruments.astype(object), len(times)),
            "z": (innovations / np.sqrt(network.errors.variance)).ravel(),
            "use": uses.ravel(),
        }
    )


def _monitor(reports: pd.DataFrame, name: str, is_real: bool, names_instruments: bool) -> Iterator[Part]:
    """Yield a warning of what is at fault, the chart and table of the stations, and that of instruments."""
    stations = with_station_faults(
        innovation_summary(reports[reports["station"] != ""], ["station", "instrument"])
    )
    stations = stations.sort_values("mean", key=np.abs, ascending=False, na_position="first")
    stations = stations.sort_values("fault", key=lambda faults: faults == "", kind="stable")
    faulty = stations[stations["fault"] != ""]
    span = f"in the last {reports['time'].nunique()} cycles after the burn-in"
    if len(faulty):
        yield Finding(f"{name}: {_faults_in_words(stations)}", warning=True)
    if len(stations) > 1:
        if is_real or len(faulty):
            yield _stations_figure(stations, name, span)
        caption = (
            f"Observation less background {span}, in observation errors, with the largest means first. A "
            f"station is biased if its mean is beyond {LEAST_BIAS:g}, beyond chance, and far from those of "
            "the instrument's other stations."
        )
        rows = _lines(stations[: max(_MOST_STATIONS, len(faulty))])
        yield Table(f"Innovations by station: {name}", caption, rows, 2, folded=faulty.empty)

    if reports["instrument"].nunique() > 1:
        # A faulty station is told once, and does not count against its instrument.
        sound = reports[~reports["station"].isin(faulty["station"])]
        instruments = with_instrument_faults(innovation_summary(sound, ["instrument"]))
        if not names_instruments:  # A variable's mean innovation may as well be the model's bias.
            instruments["fault"] = ""
        told = [f"{row.instrument} ({_fault(row)})" for row in instruments.itertuples() if row.fault]
        if told:
            yield Finding(
                f"{name}: these instruments disagree with the backgrounds: {some_of(told, _MOST_NAMED)}. If "
                "the model is not to blame, have observing.bias estimate their biases.",
                warning=True,
            )
        caption = f"The same {span}, without any faulty station, and after any bias correction."
        yield Table(f"Innovations by instrument: {name}", caption, _lines(instruments), folded=not told)


def _fault(row: Any) -> str:
    if row.fault == BIASED:
        return f"a mean innovation of {row.mean:+.2f} observation errors"
    return f"{row.rejected:.0%} of its reports rejected"


def _faults_in_words(stations: pd.DataFrame) -> str:
    """Return the sentence that names each faulty station once, by its worst instrument."""
    faulty = stations[stations["fault"] != ""].drop_duplicates("station")
    has_several = stations["instrument"].nunique() > 1
    told = [
        f"station {row.station} has {_fault(row)}" + (f" for {row.instrument}" if has_several else "")
        for row in faulty.itertuples()
    ]
    others = stations.loc[~stations["station"].isin(faulty["station"]), "mean"].abs().max()
    beside = "" if np.isnan(others) else f" No other station's mean is beyond ±{others:.2f}."
    return f"{some_of(told, _MOST_NAMED)}.{beside}"


def _lines(summary: pd.DataFrame) -> list[dict[str, Any]]:
    keys = [name for name in ("station", "instrument") if name in summary]
    return [
        {
            **{key: str(row[key]) for key in keys},
            "reports": row["reports"],
            "rejected": f"{row['rejected']:.0%}",
            "mean": row["mean"],
            "its standard error": row["standard_error"],
            "rms": row["rms"],
            "verdict": row["fault"] or "–",
        }
        for row in summary.to_dict("records")
    ]


def _stations_figure(stations: pd.DataFrame, name: str, span: str) -> Figure:
    canvas, axes = panels(height=3)
    each = axes[0, 0]
    deviation = np.sqrt((stations["rms"] ** 2 - stations["mean"] ** 2).clip(lower=0))
    each.axvspan(-LEAST_BIAS, LEAST_BIAS, color="#eeeeee", linewidth=0)
    for instrument, rows in stations.groupby("instrument"):
        each.plot(rows["mean"], deviation[rows.index], ".", label=instrument, alpha=0.7)
    biased = stations[stations["fault"] == BIASED]
    each.plot(biased["mean"], deviation[biased.index], "o", color="black", fillstyle="none", markersize=9)
    for row in biased.drop_duplicates("station")[:_MOST_NAMED].itertuples():
        each.annotate(str(row.station), (row.mean, deviation[row.Index]), (7, 5), textcoords="offset points")
    each.set(xlabel="mean innovation / observation error", ylabel="standard deviation", ylim=(0, None))
    each.set_ylim(top=1.15 * each.get_ylim()[1])
    if 1 < stations["instrument"].nunique() <= _MOST_BIASES:
        each.legend(loc="lower right", ncols=3)
    caption = f"A dot for each station and instrument, {span}. Those that are found biased are ringed."
    return Figure(f"The monitor of innovations: {name}", caption, canvas)


def _bias_parts(cycle: Archive, name: str) -> Iterator[Part]:
    """Yield the last estimates, and the course of the largest."""
    stored = cycle.joined(["bias", "bias_spread"], after=0)
    if not stored.sizes["instrument"]:
        return
    last = stored.isel(time=-1).to_dataframe().sort_values("bias", key=np.abs, ascending=False)
    told = [f"{number(bias)} for {instrument}" for instrument, bias in last["bias"].items()]
    days = to_seconds(stored["time"]) / DAY
    drawn = last.index[:_MOST_BIASES]
    canvas, axes = grid_of_panels(len(drawn), 3, 2.4, sharex=True)
    for each, instrument in zip(axes, drawn, strict=True):
        bias, spread = (stored[key].sel(instrument=instrument).to_numpy() for key in ("bias", "bias_spread"))
        each.fill_between(days, bias - spread, bias + spread, alpha=0.25, linewidth=0)
        each.plot(days, bias)
        each.set(title=instrument, xlabel="day")
    caption = (
        "What is subtracted from each instrument's reports, in their units, with one standard deviation. It "
        f"ends at {some_of(told, _MOST_NAMED)}."
    )
    yield Figure(f"Estimated biases: {name}", caption, canvas)
    rows = [
        {"instrument": row.Index, "bias": row.bias, "standard deviation": row.bias_spread}
        for row in last.itertuples()
    ]
    yield Table(f"The last biases: {name}", "In the reports' units.", rows, folded=True, verbatim=True)
