"""The tables of a study: scores, paired differences and timings."""

from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from forerun.formats.csv import write_table
from forerun.store.results import Results
from forerun.study.files import restore_study
from forerun.study.products import ComparisonSettings
from forerun.verification.tables import SCORE_COLUMNS, Subject, comparison_table, score_table


def main(root: str) -> None:
    """Write ``scores.csv``, ``comparisons.csv`` and ``timings.csv``."""
    results = Results.read(root)
    study = restore_study(results.settings)
    cases = results.cases()
    pairs = list(dict.fromkeys(pair for each in study.comparisons for pair in _pairs(each, cases)))
    scores, comparisons = [], []
    for name in results.experiments:
        metrics = study.metrics(name)
        own = {subject: statistics for subject, statistics in cases.items() if subject.experiment == name}
        scores.append(score_table(own, metrics=metrics, seed=study.seed))
        chosen = [pair for pair in pairs if pair[0].experiment == name]
        comparisons.append(comparison_table(cases, chosen, metrics=metrics, seed=study.seed))
    for file, tables in (("scores", scores), ("comparisons", comparisons)):
        write_table(results.root / f"{file}.csv", pd.concat([t for t in tables if len(t)] or tables[:1]))
    write_table(results.root / "timings.csv", pd.DataFrame(_timings(results), columns=SCORE_COLUMNS))


def _pairs(settings: ComparisonSettings, subjects: Collection[Subject]) -> Iterator[tuple[Subject, Subject]]:
    for subject in subjects:
        reference = Subject(
            settings.reference_experiment or subject.experiment,
            settings.reference_method or subject.method,
            subject.variable,
        )
        if (
            reference != subject
            and reference in subjects
            and subject.method in (settings.methods or [subject.method])
            and any(fnmatchcase(subject.experiment, pattern) for pattern in settings.experiments or "*")
        ):
            yield subject, reference


def _timings(results: Results) -> Iterator[tuple[object, ...]]:
    """Yield each method's median time, with the range that holds 95% of the timed cases."""
    for experiment, (run, *_) in results.experiments.items():
        for step in (role for role in results.runs[run] if role.startswith("time_")):
            for method, timed in results.groups(run, step).items():
                if seconds := timed["seconds"].to_numpy().tolist():
                    label = (
                        experiment,
                        method,
                        timed.attrs["variable"],
                        timed.attrs["lead_hours"],
                        "seconds",
                    )
                    yield (*label, *np.quantile(seconds, [0.5, 0.025, 0.975]), len(seconds))
