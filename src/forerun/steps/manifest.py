"""The list of a study's settings and stores."""

from pathlib import Path

from forerun.store.results import Results
from forerun.study.files import plan_study, read_study


def main(root: str, file: str) -> None:
    """Write ``study.json``."""
    study = read_study(file)
    plan = plan_study(study)
    Results(Path(root), study.model_dump(mode="json"), plan.runs, plan.experiments).write()
