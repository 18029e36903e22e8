"""The parts of a real study's report."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace

import xarray as xr

from forerun.errors import InputError
from forerun.real.forecast.history import (
    is_updated,
)
from forerun.real.stored import stored_parts
from forerun.real.train import describe_trained
from forerun.real.verify.next_run import NEXT_RUN
from forerun.report.assessment import Scored
from forerun.report.before_after import plot_update
from forerun.report.page import Figure, Finding, Part, Table
from forerun.report.plumes import plot_plumes
from forerun.report.view import View
from forerun.report.worth import worth_parts
from forerun.stages.real.steps import METHODS, RUN
from forerun.store.archive import Archive
from forerun.store.blocks import store_names


def real_parts(view: View, credit: str | None, run: str = RUN) -> Iterator[Part]:
    """Yield each variable's finding and figures, and the tables."""
    trained = view.read(run, "train_update").open()
    if view.cases:
        yield from _scores(view, run, credit, has_mos=bool(stored_parts(trained)))
    else:
        yield Finding(
            "Nothing is scored yet: no start from the end of the training on has an observation to compare "
            "with. The logs of verify_ensemble say what was left out.",
            warning=True,
        )
    if stored_parts(trained):
        learned = [
            {"variable": name, "settings": part}
            for name, text in describe_trained(trained)
            for part in textwrap.wrap(text, 100)
        ]
        yield Table(
            "What was learned", "The logs count the observations that each step used and dropped.", learned, 2
        )
    else:
        yield Finding(
            "There was too little to train on: there is no MOS, and the update is untrained.", warning=True
        )
    yield from _pictures(view, run)


def _scores(view: View, run: str, credit: str | None, has_mos: bool) -> Iterator[Part]:
    """Yield the update's worth, each variable's scores, a note on how they were made, and the tables."""
    methods = {subject.method for subject in view.cases}
    updated = "updated" in methods
    # The next run has fewer cases than the others, so only paired scores set it beside them.
    common = {
        subject: cases
        for subject, cases in view.cases.items()
        if subject.method != NEXT_RUN and not subject.is_restricted
    }
    scored = Scored(common, view.scores, view.comparisons, ours="updated")
    if updated:
        yield from worth_parts(view.comparisons, scored.variables, has_mos)
        yield from (part for part in scored.headline() if isinstance(part, Figure))
    else:
        scored = replace(scored, ours="calibrated", lead_label="hours from the start")
        yield from scored.headline()
    split = view.read(run, "verify").open().attrs
    for variable in scored.variables:
        yield from scored.parts(variable)
    method = f"Each start was updated with what was observed up to a lead of {split['after']}"
    if not updated:
        method += ", which leaves no later lead to score the update on"
    method += (
        f". Training read nothing observed after {split['since'].replace('T', ' ')} UTC, and only the "
        "starts from then on are scored."
    )
    if NEXT_RUN in methods:
        method += (
            " The next run is the following start with MOS, at the same valid times, however late it came. "
            "It is scored where it has them, and so on fewer cases than the others: judge it by the paired "
            "differences."
        )
    if credit:
        method += f" Data: {credit}"
    yield Finding(method)
    yield from scored.tables()


def _pictures(view: View, run: str) -> Iterator[Part]:
    """Yield the pictures of the newest block that observations have moved, if there is one."""
    stores = view.results.runs[run]
    names = {method: store_names(stores[role]) for method, role in METHODS.items()}
    for block in reversed(range(len(names["updated"]))):
        opened = {method: Archive(view.results.root, own[block]).open() for method, own in names.items()}
        updated = opened["updated"]
        if any(map(is_updated, updated.values())):
            # The raw forecast lacks a target.
            before = "calibrated" if updated.keys() - opened["raw"].keys() else "raw"
            yield from _pictures_of(view, run, before, opened[before], updated)
            return


def _pictures_of(
    view: View, run: str, method: str, before: xr.Dataset, updated: xr.Dataset
) -> Iterator[Part]:
    """Yield a block's figures from before and after the update, or a warning if they cannot be drawn."""
    observations = view.read(run, "ingest_observations").open()
    moved = [str(name) for name, array in updated.items() if is_updated(array)]
    try:
        change = plot_update(before, updated, observations)
        plumes = plot_plumes({method: before, "updated": updated}, observations, variables=moved)
    except InputError as error:  # such as from a bad table, which the update itself left out
        yield Finding(f"The newest update cannot be drawn: {error}.", warning=True)
        return
    yield Figure("One update", f"The newest start that was updated: {method}, and after the update.", change)
    yield Figure("Plumes", "The same start, at stations chosen without regard to their errors.", plumes)
