"""The tables of docs/tuning.md."""

import numpy as np
import pandas as pd
from runs import Workspace

from forerun.report.view import rows
from forerun.report.words import number

_INFLATIONS = [1.0, 1.02, 1.05, 1.1, 1.3]
_BAROTROPIC = {
    "days": 100,
    "training_days": 100,
    "interval": "12h",
    "model": {"kind": "barotropic", "points": 16, "spacing": "200km", "time_step": "30min"},
    "nature": {"spin_up": "20d"},
    "climatology": {"samples": 40},
    "observing": {"network": "staggered", "per_side": 5, "error": 1.4e-7},
    "verification": {"burn_in": "20d"},
}
# For each model: its changes to the study `tuned`, the members, and the radii of the sweep.
_MODELS = {
    "Lorenz-96": ({}, 8, [f"{radius}points" for radius in (2, 4, 8, 15, 30)]),
    "barotropic": (_BAROTROPIC, 12, [f"{radius}km" for radius in (400, 700, 1200, 2000, 3200)]),
}


def against_a_sweep(workspace: Workspace) -> list[dict[str, object]]:
    """A LETKF that is tuned in 20 trials, beside the best of 25 over the same ranges."""
    workspace.means = False
    table = []
    for model, (changes, members, radii) in _MODELS.items():
        cycle = {"scheme": "letkf", "members": members}
        sweep = {"cycle.inflation": _INFLATIONS, "cycle.localization_radius": radii}
        ranges = {key: [values[0], values[-1]] for key, values in sweep.items()}
        experiments = [
            {"name": "tuned", "cycle": cycle, "tune": {"trials": 20, "ranges": ranges}},
            {"name": "swept", "cycle": cycle, "sweep": sweep},
        ]
        runs = workspace.runs("tuned", {**changes, "experiments": experiments}, f"tuned-{model}")
        scores = rows(runs.table(), method="ensemble_mean", metric="mean_rmse")
        for seed, folder in runs.folders.items():
            errors = scores.loc[seed].set_index("experiment")["value"]
            best = np.nanmin(errors.drop("tuned"))
            (chosen,) = rows(pd.read_csv(folder / "tuning.csv"), chosen="yes").to_dict("records")
            table.append(
                {
                    "Model": model,
                    "Seed": seed,
                    "Inflation": chosen["cycle.inflation"],
                    "Radius": chosen["cycle.localization_radius"],
                    "Tuned": number(errors["tuned"], 3),
                    "Best of the sweep": number(best, 3),
                    "Ratio": f"{errors['tuned'] / best:.3f}",
                }
            )
    return table
