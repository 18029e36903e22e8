"""Forerun: observe, analyse, forecast, update and verify.

Public names are imported on first use, so that a job and ``forerun --help`` pay only for what they need.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "ForerunError": "forerun.errors",
    "read_forecasts": "forerun.formats.forecasts",
    "write_forecasts": "forerun.formats.forecasts",
    "read_observations": "forerun.formats.observations",
    "TableOptions": "forerun.formats.table_options",
    "train": "forerun.real.training",
    "read_trained": "forerun.real.trained",
    "write_trained": "forerun.real.trained",
    "calibrate": "forerun.real.calibration",
    "update": "forerun.real.updating",
    "UpdateOptions": "forerun.real.updating",
    "verify": "forerun.real.verifying",
    "inspect": "forerun.real.inspection",
    "make_sample": "forerun.real.sample",
    "plot_update": "forerun.report.before_after",
    "target": "forerun.real.target.ranking",
    "TargetOptions": "forerun.real.target.options",
    "read_places": "forerun.formats.table_places",
    "plot_targets": "forerun.report.target_files",
    "write_targets": "forerun.report.target_files",
    "Barotropic": "forerun.models.barotropic",
    "Lorenz96": "forerun.models.lorenz96",
    "TwoScaleLorenz96": "forerun.models.lorenz96",
    "Model": "forerun.models.base",
    "AdjointModel": "forerun.models.base",
    "TangentModel": "forerun.models.base",
    "Space": "forerun.models.base",
    "QGChannel": "forerun.models.qg",
    "function_model": "forerun.models.functions",
    "check_model": "forerun.models.checks",
    "load_model": "forerun.formats.python_file",
    "Ring": "forerun.geometry",
    "Torus": "forerun.geometry",
    "Channel": "forerun.geometry",
    "Sphere": "forerun.geometry",
    "point_network": "forerun.observing.networks",
    "Network": "forerun.observing.observations",
    "ObservationSet": "forerun.observing.observations",
    "Localization": "forerun.covariance.localization",
    "SampleCovariance": "forerun.covariance.sample",
    "MatrixCovariance": "forerun.covariance.static",
    "climatological": "forerun.covariance.static",
    "isotropic": "forerun.covariance.static",
    "RescaledCovariance": "forerun.covariance.rescaling",
    "kalman_increment": "forerun.analysis.kalman",
    "Restart": "forerun.analysis.cycling",
    "Scheme": "forerun.analysis.cycling",
    "System": "forerun.analysis.cycling",
    "Enkf": "forerun.analysis.filters",
    "Etkf": "forerun.analysis.filters",
    "Hybrid": "forerun.analysis.filters",
    "ConjugateGradients": "forerun.analysis.solvers",
    "spectral": "forerun.covariance.spectral",
    "soundings": "forerun.observing.soundings",
    "station_places": "forerun.observing.soundings",
    "single_observation_increment": "forerun.analysis.cycling",
    "Letkf": "forerun.analysis.filters",
    "SerialFilter": "forerun.analysis.filters",
    "EtkfHybrid": "forerun.analysis.etkf_hybrid",
    "ThreeDVar": "forerun.analysis.static_schemes",
    "FourDVar": "forerun.analysis.static_schemes",
    "Minimizer": "forerun.analysis.variational",
    "run_cycle": "forerun.stages.cycle.in_memory",
    "climatology": "forerun.stages.cycle.in_memory",
    "check_study": "forerun.store.check",
    "read_study": "forerun.engine.study",
    "energy_norm": "forerun.models.norms",
    "Sensitivity": "forerun.sensitivity.gradient",
    "IteratedCycle": "forerun.sensitivity.iterated",
    "open_study": "forerun.store.results",
    "init_workspace": "forerun.engine.template",
    "keep_results": "forerun.engine.keep",
    "register": "forerun.engine.registry",
    "Settings": "forerun.engine.settings",
    "fault": "forerun.engine.settings",
    "Step": "forerun.engine.jobs",
    "Job": "forerun.engine.jobs",
    "Stage": "forerun.engine.stage",
    "Run": "forerun.engine.stage",
    "CycleStage": "forerun.stages.cycle.stage",
    "ForecastStage": "forerun.stages.forecast.stage",
    "ForecastStep": "forerun.stages.forecast.steps",
    "Method": "forerun.stages.verification.settings",
    "ModelBase": "forerun.stages.nature.models",
    "NetworkBase": "forerun.stages.nature.observing",
    "CycleBase": "forerun.stages.cycle.schemes",
    "FilterSettings": "forerun.stages.cycle.schemes",
    "EnsembleFilter": "forerun.analysis.filters",
    "View": "forerun.report.view",
    "Finding": "forerun.report.page",
    "Table": "forerun.report.page",
    "Figure": "forerun.report.page",
    "panels": "forerun.report.page",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'forerun' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
