"""The example `live` goes from arriving files to the page, as its tutorial prints it."""

import json
import os

import pandas as pd
import xarray as xr
from studies import ROOT, example
from tutorials import follow

# To confirm the result on another world: FORERUN_WORLD=1 pytest tests/slow/test_live_example.py
WORLD = os.environ.get("FORERUN_WORLD", "0")


def test_the_updated_forecast_beats_the_raw_one_at_withheld_stations(tmp_path):
    example("live", tmp_path)
    own = ("haze.py", "observing.py", "config/studies/live.yaml")
    assert sum(len((tmp_path / name).read_text("utf-8").splitlines()) for name in own) < 100
    assert (tmp_path / own[-1]).read_text("utf-8") in (ROOT / "docs/live.md").read_text("utf-8")
    script = tmp_path / "arrive.py"
    script.write_text(script.read_text("utf-8").replace("seed=0", f"seed={WORLD}"), "utf-8")

    printed = follow("live.md", tmp_path)
    assert "live: degraded, start 2025-03-02T06:00:00Z" in printed
    assert "live: well, start 2025-03-18T00:00:00Z" in printed
    root = tmp_path / "results/live"
    assert "M07" in (root / "latest.html").read_text("utf-8")
    assert json.loads((root / "latest.json").read_text("utf-8"))["variables"]["haze"]["updated"]
    bias = xr.open_zarr(root / "cycle/standard/day0017-0017.zarr")["bias"].load()
    assert abs(bias[-1].item() - 5) < 0.5

    listed = xr.open_zarr(root / "read_observations/standard/day0017-0017.zarr").load()
    withheld = set(listed["name"][listed["withheld"] & (listed["variable"] == "haze")].to_numpy())
    cases = xr.open_zarr(root / "verify_ensemble/2025-03-14T0600.zarr", group="updated/haze")
    assert 0 < int(cases["n"].max()) == len(withheld) < 16

    gains = pd.read_csv(root / "comparisons.csv").query(
        "experiment == 'issued' and method == 'updated - raw' and metric == 'crps'"
    )
    print(gains.to_string())
    assert gains["value"].mean() < 0
    assert gains.sort_values("lead_hours")["ci_high"].iloc[0] < 0
