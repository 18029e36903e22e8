"""The monitor of innovations by station and instrument."""

import re

import numpy as np
import pandas as pd
import pytest
from studies import run_here

from forerun.verification.monitor import innovation_summary, with_instrument_faults, with_station_faults


def innovations(seed, cycles, stations=30, correlation=0.0, size=1.0):
    """Return sound reports, whose backgrounds have errors that last from cycle to cycle."""
    generator = np.random.default_rng(seed)
    errors = generator.standard_normal((cycles, stations))
    for cycle in range(1, cycles):
        errors[cycle] = correlation * errors[cycle - 1] + np.sqrt(1 - correlation**2) * errors[cycle]
    z = size * errors + generator.standard_normal(errors.shape)
    index = pd.MultiIndex.from_product([range(cycles), range(stations)], names=["time", "station"])
    return pd.DataFrame({"z": z.ravel(), "instrument": "a", "rejected": False}, index).reset_index()


def faults(reports):
    found = with_station_faults(innovation_summary(reports, ["station", "instrument"]))
    return {row.station: row.fault for row in found.itertuples() if row.fault}


@pytest.mark.parametrize(("cycles", "stations"), [(8, 200), (40, 3), (40, 200), (300, 30)])
def test_no_sound_station_is_named(cycles, stations):
    for seed in range(5):
        assert faults(innovations(seed, cycles, stations, correlation=0.8, size=2)) == {}


def test_a_station_is_judged_by_its_peers():
    reports = innovations(0, 60, size=0.5)
    reports["z"] += 1.5 + 2 * (reports["station"] == 7)  # The model's own bias is at every station.
    reports.loc[(reports["station"] == 9) & (reports["time"] > 9), ["z", "rejected"]] = 50.0, True
    reports.loc[(reports["station"] == 11) & (reports["time"] == 9), ["z", "rejected"]] = 9999.0, True
    assert faults(reports) == {7: "biased", 9: "mostly rejected"}


def test_an_instrument_that_disagrees_is_named():
    reports = innovations(0, 30)
    reports.loc[reports["station"] < 10, "instrument"] = "b"
    reports["z"] -= reports["instrument"] == "b"
    found = with_instrument_faults(innovation_summary(reports, ["instrument"]))
    assert list(found["fault"]) == ["", "biased"]
    assert list(found["mean"]) == pytest.approx(list(reports.groupby("instrument")["z"].mean()))


def test_the_report_names_a_planted_station_and_no_other(tmp_path):
    values = {
        "days": 20,
        "days_per_job": 20,
        "interval": "6h",
        "model": {"kind": "lorenz96"},
        "nature": {"spin_up": "20d"},
        "climatology": {"samples": 40},
        "observing": {"network": "regular", "error": 1},
        "cycle": {"scheme": "etkf", "members": 30, "inflation": 1.04},
        "verification": {"burn_in": "5d"},
        "experiments": [
            {"name": "sound"},
            {"name": "planted", "observing": {"bad_stations": [{"station": 7, "bias": 2}]}},
        ],
    }
    page = (run_here(tmp_path, values, page=True) / "report.html").read_text()
    assert re.findall(
        r"(\w+): station (\d+) has a mean innovation of \+[12]\.\d\d observation errors\. No", page
    ) == [("planted", "7")]
    assert "Innovations by station: sound" in page
    assert "sound: station" not in page
