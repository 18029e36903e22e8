"""A real ensemble's scores beside those of others: by lead, for events, by rank and by station."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.progress import note
from forerun.real.forecast.history import is_calibrated, is_updated
from forerun.real.verify.aligned import Ensemble
from forerun.real.verify.assessment import Assessment, variables_of
from forerun.real.verify.last_error import LAST_ERROR
from forerun.real.verify.next_run import NEXT_RUN
from forerun.real.verify.statistics import EXPERIMENT
from forerun.report.drawing import bars, hour_ticks, log_scale, rank_histograms
from forerun.report.page import COLOURS, Figure, Finding, Part, Table, panels, write_page
from forerun.report.plumes import GREY, clock, plot_plumes
from forerun.report.score_sentences import at_lead, crps_beside_best, score_findings, spoken
from forerun.report.score_tables import VariableDisplay, differences_table, score_tables
from forerun.report.stations import station_parts
from forerun.report.verdict import file_names, verdict
from forerun.report.view import records, rows
from forerun.report.words import labelled
from forerun.verification.events import in_bins, reliability_curve
from forerun.verification.tables import Subject, station_table

# The usual methods have the same colours in every report. Any others take the spare ones in turn.
_USUAL_COLOURS = {
    "raw": GREY,
    "other": GREY,
    "calibrated": COLOURS[4],
    LAST_ERROR: COLOURS[3],
    NEXT_RUN: COLOURS[2],
}
_SPARE_COLOURS = (*COLOURS[1:3], *COLOURS[5:])
_TITLES = {"crps": "CRPS", "rmse": "RMSE", "bias": "Bias", "coverage_90": "Coverage of 90% intervals"}
_IDEAL_SCORES = {"bias": 0, "coverage_90": 0.9}
# A frequency from fewer cases is mostly noise. Larger limits would hide rare events, and coarsen the curve.
_FEWEST_EVENTS = 10
_FEWEST_IN_A_BIN = 10


class _EventCounts(NamedTuple):
    """By the number of members that have an event: the cases so forecast, and those in which it came."""

    forecasts: Array
    events: Array


@dataclass(frozen=True, eq=False)
class Scored:
    """The scores of one experiment, as parts of a report.

    Attributes:
        cases: By method and variable, the statistics of each start and lead.
        scores: The table of scores.
        comparisons: The table of paired differences.
        ours: The method that is on trial.
        lead_label: What the leads count from.

    A method that has ``scores`` and no ``cases`` was scored on fewer cases than the others, as the next run
    is. It is drawn by lead and listed in the tables, and nothing else sets it beside them.
    """

    cases: Mapping[Subject, xr.Dataset]
    scores: pd.DataFrame
    comparisons: pd.DataFrame
    ours: str
    lead_label: str = "hours after the newest observation"

    @property
    def variables(self) -> list[str]:
        """The names of the scored variables, without their events."""
        names = [subject.variable for subject, cases in self.cases.items() if "brier" not in cases]
        return list(dict.fromkeys(names))

    @cached_property
    def _displays(self) -> dict[str, VariableDisplay]:
        displays: dict[str, VariableDisplay] = {}
        for subject, cases in self.cases.items():
            displays.setdefault(subject.variable, VariableDisplay.of(cases))
        return displays

    @cached_property
    def _common_scores(self) -> pd.DataFrame:
        """The scores of the methods that share their cases."""
        return self.scores[self.scores["method"].isin([subject.method for subject in self.cases])]

    def _cases_of(self, variable: str) -> dict[Subject, xr.Dataset]:
        return {subject: cases for subject, cases in self.cases.items() if subject.variable == variable}

    def _colour(self, method: str) -> str:
        if method == self.ours:
            return COLOURS[0]
        if method in _USUAL_COLOURS:
            return _USUAL_COLOURS[method]
        methods = self.scores["method"].unique()
        unusual = [each for each in methods if each != self.ours and each not in _USUAL_COLOURS]
        return _SPARE_COLOURS[unusual.index(method) % len(_SPARE_COLOURS)]

    def headline(self) -> Iterator[Part]:
        """Yield the first variable's CRPS at the first lead, beside that of the best other method."""
        scores = rows(self._common_scores, metric="crps")
        if scores.empty:
            return
        variable = scores["variable"].iloc[0]
        lead = scores["lead_hours"].iloc[0]
        when = at_lead(lead, self.lead_label)
        units = self._displays[variable].units
        first_scores = records(scores, variable=variable, lead_hours=lead)
        crps = {row["method"]: row["value"] for row in first_scores}
        # Nothing can be stated as a share of a score of zero.
        rivals = {method: value for method, value in crps.items() if method != self.ours and value}
        if rivals:
            yield bars(
                f"{variable}, {when}",
                "Lower is better. Lines are 95% intervals, given enough days.",
                {spoken(row["method"]): row for row in first_scores},
                labelled("CRPS", units),
                ours=[spoken(self.ours)],
                headline=True,
            )
        beside_best = crps_beside_best(self.ours, crps, rivals, units)
        yield Finding(f"For {variable}, {when}, {beside_best}.", headline=True)

    def parts(self, variable: str) -> Iterator[Part]:
        """Yield all that is shown of a variable and its events."""
        scores = rows(self._common_scores, variable=variable)
        if scores.empty:
            yield Finding(f"{variable}: no scored start has an observation.", warning=True)
            return
        units = self._displays[variable].units
        cases = self._cases_of(variable)
        yield from score_findings(
            variable, scores, self.comparisons, ours=self.ours, units=units, lead_label=self.lead_label
        )
        yield self._scores_by_lead(variable)
        by_method = {spoken(subject.method): each for subject, each in cases.items()}
        yield from rank_histograms(f"Rank histograms: {variable}", by_method, [0])
        for name in self._displays:
            if name.startswith((f"{variable} above ", f"{variable} below ")):
                yield self._reliability(name)
        stations = station_table(cases)
        if len(stations):
            yield from station_parts(stations.assign(method=stations["method"].map(spoken)), self.ours, units)

    def tables(self) -> Iterator[Table]:
        """Yield all scores and paired differences."""
        yield from score_tables(self.scores, self._displays, self.lead_label)
        yield differences_table(self.comparisons)

    def _draw_metric(self, axes: Any, variable: str, metric: str) -> None:
        """Draw each method's score against the lead or, if there is one lead, side by side."""
        scores = rows(self.scores, variable=variable, metric=metric)
        methods = list(scores["method"].unique())
        has_one_lead = scores["lead_hours"].nunique() == 1
        for position, method in enumerate(methods):
            own = rows(scores, method=method)
            hours, value, low, high = own[["lead_hours", "value", "ci_low", "ci_high"]].to_numpy(float).T
            colour = self._colour(method)
            if has_one_lead:
                axes.plot(position, value, "o", color=colour, label=spoken(method))
                axes.vlines(position, low, high, color=colour)
                axes.set(xticks=[], xlim=(-0.5, len(methods) - 0.5), xlabel=f"{hours[0]:g} {self.lead_label}")
            else:
                axes.plot(hours, value, ".-", color=colour, label=spoken(method))
                axes.fill_between(hours, low, high, color=colour, alpha=0.15, linewidth=0)
                axes.set_xlabel(self.lead_label)
                hour_ticks(axes)

    def _scores_by_lead(self, variable: str) -> Figure:
        display = self._displays[variable]
        metrics = [metric for metric in _TITLES if metric != "coverage_90" or display.has_coverage]
        canvas, (row,) = panels(1, len(metrics))
        for axes, metric in zip(row, metrics, strict=True):
            self._draw_metric(axes, variable, metric)
            has_units = display.units and metric != "coverage_90"
            axes.set_title(f"{_TITLES[metric]} ({display.units})" if has_units else _TITLES[metric])
            if metric in _IDEAL_SCORES:
                axes.axhline(_IDEAL_SCORES[metric], color="black", linewidth=0.8, linestyle="--")
        canvas.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        caption = "With 95% intervals, given enough days. Paired differences are tighter than these suggest."
        return Figure(f"Scores: {variable}", caption, canvas)

    def _reliability(self, event: str) -> Part:
        """Return an event's Brier scores, reliability diagram and sharpness, or why they cannot be shown."""
        counts = {}
        for subject, cases in self._cases_of(event).items():
            counts[subject.method] = _EventCounts(
                forecasts=cases["forecasts"].sum(("init", "lead")).to_numpy(),
                events=cases["events"].sum(("init", "lead")).to_numpy(),
            )
        any_method, *_ = counts.values()  # all have the same cases
        case_count = int(any_method.forecasts.sum())
        event_count = int(any_method.events.sum())
        often = f"came in {event_count:,} of {case_count:,} cases"
        if min(event_count, case_count - event_count) < _FEWEST_EVENTS:
            return Finding(
                f"The event '{event}' {often}, which cannot show whether its chances are reliable."
            )

        canvas, (row,) = panels(1, 3, 3.5)
        brier_axes, reliability_axes, sharpness_axes = row
        self._draw_metric(brier_axes, event, "brier")
        for method, (forecasts, events) in counts.items():
            style = {"marker": ".", "color": self._colour(method)}
            reliability_axes.plot(*reliability_curve(forecasts, events, fewest=_FEWEST_IN_A_BIN), **style)
            bin_probabilities = reliability_curve(forecasts, events)[0]
            bin_sizes = in_bins(forecasts)
            sharpness_axes.plot(bin_probabilities, bin_sizes[bin_sizes > 0], **style)
        brier_axes.set_title("Brier score")
        reliability_axes.plot([0, 1], [0, 1], ":", color="black", linewidth=0.8)
        reliability_axes.set(title="Reliability", xlabel="forecast probability", ylabel="observed frequency")
        sharpness_axes.set(title="Cases in each bin", xlabel="forecast probability")
        log_scale(sharpness_axes)
        canvas.legend(*brier_axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        caption = (
            f"It {often}. Reliability is over all leads, in ten bins: on the diagonal, an event comes as "
            f"often as it is forecast. Bins of fewer than {_FEWEST_IN_A_BIN} cases are joined to the next."
        )
        return Figure(f"Probabilities: {event}", caption, canvas)


def write_report(
    path: str | Path, assessment: Assessment, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write what ``assess`` found as one HTML page, with the ``settings`` that are to be recorded."""
    question = "How well did this forecast match what was observed?"
    write_page(path, "Verification", _report_parts(assessment), settings or {}, question)


def _report_parts(assessment: Assessment) -> Iterator[Part]:
    first_subject, *_ = assessment.cases
    names = file_names(assessment)

    def named(label: str) -> str:
        return " - ".join(names.get(method, method) for method in label.split(" - "))

    scored = Scored(
        cases={each._replace(method=named(each.method)): cases for each, cases in assessment.cases.items()},
        scores=assessment.scores.assign(method=assessment.scores["method"].map(named)),
        comparisons=assessment.comparisons.assign(method=assessment.comparisons["method"].map(named)),
        ours=named(first_subject.method),
        lead_label="hours from the start" if assessment.after is None else "hours after the cut-off",
    )
    *_, conclusion = verdict(assessment)
    yield Finding(conclusion, headline=True)
    yield from scored.headline()
    yield Finding(_methods_described(assessment))
    for caution in assessment.cautions:
        yield Finding(caution, warning=True)
    subjects = [Subject(EXPERIMENT, first_subject.method, variable) for variable in scored.variables]
    for subject in subjects:
        yield from scored.parts(subject.variable)
        yield from _plumes(assessment, subject)
    yield Finding(_cases_described(assessment, subjects))
    yield from scored.tables()


def _methods_described(assessment: Assessment) -> str:
    sentences = [
        f"The method '{spoken(method)}' in the files of scores is {_origin(each)}."
        for method, each in assessment.forecasts.items()
    ]
    if assessment.after is not None:
        sentences.append(f"Leads count from the cut-off, {assessment.after} after each start.")
    if any(subject.method == LAST_ERROR for subject in assessment.cases):
        sentences.append(
            f"'{spoken(LAST_ERROR)}' is the raw forecast, corrected by each site's newest error up to then."
        )
    return " ".join(sentences)


def _origin(forecasts: Ensemble) -> str:
    """Return such as ``ours.nc, calibrated and updated``."""
    arrays = variables_of(forecasts)
    treatments = []
    if any(is_calibrated(array) for array in arrays):
        treatments.append("calibrated")
    if any(is_updated(array) for array in arrays):
        treatments.append("updated")
    source = str(forecasts.encoding.get("source", "an ensemble"))
    return f"{source}, {' and '.join(treatments)}" if treatments else source


def _cases_described(assessment: Assessment, subjects: list[Subject]) -> str:
    """Return how many cases, sites and starts each variable was scored on."""
    sentences = ["All methods are scored on the same cases."]
    for subject in subjects:
        cases = assessment.cases[subject]
        starts = cases["init"].to_numpy()[cases["n"].sum("lead").to_numpy() > 0]
        if not len(starts):
            continue
        site_count = int((cases["station_n"].sum("init") > 0).sum())
        sites = "sites" if site_count > 1 else "site"
        sentence = (
            f"{subject.variable}: {int(cases['n'].sum()):,} at {site_count:,} {sites}, of "
            f"{len(starts):,} starts from {clock(starts[0])} to {clock(starts[-1])}"
        )
        gross_errors = cases.attrs.get("gross_errors", 0)
        if gross_errors:
            sentence += f", without {gross_errors:,} observations that are absurdly far from the forecast"
        sentences.append(f"{sentence}.")
    return " ".join(sentences)


def _plumes(assessment: Assessment, subject: Subject) -> Iterator[Figure]:
    """Yield the plumes of the newest of the starts with the most observed leads, if they can be drawn."""
    observed_leads = (assessment.cases[subject]["n"] > 0).sum("lead")
    if assessment.observations is None or not observed_leads.any():
        return
    if subject.variable in assessment.derived:
        return
    names = file_names(assessment)
    forecasts = {names.get(method, method): each for method, each in assessment.forecasts.items()}
    newest_first = observed_leads[::-1]
    start = newest_first.idxmax("init").to_numpy()[()]
    try:
        canvas = plot_plumes(forecasts, assessment.observations, variables=[subject.variable], start=start)
    except InputError as error:  # the scores stand without them
        note(f"The plumes of {subject.variable} are not drawn: {error}.")
        return
    caption = "The newest of the best observed starts, at stations chosen without regard to their errors."
    yield Figure(f"Plumes: {subject.variable}", caption, canvas)
