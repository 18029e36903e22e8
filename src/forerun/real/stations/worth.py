"""A station's worth: by how much the updated forecast errs more without its reports.

Each start is updated at a cut-off, with all stations and without each in turn. The leads of the next hours
are scored against the later reports of every station. With the sums of squared errors E and Eₛ,

    worth = 100 (√(Eₛ / E) − 1),

in percent of the network's RMSE. It is parted into the growth at the station itself and that elsewhere.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forerun.arrays import Array, Indices
from forerun.preemptive.blended.denial import deny_each_site
from forerun.preemptive.blended.evidence import EnsembleSlice, Evidence
from forerun.progress import track
from forerun.real.matching.archive import Paired
from forerun.real.update.solve import on_its_ground
from forerun.real.update.variable import UpdatedVariable

SCORED_HOURS = 6.0
"""The leads of so many hours after the cut-off are scored, and at least one. The next run is then due."""

# The inverse takes the newest so many reports of a start, or each station's newest if that is more.
_MOST_REPORTS = 1500
# Starts are replayed, evenly spaced, until their inverses have cost so many multiplications: about 20 s.
_MOST_WORK = 3e11
_MOST_STARTS = 1000
# For the standard error, the starts are cut into so many blocks of time. Fewer starts than this give none.
_BLOCKS = 10


@dataclass(frozen=True, eq=False)
class _Losses:
    """Sums of squared errors, ``(start, site)``.

    Attributes:
        cases: How many were summed.
        at_site: With all stations.
        growth_here: What a site's denial adds at that site.
        growth_elsewhere: What it adds at all the others.
    """

    cases: Array
    at_site: Array
    growth_here: Array
    growth_elsewhere: Array


def worth_table(variable: UpdatedVariable, pairs: Paired, members: Array, cut_off: float) -> pd.DataFrame:
    """Return the worth and the errors of a variable's stations, by their numbers among the forecast's.

    It is empty if no start has both reports up to the cut-off and later ones.

    Args:
        variable: With the evidence of its starts up to the cut-off.
        pairs: Its archive, whose observations are those in which no fault was found.
        members: The archive's ``(start, lead, member, site)`` members after MOS.
        cut_off: In hours.
    """
    later = np.flatnonzero(variable.hours > cut_off)
    leads = np.union1d(later[:1], later[variable.hours[later] <= cut_off + SCORED_HOURS])
    starts = np.searchsorted(variable.array["init"].to_numpy(), pairs.array["init"].to_numpy())
    is_scored = np.asarray(np.isfinite(pairs.observed[:, leads]).any(axis=(1, 2)))
    rows = np.flatnonzero(is_scored & np.isin(starts, list(variable.inputs)))
    if not len(rows):
        return pd.DataFrame()

    sites = pairs.matched.sites
    report_count = len(_newest(variable.inputs[starts[rows[-1]]].evidence).innovation)
    work = report_count**2 * (report_count + len(leads) * len(sites.numbers))
    count = int(np.clip(_MOST_WORK // work, 1, _MOST_STARTS))
    rows = rows[np.unique(np.linspace(len(rows) - 1, 0, count).round().astype(int))]
    losses = _Losses(*np.zeros((4, len(rows), len(sites.numbers))))
    for number, row in enumerate(track(rows.tolist(), f"Denying each station's {variable.name}")):
        prior = members[row, leads].transpose(1, 0, 2)
        prior = prior if variable.transform is None else variable.transform(prior)
        targets = EnsembleSlice.of(prior, variable.hours[leads, None], sites.points, sites.numbers)
        _add_start(losses, number, variable, int(starts[row]), targets, pairs.observed[row, leads])
    return _summed(losses, sites.numbers)


def _newest(evidence: Evidence) -> Evidence:
    """Return each site's newest reports, as many of each as ``_MOST_REPORTS`` allows."""
    age_rank = (
        pd.Series(evidence.seen.hours[0]).groupby(evidence.seen.sites).rank(method="first", ascending=False)
    )
    per_site = max(_MOST_REPORTS // len(np.unique(evidence.seen.sites)), 1)
    return evidence.take(np.flatnonzero(age_rank <= per_site))


def _add_start(
    losses: _Losses, row: int, variable: UpdatedVariable, start: int, targets: EnsembleSlice, observed: Array
) -> None:
    """Fill in one row of the losses, from a start's ``(lead, site)`` observations after its cut-off."""
    update, evidence = variable.inputs[start]
    denial = deny_each_site(
        on_its_ground(update, variable), _newest(evidence), targets, variable.places.geometry
    )

    def squared_errors(means: Array) -> Array:
        physical = means if variable.transform is None else variable.transform.undo(means)
        return np.asarray(
            (np.clip(physical, variable.bounds.low.min(), variable.bounds.high.max()) - observed) ** 2
        )

    with_all = squared_errors(denial.with_all)
    losses.cases[row] = np.isfinite(with_all).sum(axis=0)
    losses.at_site[row] = np.nansum(with_all, axis=0)
    growth = np.nansum(squared_errors(denial.without) - with_all, axis=1)
    # A station that reports only between the leads is no target, and has no column.
    is_target = np.isin(denial.sites, targets.sites)
    column = np.searchsorted(targets.sites, denial.sites[is_target])
    growth = growth[is_target]
    here = growth[np.arange(len(column)), column]
    losses.growth_here[row, column] = here
    losses.growth_elsewhere[row, column] = growth.sum(axis=1) - here


def _summed(losses: _Losses, places: Indices) -> pd.DataFrame:
    """Return the table of ``worth_table``."""
    total = losses.at_site.sum()
    if total == 0:
        return pd.DataFrame()
    here = losses.growth_here.sum(axis=0)
    elsewhere = losses.growth_elsewhere.sum(axis=0)
    # √(1 + x) − 1 = x / (√(1 + x) + 1), so that the two parts add up to the whole.
    percent = 100 / (total * (np.sqrt(np.maximum(1 + (here + elsewhere) / total, 0)) + 1))
    cases = np.where(losses.cases.any(axis=0), losses.cases.sum(axis=0), np.nan)
    at_site = losses.at_site.sum(axis=0)

    standard_error = np.full(len(places), np.nan)
    if len(losses.cases) >= _BLOCKS:
        growth = losses.growth_here + losses.growth_elsewhere
        blocks = np.array([block.sum(axis=0) for block in np.array_split(growth, _BLOCKS)])
        standard_error = percent * np.sqrt(_BLOCKS) * blocks.std(axis=0, ddof=1)
    columns = {
        "worth": percent * (here + elsewhere),
        "worth_error": standard_error,
        "worth_here": percent * here,
        "worth_elsewhere": percent * elsewhere,
        "rmse": np.sqrt(at_site / cases),
        "rmse_without": np.sqrt(np.maximum(at_site + here, 0) / cases),
    }
    return pd.DataFrame(columns, places)
