"""The tables of docs/targeting.md."""

import numpy as np
import pandas as pd
import xarray as xr
from runs import Workspace, mean, percent, ranged

from forerun.store.results import Results
from forerun.targeting.calibration import signal_ratios
from forerun.targeting.survey import RIVALS
from forerun.units import parse_duration
from forerun.verification.tables import comparison_table

LEADS = {"standard": "24 h", "two_days": "48 h"}
METHODS = {
    "routine": "none",
    "worst": "at the last probe in the ranking",
    "random": "at any probe",
    "largest_spread": "where the ensemble's variance is largest",
    "targeted": "at the first in the ranking",
    "targeted_twice": "there, and at the best given it",
    "unlocalized": "at the first without the taper, as in the paper",
    "command_defaults": "at the first by the defaults of `forerun target`",
    "command_localized": "the same with `--localize 5000km`",
}


def _error(workspace: Workspace, experiment: str, method: str, table: str = "scores", column: str = "value"):
    labels = {"experiment": experiment, "method": method, "metric": "region_error"}
    return workspace.runs("targeting").value(table, column, **labels)


def errors(workspace: Workspace) -> list[dict[str, object]]:
    """Each method at both leads."""
    cases = int(_error(workspace, "standard", "routine", column="n").min())
    return [
        {"Method": f"`{method}`", "Sondes": words}
        | {
            f"Error at {lead}, m²/s² ({cases} cases)": ranged(_error(workspace, name, method))
            for name, lead in LEADS.items()
        }
        for method, words in METHODS.items()
    ]


def headline(workspace: Workspace) -> list[dict[str, object]]:
    """What targeting gains, beside the simple choices."""
    return [
        {"The sondes lower the error": f"`{method}`"}
        | {
            f"At {lead}": percent(1 - _error(workspace, name, method) / _error(workspace, name, "routine"))
            for name, lead in LEADS.items()
        }
        for method in ("targeted", "largest_spread", "random")
    ]


def differences(workspace: Workspace) -> list[dict[str, object]]:
    """The paired differences over all runs, laid end to end, and how many runs show one by themselves."""
    workspace.means = False
    runs = [Results.read(folder).cases() for folder in workspace.runs("targeting").folders.values()]
    days = next(iter(runs[0].values())).sizes["init"]
    cases = {
        subject: xr.concat(
            [
                run[subject].assign_coords(init=run[subject]["init"] + np.timedelta64(n * days, "D"))
                for n, run in enumerate(runs)
            ],
            "init",
        )
        for subject in runs[0]
    }

    def cells(experiment: str, first: str, second: str) -> dict[str, str]:
        pair = [next(each for each in cases if each[:2] == (experiment, name)) for name in (first, second)]
        pooled = comparison_table(cases, [pair], metrics=["region_error"], block_days=round(days**0.5))
        low, high = (
            _error(workspace, experiment, f"{first} - {second}", "comparisons", end)
            for end in ("ci_low", "ci_high")
        )
        return {
            f"At {LEADS[experiment]} (95% interval)": "{} ({} to {})".format(
                *(mean(pooled[each], digits=2) for each in ("value", "ci_low", "ci_high"))
            ),
            f"Runs better, worse at {LEADS[experiment]}": f"{(high < 0).sum()}, {(low > 0).sum()}",
        }

    pairs = [
        ("targeted", "largest_spread"),
        ("targeted", "random"),
        ("unlocalized", "targeted"),
        ("command_defaults", "targeted"),
        ("command_defaults", "largest_spread"),
    ]
    return [
        {"Difference, m²/s²": f"`{first}` less `{second}`"}
        | cells("standard", first, second)
        | cells("two_days", first, second)
        for first, second in pairs
    ]


def signals(workspace: Workspace) -> list[dict[str, object]]:
    """The mean predicted signal in the region, over the mean realized one."""
    names = ["signal_variance", "realized_signal", *(f"{name}_signal_variance" for name in RIVALS)]

    def ratios(experiment: str) -> pd.DataFrame:
        found = {}
        for seed, folder in workspace.runs("targeting").folders.items():
            results = Results.read(folder)
            burn_in = parse_duration(results.settings["experiments"][0]["verification"]["burn_in"])
            found[seed] = signal_ratios(results.archive(experiment, "target").joined(names, after=burn_in))
        return pd.DataFrame(found).T

    tables = {lead: ratios(name) for name, lead in LEADS.items()}
    return [
        {"Predicted over realized": f"`{method}`"}
        | {f"At {lead}": ranged(table[method], digits=2) for lead, table in tables.items()}
        for method in ("targeted", *RIVALS)
    ]
