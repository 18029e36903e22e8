"""An experiment's errors through time, and the ranks of its ensembles."""

from collections.abc import Iterator

import numpy as np

from forerun.report.drawing import log_scale, rank_histograms
from forerun.report.page import COLOURS, Figure, panels
from forerun.report.view import View
from forerun.stages.forecast.stage import ForecastStage
from forerun.store.layout import to_leads, to_seconds
from forerun.units import DAY, HOUR
from forerun.verification.divergence import running_mean


@ForecastStage.reports
def errors_through_time(view: View, experiment: ForecastStage) -> Iterator[Figure]:
    """Yield each method's error at the lead that most methods have."""
    cases = view.cases_of(experiment.name)
    leads = [int(lead) for statistics in cases.values() for lead in to_seconds(statistics["lead"])]
    lead = max(leads, key=lambda each: (leads.count(each), each), default=0)
    if not lead:
        return
    canvas, axes = panels(height=4)
    having = {
        name: statistics for name, statistics in cases.items() if lead in to_seconds(statistics["lead"])
    }
    width = max(1, max(statistics.sizes["init"] for statistics in having.values()) // 30)
    for index, (name, statistics) in enumerate(having.items()):
        errors = statistics["squared_error"].sel(lead=to_leads([lead])[0]).to_numpy()
        style = ("-", "--", ":")[index // len(COLOURS) % 3]
        axes[0, 0].plot(to_seconds(statistics["init"]) / DAY, running_mean(errors, width), style, label=name)
    axes[0, 0].set(xlabel="day", ylabel="mean squared error")
    log_scale(axes[0, 0])
    canvas.legend(loc="outside right upper")
    caption = f"At a lead of {lead / HOUR:g} h, as a running mean of {width} cases."
    yield Figure(f"Errors through time: {experiment.name}", caption, canvas)


@ForecastStage.reports
def ranks(view: View, experiment: ForecastStage) -> Iterator[Figure]:
    """Yield the rank histograms of each ensemble at its first and last leads."""
    counts = {}
    for name, statistics in view.cases_of(experiment.name).items():
        if "ranks" in statistics:
            total = statistics["ranks"].sum("init")
            for index in np.unique([0, total.sizes["lead"] - 1]):
                hours = to_seconds(total["lead"])[index] / HOUR
                counts[f"{name}, {hours:g} h"] = total.isel(lead=index).to_numpy()
    if counts:
        caption = "Where the truth falls among the members. Flat is calibrated; a U has too little spread."
        yield Figure(f"Rank histograms: {experiment.name}", caption, rank_histograms(counts))
