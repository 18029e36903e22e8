"""What a message advises for a table works when it is typed."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from archives import HOUR, START, command, ensemble

from forerun import ForerunError

LEADS = np.arange(1, 25)
FLAG = r"--[a-z-]+ (?:'[^']+'|[^\s,;]*[^\s,;.])"


@pytest.fixture
def verify(tmp_path):
    def verify(forecasts, table, *flags):
        """Return what the command says, and the biases."""
        path = tmp_path / ("fc.csv" if isinstance(forecasts, str) else "fc.nc")
        if isinstance(forecasts, str):
            path.write_text(forecasts)
        elif not path.exists():
            forecasts.to_netcdf(path)
        table.to_csv(tmp_path / "obs.csv", index=False)
        said = command("verify", path, tmp_path / "obs.csv", "-o", tmp_path / "scores.csv", *flags)
        scores = pd.read_csv(tmp_path / "scores.csv").query(
            "metric == 'bias' and method == 'forecast' and n > 0"
        )
        return said, scores["value"].to_numpy()

    return verify


def perfect(values, name, units, leads=LEADS):
    return ensemble(np.add.outer(values, [-0.01, 0.01])[None], leads, name, units)


def advised(message, flag):
    """Return the last advice with some flag, as a shell splits it."""
    return shlex.split([each for each in re.findall(FLAG, str(message)) if each.startswith(flag)][-1])


@pytest.mark.parametrize("header", ["value", "Rainfall", "tp"])
def test_totals_since_the_start(verify, header):
    totals = np.cumsum(np.full(24, 2.0))
    reports = totals.copy()
    reports[-1] -= 2.01  # One small fall makes them look like hourly amounts.
    forecasts = perfect(totals, "tp", "mm")
    table = pd.DataFrame({"time": START + LEADS * HOUR, header: reports})
    with pytest.raises(ForerunError, match="states no period") as refusal:
        verify(forecasts, table)
    _, bias = verify(forecasts, table, *advised(refusal.value, "--period"))
    assert bias[:23] == pytest.approx(np.zeros(23), abs=1e-4)


@pytest.mark.parametrize(
    "columns", [{"value": 50.0}, {"Temperature": 50.0}, {"variable": "temp", "value": 50.0}]
)
def test_units_by_the_advised_name_and_by_the_forecasts(verify, columns):
    forecasts = perfect(np.full(24, 283.15), "t2m", "K")
    table = pd.DataFrame({"time": START + LEADS * HOUR, **columns})
    with pytest.raises(ForerunError, match="units") as refusal:
        verify(forecasts, table)
    flag, pair = advised(refusal.value, "--units")
    for given in {pair.replace("UNITS", "degF"), "t2m=degF"}:
        assert verify(forecasts, table, flag, given)[1] == pytest.approx(np.zeros(24), abs=1e-3)


def test_a_name_that_is_neithers_is_refused(verify):
    table = pd.DataFrame({"time": START + LEADS * HOUR, "value": 10.0})
    with pytest.raises(ForerunError, match=r"--units names 't2n'.*Did you mean 't2m'"):
        verify(perfect(np.full(24, 283.15), "t2m", "K"), table, "--units", "t2n=degC")


def test_daily_means_beside_a_daily_cycle(verify):
    leads = np.arange(0, 49, 3)
    forecasts = perfect(20 - 6 * np.cos(2 * np.pi * leads / 24), "t2m", "degC", leads)
    table = pd.DataFrame({"date": ["2021-07-01", "2021-07-02"], "temperature (degC)": 20.0})
    said, _ = verify(forecasts, table)
    _, bias = verify(forecasts, table, *advised(said, "--shift"), *advised(said, "--period"))
    assert bias == pytest.approx([0, 0], abs=1e-3)
    named = table.set_axis(["date", "t2m_mean"], axis=1)
    assert verify(forecasts, named, "--column", "t2m=t2m_mean")[1] == pytest.approx([0, 0], abs=1e-3)


DAYS = ["2021-07-01", "2021-07-02", "2021-07-03"]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"date": DAYS, "rain": [4, 0, 8]}),
        pd.DataFrame({"date": DAYS, "rain_24h": [4, 0, 8]}),
        pd.DataFrame({"STN": 260, "YYYYMMDD": [20210701, 20210702, 20210703], "RH": [40, -1, 80]}),
        pd.DataFrame({"time": START + np.arange(6, 73, 6) * HOUR, "rain_6h": np.repeat([1, 0, 2], 4)}),
    ],
)
def test_a_dated_forecast_meets_its_own_day(verify, table):
    rows = [f"{day},{rain},{rain}\n" for day, rain in zip(DAYS, (4, 0, 8), strict=True)]
    _, bias = verify("date,rain_m1 (mm),rain_m2 (mm)\n" + "".join(rows), table)
    assert bias == pytest.approx([0, 0, 0], abs=1e-4)
