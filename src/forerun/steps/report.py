"""A study's report."""

from forerun.report.page import render
from forerun.report.real import real_parts
from forerun.report.simulated import simulated_parts
from forerun.report.view import View
from forerun.store.atomic import replacing
from forerun.store.results import Results
from forerun.study.files import restore_study
from forerun.study.real import RealStudy


def main(root: str) -> None:
    """Write ``report.html``."""
    results = Results.read(root)
    study = restore_study(results.settings)
    view = View(results)
    parts = real_parts(view, study) if isinstance(study, RealStudy) else simulated_parts(view, study)
    page = render(study.report.title or results.root.name, parts, results.settings)
    with replacing(results.root / "report.html") as draft:
        draft.write_text(page, encoding="utf-8")
