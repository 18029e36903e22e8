"""The stations that help and harm."""

from collections.abc import Iterator

import numpy as np

from forerun.report.drawing import map_unit
from forerun.report.page import Figure, Finding, Part, number, panels
from forerun.report.view import View
from forerun.stages.sensitivity.stage import SensitivityStage
from forerun.store.layout import to_seconds
from forerun.units import HOUR


def impact_parts(view: View, experiment: SensitivityStage) -> Iterator[Part]:
    """Yield the parts for an experiment with observation impacts."""
    if not experiment.impact:
        return
    archive, model = (
        view.read(experiment.name, "observation_impact"),
        experiment.forecaster,
    )
    cases, technique = archive.joined(["impact", "change"]), archive.open().attrs["technique"]
    cases = cases.isel(time=to_seconds(cases["time"]) > experiment.burn_in)
    if not cases.sizes["time"]:
        return
    network, impacts = experiment.observing.build(model), cases["impact"].to_numpy()
    stations = network.stations()
    means, total = np.bincount(stations, impacts.mean(axis=0)), impacts.sum(axis=1)
    yield Finding(
        f"{experiment.name}: by {technique}, {(means < 0).sum()} of {len(means)} stations lower the "
        f"{experiment.impact.lead / HOUR:g} h error. Station {means.argmin()} helps most "
        f"({number(means.min())}), and station {means.argmax()} "
        f"{'harms most' if means.max() > 0 else 'least'} ({number(means.max())}). The impacts sum to "
        f"{number(total.mean())}, and the actual change is {number(float(cases['change'].mean()))}."
    )
    canvas, axes = panels(1, 2, 3, width_ratios=(2.3, 1))
    left, limit = axes[0, 0], np.abs(means).max() or 1.0
    if network.points is not None and network.points.shape[1] > 1:
        places = network.points[np.unique(stations, return_index=True)[1], :2] / map_unit(model.space)
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "#555555", "linewidths": 0.5}
        canvas.colorbar(left.scatter(*places.T, 15 + 150 * np.abs(means) / limit, means, **style), shrink=0.8)
        for station in (means.argmin(), means.argmax()):
            left.annotate(str(station), places[station], (7, 5), textcoords="offset points")
        left.set_aspect("equal")
    else:
        left.bar(np.arange(len(means)), means, color=np.where(means < 0, "C0", "C1"))
        left.set_xlabel("station")
    axes[0, 1].plot(cases["change"], total, ".")
    axes[0, 1].axline((0, 0), slope=1, color="black", linestyle="--", linewidth=0.8)
    axes[0, 1].set(xlabel="actual change", ylabel="sum of the impacts")
    caption = (
        "Each station's mean change of the error's energy: blue helps and red harms. Right, each analysis."
    )
    yield Figure(f"Observation impact by {technique}: {experiment.name}", caption, canvas)
