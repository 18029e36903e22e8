import numpy as np
import pandas as pd
import xarray as xr

from forerun import update
from forerun.real.forecast import blocks


def test_hourly_leads_pass_through_the_reports_and_leave_the_own_leads(generator, monkeypatch):
    start = pd.Timestamp("2024-03-20")
    leads = pd.to_timedelta([0, 6, 12, 18], "h")
    members = generator.normal(285, 1, (1, 4, 20, 2)).astype(np.float32)
    forecasts = xr.Dataset(
        {"t2m": (("init", "lead", "member", "station"), members, {"units": "K"})},
        {"init": [start], "lead": leads, "member": np.arange(20), "station": ["silent", "a"]},
    )
    hours = np.arange(12)
    warming = 285 + 0.03 * hours**2
    reports = pd.DataFrame({"time": start + pd.to_timedelta(hours, "h"), "station": "a", "t2m": warming})

    hourly = update(forecasts, reports, after="8h", every="1h")
    xr.testing.assert_identical(hourly.sel(lead=leads), update(forecasts, reports, after="8h"))
    observed = hourly["t2m"].sel(station="a").squeeze()
    np.testing.assert_allclose(observed.mean("member")[7:9], warming[7:9], atol=1e-3)
    assert (np.diff(observed.std("member")[8:12]) > 0).all()

    # Nothing after the cut-off counts, and neither does the size of the blocks.
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 400)
    xr.testing.assert_identical(update(forecasts, reports[:9], after="8h", every="1h").compute(), hourly)
