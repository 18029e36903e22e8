"""Out-of-sample scores on public data. Magdeburg's are checked as a study, in workflow/test_real.py."""

import forerun


def load(folder):
    return forerun.read_forecasts(folder / "forecasts.nc"), forerun.read_observations(
        folder / "observations.csv"
    )


def scores(forecasts, table, until, after, since, held_out=None):
    given = table if held_out is None else table[~held_out]
    trained = forerun.train(forecasts, given, until=until)
    forecasts = forecasts.sel(init=slice(since, None))
    methods = {"raw": forecasts, "mos": forerun.calibrate(forecasts, trained)}
    methods["updated"] = forerun.update(forecasts, given, trained=trained, after=after)
    found = forerun.verify(methods, table if held_out is None else table[held_out], after=after)
    return found.set_index(["metric", "method", "lead_hours"])["value"].sort_index()


def test_mjo(samples):
    found = scores(*load(samples / "mjo"), "2009-12-31", "4d", "2010-01-01")
    assert found["rmse", "updated", 24] <= 0.20
    assert (found["rmse", "updated"] <= 1.02 * found["rmse", "mos"]).all()
    assert found["coverage_90", "updated"].between(0.85, 0.95).all()


def test_meps(samples):
    forecasts, table = load(samples / "meps")
    split = ("2019-02-17T11:59", "3h", "2019-02-17T12:00")
    assert scores(forecasts[["t2m"]], table, *split)["rmse", "updated", 3] <= 1.40
    held_out = table["station"].isin(sorted(table["station"].unique(), key=int)[::5])
    found = scores(forecasts[["t2m"]], table, *split, held_out)
    assert (found["rmse", "updated"] < found["rmse", "raw"]).all()
