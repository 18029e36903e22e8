"""What sums a study up: its tables, and its report."""

import shutil
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import xarray as xr

from forerun.engine.jobs import Content, Job
from forerun.engine.registry import register
from forerun.engine.study import Study, Summary, restore_study
from forerun.formats.tables.writing import write_table
from forerun.progress import conclude, warn
from forerun.stages.verification.settings import ComparisonSettings
from forerun.stages.verification.trials import with_tuned_marked, write_trials
from forerun.store.atomic import replacing
from forerun.store.layout import to_times
from forerun.store.results import Results
from forerun.units import HOUR
from forerun.verification.tables import (
    SCORE_COLUMNS,
    Subject,
    comparison_table,
    gap_table,
    score_table,
    skill_table,
)

if TYPE_CHECKING:
    from forerun.report.figure_files import FigureFolder

# These two are written beside the rules' outputs, which a release's rules list one by one.
BY_SEED = "scores_by_seed.csv"
FIGURES = "figures"
_MARK = "README.txt"


class ScoredStudy(Study):
    """A study whose runs each have a store of statistics, under the role ``verify``."""

    @abstractmethod
    def compared(self) -> list[ComparisonSettings]:
        """Return the paired differences to compute."""

    @abstractmethod
    def metrics(self, experiment: str) -> list[str]:
        """Return the scores to compute for an experiment."""

    def gaps(self, experiment: str) -> list[tuple[str, str, str]]:
        """Return methods, each with the two between which its share of the way is wanted."""
        return []

    def seeds(self, experiment: str) -> Sequence[int]:
        """Return the seeds of an experiment's replicates, if the study has such."""
        return ()

    def skills(self) -> list[ComparisonSettings]:
        """Return the comparisons that are also wanted as a share of the reference's score."""
        return []


@register
class Summarize(Summary):
    """Scores, paired differences and timings."""

    outputs = ("scores.csv", "comparisons.csv", "timings.csv")

    def jobs_read(self, job: Job) -> list[str]:
        stores = Results.read(job.root).stores(lambda role: role == "verify" or role.startswith("time_"))
        return ["manifest", *stores]

    def run(self, job: Job) -> Content:
        results = Results.read(job.root)
        study = restore_study(results.settings)
        cases = results.cases()
        seed = results.settings["seed"]
        assert isinstance(study, ScoredStudy)
        scored = {subject: statistics for subject, statistics in cases.items() if not subject.is_restricted}
        pairs = list(dict.fromkeys(pair for each in study.compared() for pair in _pairs(each, scored)))
        scores = []
        comparisons = []
        for name in results.experiments:
            metrics = study.metrics(name)
            own = {
                subject: statistics for subject, statistics in scored.items() if subject.experiment == name
            }
            scores.append(score_table(own, metrics=metrics, seed=seed))
            chosen = [pair for pair in pairs if pair[0].experiment == name]
            comparisons.append(comparison_table(cases, chosen, metrics=metrics, seed=seed))
            comparisons += (gap_table(own, methods, seed) for methods in study.gaps(name))
        comparisons += (skill_table(cases, _pairs(each, scored), seed) for each in study.skills())
        timings = [pd.DataFrame(_timings(results), columns=SCORE_COLUMNS)]
        for file, tables in zip(self.outputs, (scores, comparisons, timings), strict=True):
            write_table(job.root / file, pd.concat([each for each in tables if len(each)] or tables[:1]))
        if scored and any(len(study.seeds(name)) > 1 for name in results.experiments):
            write_table(job.root / BY_SEED, _scores_by_seed(scored, study, seed))
        else:
            (job.root / BY_SEED).unlink(missing_ok=True)
        write_trials(results)
        return {}


@register
class Report(Summary):
    """One page with each stage's findings, tables and figures."""

    outputs = ("report.html",)
    shows = True

    def jobs_read(self, job: Job) -> list[str]:
        return ["manifest", "summarize", *Results.read(job.root).stores()]

    def run(self, job: Job) -> Content:
        from forerun.report.page import Finding, render
        from forerun.report.view import View

        def tell(finding: Finding) -> None:
            (warn if finding.warning else conclude)(finding.text)

        results = Results.read(job.root)
        view = View(results)
        words = results.settings.get("report", {})
        parts = restore_study(results.settings).report_parts(view)
        title = words.get("title") or job.root.name
        question = words.get("question")
        settings = with_tuned_marked(results.settings)
        with _figure_folder(job.root / FIGURES, words.get("figures", "pdf")) as folder:
            page = render(title, parts, settings, view.name, question, tell, folder)
        with replacing(job.root / "report.html") as draft:
            draft.write_text(page, encoding="utf-8")
        return {}


@contextmanager
def _figure_folder(path: Path, suffix: Literal["pdf", "svg", "none"]) -> "Iterator[FigureFolder | None]":
    """Yield a folder that takes the place of the last report's, so that no outdated figure is left."""
    from forerun.report.figure_files import FigureFolder

    if path.exists() and not (path / _MARK).exists():
        warn(
            f"{path} was not made by a report, so it is left alone and the figures are not written: move it."
        )
        yield None
    elif suffix == "none":
        shutil.rmtree(path, ignore_errors=True)
        yield None
    else:
        with replacing(path) as draft:
            folder = FigureFolder(draft, suffix)
            (draft / _MARK).write_text(
                "Each report replaces this whole folder. Keep your own files elsewhere.\n"
            )
            yield folder


def _scores_by_seed(cases: Mapping[Subject, xr.Dataset], study: ScoredStudy, seed: int) -> pd.DataFrame:
    """Return the scores of each replicate by itself."""
    tables = []
    for subject, statistics in cases.items():
        for index, own_seed in enumerate(study.seeds(subject.experiment)):
            replicate = {subject: statistics.isel(seed=index, missing_dims="ignore")}
            table = score_table(replicate, metrics=study.metrics(subject.experiment), seed=seed)
            table.insert(1, "seed", own_seed)
            tables.append(table)
    return pd.concat([each for each in tables if len(each)] or tables[:1])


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


def timing(seconds: Mapping[int, float], what: str, variable: str, lead: int) -> xr.Dataset:
    """Return a method's processor times by the time of the case, as a group of a ``time_…`` store."""
    values = (
        "time",
        np.array([*seconds.values()], float),
        {"units": "s", "long_name": f"processor time {what}"},
    )
    return xr.Dataset(
        {"seconds": values}, {"time": to_times(seconds)}, {"variable": variable, "lead_hours": lead / HOUR}
    )


def _timings(results: Results) -> Iterator[tuple[object, ...]]:
    """Yield each method's median time, with the range that holds 95% of the timed cases."""
    for experiment, (run, *_) in results.experiments.items():
        for step in (role for role in results.runs[run] if role.startswith("time_")):
            for method, timed in results.groups(run, step).items():
                if seconds := timed["seconds"].to_numpy().tolist():
                    label = experiment, method, timed.attrs["variable"], timed.attrs["lead_hours"], "seconds"
                    yield (*label, *np.quantile(seconds, [0.5, 0.025, 0.975]), len(seconds))
