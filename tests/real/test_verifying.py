"""Scores of real ensembles, against NumPy and the ``scores`` package."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, START, archive, command, ensemble, errors

import forerun
from forerun.real.verify.cases import METRICS, verified_cases
from forerun.verification.tables import score_table, station_table

BASELINE = "raw_plus_last_error"


def values(table, **where):
    for column, wanted in where.items():
        table = table[table[column] == wanted]
    assert len(table)
    return table["value"].to_numpy()


def test_against_scores_both_on_the_shared_cases_whatever_the_units_and_the_order_of_stations():
    ours, table = archive(0, starts=40, hours=[0, 6], stations=3)
    other = ours.isel(init=slice(5, None), station=[2, 0], member=slice(7)) + (2 - 273.15)
    other["t2m"].attrs["units"] = "degC"
    found = forerun.verify(ours, table, against=other)
    truth = table["t2m"].to_numpy().reshape(40, 2, 3)[5:, :, [2, 0]]
    means = ours["t2m"][5:, ..., [2, 0]].mean("member"), other["t2m"].mean("member") + 273.15
    own, theirs = (np.sqrt(((mean.to_numpy() - truth) ** 2).mean(axis=(0, 2))) for mean in means)
    for method, expected in (("forecast", own), ("other", theirs), ("forecast - other", own - theirs)):
        np.testing.assert_allclose(values(found, method=method, metric="rmse"), expected)
    assert (found["n"] == 70).all()
    assert (found.query("method == 'forecast - other' and metric == 'crps'")["ci_high"] < 0).all()
    with pytest.raises(forerun.ForerunError, match="no start in common"):
        forerun.verify(ours.isel(init=[0]), table, against=other)
    with pytest.raises(forerun.ForerunError, match="none of the observed variables"):
        forerun.verify(ours, table, against=other.rename(t2m="x"))


def test_brier_scores_and_scores_by_station_equal_the_scores_package():
    from scores import probability

    forecasts, table = archive(1, hours=[0, 6], stations=3, bias=0.5)
    table.loc[4, "t2m"], forecasts["t2m"][3, 1, 2] = np.nan, np.nan
    found = forerun.assess(forecasts, table, above="t2m=16degC", below="t2m=59F")
    members = forecasts["t2m"]
    truth = members.isel(member=0, drop=True).copy(data=table["t2m"].to_numpy().reshape(30, 2, 3))
    for name, sign, limit in (("t2m above 16 degC", 1, 289.15), ("t2m below 59 F", -1, 288.15)):
        chance = (sign * members > sign * limit).where(members.notnull()).mean("member")
        came = (sign * truth > sign * limit).where(truth.notnull())
        brier = probability.brier_score(chance, came, preserve_dims=["lead"])
        np.testing.assert_allclose(values(found.scores, variable=name, metric="brier"), brier)
        skill = 1 - brier / came.var(["init", "station"])
        np.testing.assert_allclose(values(found.scores, variable=name, metric="brier_skill"), skill)
    crps = probability.crps_for_ensemble(members, truth, "member", preserve_dims=["station"])
    assert list(found.stations["station"]) == ["00001", "00002", "00003"]
    assert list(found.stations["n"]) == [60, 59, 60]
    np.testing.assert_allclose(found.stations["crps"], crps)
    np.testing.assert_allclose(found.stations["bias"], np.nanmean(errors(forecasts, table)[0], axis=(0, 1)))


def test_the_last_error_is_the_newest_up_to_the_cut_off_and_keeps_the_bounds():
    forecasts = ensemble(np.full((1, 4, 2, 4), 5.0), [0, 3, 6, 9], "ws10", "m/s", station=list("abcd"))
    forecasts["ws10"][0, 3] = 1
    seen = np.array([[9, 7, np.nan, 6], [2, np.nan, np.nan, 8], [4] * 4, [4] * 4])
    times = (START + forecasts["lead"].to_numpy()).repeat(4)
    table = pd.DataFrame({"time": times, "station": list("abcd") * 4, "ws10 (m/s)": seen.ravel()})
    table.loc[7, "time"] += pd.Timedelta("20min")  # too late to be known
    found = forerun.assess(forecasts, table, after="3h", last_error=True).stations
    expected = np.array([[2, 7, 5, 6], [0, 3, 1, 2]]) - 4
    np.testing.assert_allclose(found[found["method"] == BASELINE]["bias"], expected.mean(axis=0))


def test_the_last_error_of_a_total_is_added_to_each_later_step():
    totals = np.cumsum([0, 3, 4, 1, 5.0])[None, :, None] * np.ones((1, 1, 2))
    forecasts = ensemble(totals, [0, 6, 12, 18, 24], "tp", "mm")
    table = pd.DataFrame({"time": START + np.arange(6, 25, 6) * HOUR, "tp_6h (mm)": [3, 2, 0, 2.0]})
    found = forerun.assess(forecasts, table, after="12h", last_error=True).scores
    np.testing.assert_allclose(values(found, method="forecast", metric="bias"), [8 - 5, 13 - 7])
    np.testing.assert_allclose(values(found, method=BASELINE, metric="bias"), [7 - 5, 10 - 7])


def test_blocks_of_starts_join_to_the_whole_though_their_stations_differ(generator):
    grid = {"lat": [50.0, 51.0], "lon": [-1.0, 0.0]}
    forecasts = ensemble(generator.normal(273, 1, (6, 2, 5, 2, 2)), [0, 6], **grid)
    times = (forecasts["init"] + forecasts["lead"]).to_numpy().ravel()
    sites = pd.DataFrame({"station": ["B", "A"], "lat": [50.2, 50.7], "lon": [-0.5, -0.1]})
    table = pd.DataFrame({"time": times}).merge(sites, "cross").assign(t2m=generator.normal(273, 1, 24))
    table = table[(table["station"] == "B") | (table["time"] >= times[6])]
    options = {"after": "0h", "last_error": "raw", "usual_events": True}
    whole = verified_cases({"raw": forecasts}, table, **options)
    blocks = [
        verified_cases({"raw": forecasts.isel(init=starts)}, table, **options)
        for starts in (slice(3), slice(3, None))
    ]
    joined = {key: xr.concat([block[key] for block in blocks], "init", join="outer") for key in whole}
    assert {subject.variable for subject in whole} == {"t2m", "t2m below 0 degC"}
    pd.testing.assert_frame_equal(*(score_table(each, metrics=METRICS) for each in (joined, whole)))
    pd.testing.assert_frame_equal(found := station_table(joined), station_table(whole))
    assert found[["station", "lon", "n"]].to_numpy()[:2].tolist() == [
        ["A", pytest.approx(-0.1), 3],
        ["B", pytest.approx(-0.5), 6],
    ]


def test_the_command_writes_its_tables_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts, table = archive(0, starts=12, hours=[0, 6], stations=5, bias=1)
    forecasts.to_netcdf("raw.nc")
    forerun.write_forecasts("our_run.nc", forerun.update(forecasts, table, after="0h"))
    table.to_csv("o.csv", index=False)
    given = "verify our_run.nc o.csv --against raw.nc --after 0h -o s.csv"
    command(*f"{given} --above t2m=19C --by-station b.csv --report r.html".split())
    methods = {"forecast", "other", BASELINE}
    assert set(pd.read_csv("b.csv")["method"]) == methods
    assert set(pd.read_csv("s.csv")["method"]) == methods | {"forecast - other", f"forecast - {BASELINE}"}
    page = Path("r.html").read_text("utf-8")
    for words in ("raw plus last error", "Probabilities: t2m above 19 C", "Rank histograms", "Stations: t2m"):
        assert words in page
    crps = pd.read_csv("s.csv").query("metric == 'crps'").set_index("method")["value"]
    for words in (
        f"is {1 - crps['forecast'] / crps['other']:.1%} lower",
        "is our_run.nc, updated",
        "Verdict: our_run.nc",
        "60 at 5 sites",
    ):
        assert words in page
    assert "Plumes: t2m" in page
    for flags, message in {
        "--by-station o.csv": "would overwrite the input",
        "--by-station s.csv": "named for two outputs",
        "--above t2m=1mm": "'mm' cannot be converted to 'K'",
        "--above t2m=1,5K": "one number and its units",
        "--above t3m=1K": "Did you mean 't2m'",
    }.items():
        with pytest.raises(forerun.ForerunError, match=message):
            command(*f"{given} {flags}".split())


@pytest.mark.parametrize(
    ("folder", "after", "since", "expected"),
    [("mjo", "4d", "2010-01-01", [0.199]), ("meps", "3h", "2019-02-17T12:00", [1.375, 1.314])],
)
def test_the_last_error_on_public_data(samples, folder, after, since, expected):
    """The figures come from a forward fill of the errors in pandas."""
    forecasts = forerun.read_forecasts(samples / folder / "forecasts.nc").isel(lead=slice(7))
    table = forerun.read_observations(samples / folder / "observations.csv")
    found = forerun.assess(forecasts, table, after=after, since=since, last_error=True).scores
    lead = 24 if folder == "mjo" else 3
    found = values(found, method=BASELINE, metric="rmse", lead_hours=lead)
    np.testing.assert_allclose(found, expected, rtol=0.005)


def test_the_verdict_names_the_files_and_says_only_what_the_days_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts, table = archive(0, starts=20, hours=[0, 6, 12], stations=5)
    forecasts.to_netcdf("good_one.nc")
    archive(0, starts=20, hours=[0, 6, 12], stations=5, bias=2)[0].to_netcdf("warm.nc")
    table.to_csv("o.csv", index=False)

    def said(first, *flags):
        return command("verify", first, "o.csv", "-o", "s.csv", *flags)

    text = said("good_one.nc", "--against", "warm.nc")
    assert text.endswith("Verdict: good_one.nc is better than warm.nc for t2m.\n")
    errors = forecasts["t2m"].mean("member").to_numpy().ravel() - table["t2m"]
    assert f"over 300 cases, good_one.nc has an RMSE of {np.sqrt((errors**2).mean()):#.3g} K" in text
    assert "Its spread fits its errors" in text
    text = said("warm.nc", "--against", "good_one.nc", "--above", "t2m=15degC")
    assert text.endswith("warm.nc is worse than good_one.nc for t2m.\n")
    assert f"{errors.mean() + 2:#.3g} K too high. It is too sure of itself" in text
    assert f"came in {(table['t2m'] > 288.15).mean():.1%} of 300 cases" in text
    text = said("good_one.nc", "--against", "warm.nc", "--since", "2021-07-19")
    assert text.endswith("seems better than warm.nc for t2m. There are too few days to be sure.\n")
