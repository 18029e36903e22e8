"""Read a study of either kind, and plan its jobs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from forerun.study.document import Document
from forerun.study.plan import Plan
from forerun.study.real import RealStudy, plan_real
from forerun.study.simulated import SimulatedStudy, read_simulated
from forerun.study.simulated_plan import plan_simulated

Study: TypeAlias = SimulatedStudy | RealStudy


def read_study(path: str | Path) -> Study:
    """Return the validated settings of a study file."""
    document = Document.read(Path(path))
    if {"forecasts", "observations"} & set(document.values) and not {"days", "model"} & set(document.values):
        return document.validate(RealStudy, document.values)
    return read_simulated(document)


def restore_study(settings: Mapping[str, Any]) -> Study:
    """Return a study from the settings in its manifest."""
    return (RealStudy if settings["kind"] == "real" else SimulatedStudy).model_validate(settings)


def plan_study(study: Study) -> Plan:
    """Return a study's jobs."""
    return plan_real(study) if isinstance(study, RealStudy) else plan_simulated(study)
