"""The tables of docs/terrain.md, on the made-up uplands of the tests."""

from functools import cache

import numpy as np
import uplands
from runs import Workspace

import forerun

DAYS = 90
TRAINING_DAYS = 60
UNSEEN = slice(TRAINING_DAYS, None)
COLUMNS = ("Stations, to 3 h", "to 24 h", "Other sites, to 3 h", "to 24 h ")
RIVALS = {
    "interpolation": "interpolation alone",
    "lapse rate": "6.5 K/km",
    "regression": "… and a bias by lead: a station's own, or by depth and position",
    "last errors": "… and a regression on the last errors, own and near",
}


@cache
def _trained(seed: int) -> tuple[uplands.Uplands, object]:
    world = uplands.uplands(seed, days=DAYS, step=1, stations=60, sites=60)
    until = uplands.FIRST + 24 * TRAINING_DAYS * uplands.HOUR
    return world, forerun.train(world.forecasts, world.reports, until=until)


def _at_places(seed: int) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Return each method's RMSE in the four columns, and for an ensemble its coverage in them."""
    world, trained = _trained(seed)
    unseen = world.forecasts.isel(init=UNSEEN)
    rivals = uplands.rivals(world, TRAINING_DAYS - 1)
    found = {
        words: (uplands.scores(world, rivals[key][UNSEEN], UNSEEN), None) for key, words in RIVALS.items()
    }
    options = {"after": f"{uplands.CUT_OFF}h", "at": world.places}
    ours = {
        "`update --at`, untrained": forerun.update(unseen, world.reports, **options),
        "`calibrate --at`": forerun.calibrate(unseen, trained, at=world.places),
        "`update --at`": forerun.update(unseen, world.reports, trained=trained, **options),
    }
    for words, forecasts in ours.items():
        mean = forecasts["t2m"].mean("member").to_numpy()
        spread = forecasts["t2m"].std("member", ddof=1).to_numpy()
        is_covered = np.abs(mean - world.truth[UNSEEN]) < 1.645 * spread
        found[words] = uplands.scores(world, mean, UNSEEN), uplands.column_means(world, is_covered)
    return found


def sites(workspace: Workspace) -> list[dict[str, object]]:
    """The RMSE at stations and at other sites, with the coverage."""
    by_seed = [_at_places(seed) for seed in workspace.seeds]
    lines = []
    for words, (_, coverage) in by_seed[0].items():
        cells = [f"{each:.2f}" for each in np.mean([found[words][0] for found in by_seed], axis=0)]
        if coverage is not None:
            shares = np.mean([found[words][1] for found in by_seed], axis=0)
            cells = [f"{cell} ({share:.2f})" for cell, share in zip(cells, shares, strict=True)]
        lines.append({"Method": words} | dict(zip(COLUMNS, cells, strict=True)))
    return lines


def grid(workspace: Workspace) -> list[dict[str, object]]:
    """The RMSE on the grid, against the truth at the model's own height."""
    squares = []
    for seed in workspace.seeds:
        world, trained = _trained(seed)
        raw = world.forecasts.isel(init=UNSEEN)
        updated = forerun.update(raw, world.reports, trained=trained, after=f"{uplands.CUT_OFF}h")
        means = [each["t2m"].mean("member") for each in (raw, forerun.calibrate(raw, trained), updated)]
        squares.append(((np.array(means) - world.on_grid[UNSEEN]) ** 2).mean(axis=(1, 3, 4)))
    after_cut_off = np.array(squares)[..., uplands.CUT_OFF + 1 :]
    lines = []
    for hours in (3, 24):
        errors = np.sqrt(after_cut_off[..., :hours].mean(axis=2)).mean(axis=0)
        cells = {name: f"{each:.2f}" for name, each in zip(("raw", "MOS", "update"), errors, strict=True)}
        lines.append({"On the grid": f"to {hours} h"} | cells)
    return lines
