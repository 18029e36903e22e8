"""Scores of real ensembles: by lead, beside each other, and by station."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.formats.observations import Observations, as_table
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.derived import Formulas
from forerun.real.forecast.events import Thresholds
from forerun.real.forecast.history import is_calibrated, is_raw, is_updated
from forerun.real.forecast.orography import Orography, with_ground
from forerun.real.matching.exclusions import Exclusions, with_exclusions
from forerun.real.verify.aligned import Ensemble
from forerun.real.verify.cases import METRICS, verified_cases
from forerun.verification.tables import Subject, comparison_table, score_table, station_table

FORECAST = "forecast"
"""The method's name of an ensemble that is given alone."""
OTHER = "other"
"""The method's name of the ensemble that is given as ``against``."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """The statistics of some methods on the same cases, and the tables that follow from them.

    Attributes:
        cases: By method and variable, the statistics of each start and lead.
        after: The cut-off from which the leads count, if there is one.
        forecasts: The ensembles that were scored, by method.
        observations: Those that they were scored against.
        cautions: Sentences on what may flatter the scores.
    """

    cases: Mapping[Subject, xr.Dataset]
    after: str | None = None
    forecasts: Mapping[str, Ensemble] = field(default_factory=dict, repr=False)
    observations: Observations | None = field(default=None, repr=False)
    cautions: Sequence[str] = ()

    @property
    def derived(self) -> set[str]:
        """The names of the scored variables that were derived."""
        return {subject.variable for subject, cases in self.cases.items() if "formula" in cases.attrs}

    @cached_property
    def scores(self) -> pd.DataFrame:
        """By method, variable and lead, with 95% intervals."""
        return score_table(self.cases, metrics=(*METRICS, "base_rate"))

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """The first method's scores less those of each other one, with paired intervals."""
        first, *_ = self.cases
        others = [subject for subject in self.cases if subject.method != first.method]
        pairs = [(other._replace(method=first.method), other) for other in others]
        return comparison_table(self.cases, pairs, metrics=METRICS)

    @cached_property
    def stations(self) -> pd.DataFrame:
        """By method, variable and station, over all scored leads."""
        return station_table(self.cases)

    @property
    def table(self) -> pd.DataFrame:
        """The scores, and below them any comparisons."""
        if not len(self.comparisons):
            return self.scores
        return pd.concat([self.scores, self.comparisons], ignore_index=True)


def assess(
    forecasts: Ensemble | Mapping[str, Ensemble],
    observations: Observations,
    *,
    against: Ensemble | None = None,
    since: object = None,
    after: str | None = None,
    include_used: bool = False,
    last_error: str | bool = False,
    above: Thresholds = (),
    below: Thresholds = (),
    usual_events: bool = False,
    exclude: Exclusions = None,
    derive: Formulas = (),
    timezone: str | None = None,
    orography: Orography | None = None,
) -> Assessment:
    """Return ``scores``, paired ``comparisons`` and scores by ``stations``, all on the same cases.

    Args:
        forecasts: An ensemble, or several by the name of their method.
        observations: From ``read_observations``, or a long or wide frame.
        against: A further ensemble, the method ``other``. Its places and units may differ from the first's.
        since: Score only the starts from this time on.
        after: Score only leads beyond this one, and count ``lead_hours`` from it.
        include_used: Score against the observations that an update has taken in too, which flatter it.
        last_error: The method to which each site's newest error up to ``after`` is added, to give the further
            method ``raw_plus_last_error``. True takes the last one that is neither calibrated nor updated.
        above: Events to give Brier scores for, such as ``tp=1mm``.
        below: Likewise, such as ``t2m=0degC``.
        usual_events: Add those of rain, frost, wind and gusts, for the variables that have none.
        exclude: Stations not to score against: names, or a table of them.
        derive: Further variables to score, such as ``tmax=max(t2m,day)``: against a column of that name,
            or else against hourly reports.
        timezone: That of their days and hours. By default UTC.
        orography: The ground of the ``forecasts``' model, if they do not hold it.
    """
    if exclude is not None:
        observations = with_exclusions(as_table(observations), exclude)
    methods: dict[str, Ensemble] = {
        name: with_ground(as_forecasts(each), orography) for name, each in by_method(forecasts).items()
    }
    if against is not None:
        if OTHER in methods:
            raise InputError(
                f"'{OTHER}' is the name of the method given as ", Option("against"), ": rename yours"
            )
        methods[OTHER] = against
    raw_method = _raw_method(methods) if last_error is True else last_error
    cases = verified_cases(
        methods,
        observations,
        since=since,
        after=after,
        include_used=include_used,
        last_error=raw_method or None,
        above=above,
        below=below,
        usual_events=usual_events,
        derive=derive,
        timezone=timezone,
    )
    if against is not None and not any(subject.method == OTHER for subject in cases):
        raise InputError(
            "the forecast to compare against has none of the observed variables: give them the same names"
        )
    cautions = _cautions(methods, since=since, include_used=include_used)
    for caution in cautions:
        note(caution)
    return Assessment(cases, after=after, forecasts=methods, observations=observations, cautions=cautions)


def by_method(forecasts: Ensemble | Mapping[str, Ensemble]) -> dict[str, Ensemble]:
    """Return ensembles by the name of their method. One that is given alone is called ``forecast``."""
    if isinstance(forecasts, xr.Dataset | xr.DataArray):
        return {FORECAST: forecasts}
    return dict(forecasts)


def variables_of(forecasts: Ensemble) -> list[xr.DataArray]:
    """Return an ensemble's variables."""
    return list(forecasts.values()) if isinstance(forecasts, xr.Dataset) else [forecasts]


def _raw_method(methods: Mapping[str, Ensemble]) -> str | None:
    """Return the last method that is neither calibrated nor updated, and say which it is."""
    for method in reversed(list(methods)):
        if all(is_raw(array) for array in variables_of(methods[method])):
            note(f"The method '{method}' is taken as the raw forecast.")
            return method
    note(f"The raw forecast plus the last error is not scored: it needs {Option('against')} with a raw one.")
    return None


def _cautions(methods: Mapping[str, Ensemble], *, since: object, include_used: bool) -> list[str]:
    """Return a sentence for each way in which a method may have seen the observations that score it."""
    arrays = [array for forecasts in methods.values() for array in variables_of(forecasts)]
    cautions = []
    if since is None and any(is_calibrated(array) for array in arrays):
        cautions.append(
            f"If MOS was trained on any of these starts, they flatter it: {Option('since')} leaves them out."
        )
    if include_used and any(is_updated(array) for array in arrays):
        cautions.append("Observations that the update has taken in are scored too, and flatter it.")
    return cautions


def verify(
    forecasts: Ensemble | Mapping[str, Ensemble],
    observations: Observations,
    *,
    since: object = None,
    after: str | None = None,
    include_used: bool = False,
    against: Ensemble | None = None,
    above: Thresholds = (),
    below: Thresholds = (),
    exclude: Exclusions = None,
    derive: Formulas = (),
    timezone: str | None = None,
    orography: Orography | None = None,
) -> pd.DataFrame:
    """Return scores by variable and lead, with 95% intervals, in the columns of ``scores.csv``.

    The arguments are those of ``assess``. With ``against``, the paired differences follow the scores.
    With ``after`` as well, the baseline ``raw_plus_last_error`` is scored too, if some forecast is raw.
    """
    assessment = assess(
        forecasts,
        observations,
        against=against,
        since=since,
        after=after,
        include_used=include_used,
        last_error=against is not None and after is not None,
        above=above,
        below=below,
        exclude=exclude,
        derive=derive,
        timezone=timezone,
        orography=orography,
    )
    return assessment.scores if against is None else assessment.table
