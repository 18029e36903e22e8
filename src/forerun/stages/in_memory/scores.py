"""The scores and the warnings of a cycle in Python."""

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.models.space import Space
from forerun.progress import warn
from forerun.store.layout import fields, flat, stored_names
from forerun.units import day_of
from forerun.verification.divergence import (
    ADVICE,
    WINDOW,
    collapse,
    divergence,
    unconverged,
    unmoved,
    without_values,
)
from forerun.verification.skill import climate_deviations, lack_of_skill


def with_scores(result: xr.Dataset, space: Space, truths: Array) -> xr.Dataset:
    """Return a cycle with any ``(time, size)`` truth, and with its errors and spread at each time."""
    squares: dict[str, Array] = {}
    if np.isfinite(truths).any():
        result = result.assign(fields(space, "truth", truths, {"time": result["time"].to_numpy()}, "truth"))
        squares["rmse"] = (flat(result, "analysis", space) - flat(result, "truth", space)) ** 2
    if set(stored_names(space, "analysis_spread").values()) <= set(result):
        squares["spread"] = flat(result, "analysis_spread", space) ** 2
    for name, each in space.variables.items():
        for score, values in squares.items():
            mean = np.average(values[:, space.slices[name]], 1, each.areas)
            result[stored_names(space, score)[name]] = "time", np.sqrt(mean), {"units": each.units}
    return _with_withheld_scores(result, space)


def _with_withheld_scores(result: xr.Dataset, space: Space) -> xr.Dataset:
    """Return a cycle with the analysis's misfit at withheld stations, for each variable that has any."""
    names = [str(name) for name in np.asarray(result.get("observed", ()))]
    for name in names:
        sums = result.sel(observed=name, drop=True)
        count = sums["count_withheld"]
        if count.any():
            misfit = np.sqrt(sums["sum_withheld_analysis"] / count.where(count > 0))
            units = space.variables[name].units if name in space.variables else ""
            is_one_of_several = len(names) > 1 or (name in space.variables and bool(space.parts))
            score = f"withheld_rmse_{name}" if is_one_of_several else "withheld_rmse"
            result[score] = "time", np.asarray(misfit), {"units": units}
    return result


def told_warnings(
    result: xr.Dataset,
    space: Space,
    interval: int,
    climate: Array | None,
    *,
    is_users_model: bool,
    is_simulated: bool,
) -> list[str]:
    """Tell and return what is wrong with a cycle, as a study does. Its first tenth is left to the spin-up."""
    count = result.sizes["time"]
    spin_up = min(count // 2, max(count // 10, WINDOW // 2))
    judged = result.isel(time=slice(spin_up, None))
    lost = divergence(judged)
    found = [collapse(result, lost is not None)]
    if not result["observations"].any():
        found.append("No observation was assimilated.")
    if lost is not None:
        found.append(f"The filter diverged near day {day_of((spin_up + lost + 1) * interval)}. {ADVICE}")
    if is_users_model and set(stored_names(space, "analysis_spread").values()) <= set(result):
        first = result.isel(time=0)
        found.append(unmoved(space, flat(first, "analysis", space), flat(first, "analysis_spread", space)))
    found.append(unconverged(judged))
    if is_simulated:
        found.append(without_values(judged))
    if climate is not None:
        found.append(_without_skill(judged, space, climate))
    warnings = [text for text in found if text]
    for text in warnings:
        warn(text)
    return warnings


def _without_skill(cycles: xr.Dataset, space: Space, climate: Array) -> str | None:
    errors = {
        name: float(np.sqrt((cycles[score] ** 2).mean()))
        for name, score in stored_names(space, "rmse").items()
        if score in cycles
    }
    evidence = lack_of_skill(errors, climate_deviations(space, climate))
    return evidence and f"There is little or no skill in the analysis: {evidence}."
