"""Set real ensembles beside observations, and reduce them to the statistics of each case."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import ensemble_mean
from forerun.errors import InputError, suggest
from forerun.formats.observations import Observations, as_table
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note, track
from forerun.real.doctor.diagnose import warn_of_misreadings
from forerun.real.forecast.blocks import BLOCK_VALUES, slices
from forerun.real.forecast.derived import Derivation, Formulas, derivations_of, descriptions
from forerun.real.forecast.events import Event, Thresholds, events_of
from forerun.real.forecast.history import is_analysed, is_updated
from forerun.real.forecast.places import Places
from forerun.real.forecast.windows import zone_of
from forerun.real.matching.columns import NoVariableError, variable_rows
from forerun.real.matching.observed import Outcomes
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows
from forerun.real.matching.quality import screened
from forerun.real.matching.rejections import GROSS, NOT_NEEDED
from forerun.real.matching.rows import match, report
from forerun.real.matching.series_checks import without_plain_faults
from forerun.real.matching.used import History
from forerun.real.verify.aligned import AlignedForecast, Ensemble, at_common_times, laid_out
from forerun.real.verify.derived_cases import DerivedScorer
from forerun.real.verify.derived_reports import LENIENCY, own_column
from forerun.real.verify.last_error import LAST_ERROR, LastError
from forerun.real.verify.next_run import NEXT_RUN, NextRun
from forerun.real.verify.site_names import site_table
from forerun.real.verify.statistics import beside_next_run, block_statistics
from forerun.units import parse_duration
from forerun.verification.cases import CASE
from forerun.verification.metrics import DEFAULT_METRICS
from forerun.verification.tables import Subject

METRICS = (*DEFAULT_METRICS, "coverage_90", "brier", "brier_skill")

_USED_BY_UPDATE = "used by the update, and so no test of it"


def verified_cases(
    forecasts: Mapping[str, Ensemble],
    observations: Observations,
    *,
    since: object = None,
    after: str | None = None,
    include_used: bool = False,
    last_error: str | None = None,
    above: Thresholds = (),
    below: Thresholds = (),
    usual_events: bool = False,
    next_runs: Sequence[xr.Dataset] = (),
    derive: Formulas = (),
    timezone: str | None = None,
) -> dict[Subject, xr.Dataset]:
    """Return the statistics behind ``assess``, which describes the arguments.

    A *case* is one start and lead. Its statistics are the few numbers from which every score follows.
    An event is a variable of its own, such as ``tp above 1 mm``. Every array lies along ``init``, so blocks
    of starts join by ``xr.concat(blocks, "init", join="outer")``: outer, since their stations may differ.

    ``next_runs`` are consecutive blocks of starts, from which the method ``next_run`` is made. It is scored
    on those of the others' cases that it has, and the last method is scored once more on just those.
    """
    table = as_table(observations)
    on_own_leads = laid_out(forecasts)
    methods = at_common_times(on_own_leads, since)
    if last_error is not None and last_error not in methods:
        raise InputError(
            Option("last_error", last_error), f" names no method. {suggest(last_error, methods)}"
        )
    reference, *_ = methods.values()
    leads = _ScoredLeads.beyond(after, reference)
    if last_error is not None and not leads.skipped:
        note(
            f"The raw forecast plus the last error is not scored: it needs {Option('after')}, at a lead or "
            "beyond one."
        )
        last_error = None
    derivations = derivations_of(reference, derive, zone_of(timezone))
    events = events_of(descriptions(reference, derivations), above, below, usual=usual_events)
    places = Places.of(reference)
    warn_of_misreadings(reference, table)

    cases: dict[Subject, xr.Dataset] = {}
    tallies = {}
    observed = _observed_variables(reference, table, derivations)
    for name, rows in observed.items():
        scorer = _VariableScorer(_arrays_of(name, methods), places, rows, leads, include_used=include_used)
        tallies[name] = scorer.matched.tally
        if len(scorer.matched.values):
            own_events = [event for event in events if event.variable == name]
            cases |= scorer.cases(own_events, last_error, next_runs)
    for derivation in derivations:
        name = derivation.name
        at_starts = {method: each.sel(init=reference["init"]) for method, each in on_own_leads.items()}
        derived = DerivedScorer(derivation, at_starts, table, observed.get(derivation.source))
        own_events = [event for event in events if event.variable == name]
        cutoff = None if after is None else leads.cutoff
        cases |= derived.cases(own_events, cutoff, include_used=include_used)
        if derived.tally is not None:
            tallies[name] = derived.tally

    if any(tally.dropped[_USED_BY_UPDATE] for tally in tallies.values()):
        report(
            tallies,
            reference,
            table,
            advice=f" {Option('include_used', True)} scores against what an update has taken in.",
        )
    else:
        report(tallies, reference, table)
    if not cases:
        raise InputError(f"{table.source} observes no window that may be scored, from its begin to its end")
    return cases


def _observed_variables(
    reference: xr.Dataset, table: ObservationTable, derivations: Sequence[Derivation]
) -> dict[str, ObservationTable]:
    """Return the ``variable_rows``, which may be none if the table has a derived variable's own column."""
    try:
        return variable_rows(reference, table)
    except NoVariableError:
        if any(own_column(derivation, table, None) for derivation in derivations):
            return {}
        raise


def _arrays_of(name: str, methods: Mapping[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """Return a variable's forecast by each method that has one."""
    arrays = {}
    for method, forecasts in methods.items():
        if name in forecasts:
            arrays[method] = forecasts[name]
        else:
            note(f"The method '{method}' has no {name}.")
    return arrays


@dataclass(frozen=True)
class _ScoredLeads:
    """The leads that are scored: all but the first ``skipped``, which lie at or before the ``cutoff``."""

    cutoff: np.timedelta64
    skipped: int

    @classmethod
    def beyond(cls, after: str | None, forecasts: xr.Dataset) -> "_ScoredLeads":
        cutoff = np.timedelta64(parse_duration(after or "0h"), "s")
        leads = forecasts["lead"].to_numpy()
        skipped = 0 if after is None else int((leads <= cutoff).sum())
        if skipped == len(leads):
            raise InputError(f"the forecasts have no lead beyond {after} to score: choose an earlier one")
        return cls(cutoff, skipped)

    @property
    def selection(self) -> slice:
        return slice(self.skipped, None)


class _VariableScorer:
    """Scores every method's forecast of one variable, on the cases that all of them have.

    Attributes:
        matched: The variable's observations at the scored leads, matched to the first method's forecast.
    """

    def __init__(
        self,
        arrays: Mapping[str, xr.DataArray],
        places: Places,
        rows: ObservationTable,
        leads: _ScoredLeads,
        *,
        include_used: bool,
    ) -> None:
        self._arrays = arrays
        self._places = places
        self._rows = rows
        self._leads = leads
        self._reference, *_ = arrays.values()
        self._name = str(self._reference.name)
        self._scored_part = self._reference.isel(lead=leads.selection)
        # Observations that an update of any of these methods took in are scored for no method.
        self._updated = [method for method in arrays if not include_used and is_updated(arrays[method])]
        # A total since the start includes rain that an update took in. So if any method is updated,
        # amounts are scored from one lead to the next.
        matched = match(
            self._reference,
            places,
            rows,
            {NOT_AT_A_LEAD: near_a_lead(self._scored_part)},
            purpose="verify steps" if self._updated else "verify",
        )
        self.matched = without_plain_faults(matched)
        if any(map(is_analysed, arrays.values())) and not self._scored_part["lead"].to_numpy()[0]:
            note(
                f"{self._name}: lead 0 is an analysis, and the reports that it took in are no test of it. "
                f"Give only withheld stations, or leave it out with {Option('after', '0h')}."
            )

    def cases(
        self, events: Sequence[Event], last_error: str | None, next_runs: Sequence[xr.Dataset]
    ) -> dict[Subject, xr.Dataset]:
        """Return each method's statistics of the variable and of its events, by start and lead.

        ``last_error`` names the method, if any, from which the baseline ``raw_plus_last_error`` is made.
        """
        sites = site_table(self._reference, self._places, self._rows.rows, self.matched)
        blocks = defaultdict(list)
        next_run = NextRun(next_runs, self._reference, self.matched) if next_runs else None
        *_, last = self._arrays
        for starts, members, observed in self._paired_blocks(self._aligned(sites), last_error):
            found = list(block_statistics(self._name, members, observed, sites, events))
            if next_run is not None:
                pair = {NEXT_RUN: next_run.members(starts)[:, self._leads.selection], last: members[last]}
                found += beside_next_run(self._name, pair, observed, sites, events)
            for subject, statistics in found:
                blocks[subject].append(statistics)
        leads_from_cutoff = self._scored_part["lead"].to_numpy() - self._leads.cutoff
        description = {
            "variable_units": str(self._reference.attrs.get("units", "1")),
            "variable_kind": self.matched.quantity.kind,
            "gross_errors": self.matched.tally.dropped[GROSS],
        }
        cases = {}
        for subject, parts in blocks.items():
            joined = xr.concat(parts, "init")
            cases[subject] = joined.assign_coords(lead=leads_from_cutoff).assign_attrs(description)
        return cases

    def _aligned(self, sites: pd.DataFrame) -> dict[str, AlignedForecast]:
        forecasts = {}
        for method, array in self._arrays.items():
            try:
                forecasts[method] = AlignedForecast(
                    array, reference=self._reference, matched=self.matched, sites=sites
                )
            except InputError as error:
                raise error.reworded(
                    f"{self._name} of '{method}' cannot be set beside the first: {error}"
                ) from None
        return forecasts

    def _paired_blocks(
        self, forecasts: Mapping[str, AlignedForecast], last_error: str | None
    ) -> Iterator[tuple[slice, dict[str, Array], xr.DataArray]]:
        """Yield some starts at a time, with each method's members and the observations that verify them.

        Members are ``(start, lead, member, site)`` and observations ``(start, lead, site)``, at the scored
        leads. An observation is NaN if an update has used it, if some method has no forecast of it, or if it
        is a gross error.
        """
        updated = [forecasts[method] for method in self._updated]
        histories = [History(each.array, each.places, each.matched) for each in updated]
        row_at, time_of_case = paired_rows(self._scored_part, self.matched)
        outcomes = Outcomes(self.matched, NOT_NEEDED, _USED_BY_UPDATE)
        leads = self._scored_part["lead"].to_numpy()
        used_cases = 0
        for starts, members in self._member_blocks(forecasts, last_error):
            start_times = self._reference["init"].to_numpy()[starts]
            rows = row_at[time_of_case[starts]]
            for history in histories:
                used = (rows >= 0) & history.has_used(rows, start_times[:, None, None])
                outcomes.mark(rows[used], _USED_BY_UPDATE)
                rows[used] = -1
                used_cases += int(used.sum())
            observed = screened(self.matched, rows, _mean_of_common_cases(members), outcomes, LENIENCY)
            labels = {"init": start_times, "lead": leads}
            yield starts, members, xr.DataArray(observed, labels, (*CASE, "station"))
        outcomes.close()
        if used_cases:
            note(
                f"{self._name}: {used_cases} cases are not scored, since the update has used their "
                "observations."
            )

    def _member_blocks(
        self, forecasts: Mapping[str, AlignedForecast], last_error: str | None
    ) -> Iterator[tuple[slice, dict[str, Array]]]:
        """Yield as many starts as fit in memory, and each method's members at their scored leads."""
        baseline = None
        if last_error is not None and last_error in forecasts:
            baseline = LastError(
                forecasts[last_error],
                reference=self._reference,
                places=self._places,
                rows=self._rows,
                scored=self.matched,
                cutoff=self._leads.cutoff,
            )
        sizes = self._reference.sizes
        points_read = self.matched.sites.operator.indices.size
        member_count = sum(array.sizes["member"] for array in self._arrays.values())
        values_per_start = sizes["lead"] * member_count * points_read
        for starts in track(slices(sizes["init"], BLOCK_VALUES // values_per_start), f"Scoring {self._name}"):
            # The skipped leads are read too, since an amount's period may begin in them.
            members = {method: each.members(self.matched, starts) for method, each in forecasts.items()}
            if baseline is not None and last_error is not None:
                members[LAST_ERROR] = baseline.corrected(members[last_error], starts)
            yield starts, {method: values[:, self._leads.selection] for method, values in members.items()}


def _mean_of_common_cases(members: Mapping[str, Array]) -> Array:
    """Return the first method's ``(start, lead, site)`` mean, NaN where any method has no member."""
    reference, *_ = members.values()
    mean = ensemble_mean(reference)
    for values in members.values():
        mean[~np.isfinite(values).any(axis=2)] = np.nan
    return mean
