"""The forecast page, as a reader uses it in a real browser."""

import numpy as np
import pandas as pd
import pytest
from archives import HOUR, ensemble
from browsers import in_browser, needs_chromium, on_both_screens

import forerun

START = np.datetime64("2024-03-30T00", "ns")
MARKUP = "</script><img src=x onerror=\"document.title='run'\"><!-- {{ 1 }}"
PICK = """
  const set = (id, value, event) => {
    page.getElementById(id).value = value;
    page.getElementById(id).dispatchEvent(new Event(event));
  };
  const texts = (selector) => all(selector).map((each) => each.textContent.replaceAll("\\u00a0", " "));
  const first = texts("h2");
  set("search", "tromso", "input");
  const searched = texts("h2");
  set("search", "", "input");
  set("site", all("option").find((each) => each.textContent.includes("onerror")).value, "change");
  const chart = box("svg.plume");
  page.querySelector("svg.plume").dispatchEvent(new PointerEvent("pointerdown", { clientX: chart.right }));
  all("details").forEach((each) => { each.open = true; });
  const ages = ["2024-03-30T07:10Z", "2024-03-31T07:10Z", "2024-04-05T07:10Z"].map((time) => {
    page.defaultView.Date.now = () => Date.parse(time);
    page.defaultView.showAge();
    return [texts("#stale:not([hidden])").join(""), texts("#age")[0]];
  });
  return {
    names: [...first, ...searched, ...texts("h2")],
    title: [page.title, ...texts("h1")],
    warnings: texts("header > .warning:not(#stale)"),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    chart: [chart.width, chart.bottom],
    intruders: all("img, [src], [href]").length,
    broken: all("svg *").filter((each) => each.outerHTML.includes("NaN")).length,
    rows: all("[data-variable=t2m] tr").map((row) => [...row.cells].map((cell) => cell.textContent)),
    reading: texts(".reading")[0],
    reports: all("[data-variable=t2m] .plume .report").length,
    sentences: texts("[data-variable=t2m] > p"),
    nights: texts("[data-variable=night] .day"),
    ages,
  };
"""


def network(names, hours):
    """Return hourly temperatures around 0 °C, and reports up to 6 h after the start."""
    generator = np.random.default_rng(0)
    wave = 273 + 5 * np.sin(np.arange(hours + 1) * np.pi / 12)[:, None, None]
    values = wave + generator.normal(0, 2, (1, hours + 1, 11, len(names)))
    forecasts = ensemble(values.astype("f4"), range(hours + 1), station=names).assign_coords(init=[START])
    table = pd.MultiIndex.from_product([np.arange(-20, 7), names], names=["hour", "station"]).to_frame()
    temperatures = 273.15 + (5 * np.sin(table["hour"] * np.pi / 12)).round(1)
    return forecasts, table.assign(time=START + table["hour"] * HOUR, t2m=temperatures).reset_index(drop=True)


def celsius(kelvin):
    return f"{float(kelvin) - 273.15:.1f}".replace("-0.0", "0.0").replace("-", "−")


@needs_chromium
@on_both_screens
def test_a_reader_picks_a_site(tmp_path, width):
    names = [*(f"Site {number}" for number in range(20)), "Trómso", MARKUP]
    forecasts, table = network(names, hours=48)
    before = forecasts.isel(station=slice(None, None, -1)).copy(deep=True)
    before["t2m"].values -= 2
    forerun.export(
        forecasts,
        tmp_path / "page.html",
        derive="night=min(t2m,18-06)",
        below=["night=-6degC", "t2m=0degC"],
        units={"t2m": "degC"},
        timezone="Europe/Berlin",
        observations=table,
        before=before,
        title=MARKUP,
        warnings=[MARKUP],
    )
    found = in_browser((tmp_path / "page.html").read_text("utf-8"), PICK, width, tmp_path)
    assert found["names"] == ["Site 0", "Trómso", MARKUP]
    assert found["title"] + found["warnings"] == [MARKUP] * 3
    assert found["overflow"] == found["intruders"] == found["broken"] == 0
    assert found["chart"][0] > 0.7 * width
    assert found["chart"][1] < 800, "the plume is on the first screen"

    members = forecasts["t2m"].to_numpy()[0, :, :, -1].astype(float)
    times, low, median, _, earlier, frost = zip(*found["rows"][1:], strict=True)
    assert list(low) == [celsius(each) for each in np.percentile(members, 10, axis=1)]
    assert list(median) == [celsius(each) for each in np.median(members, axis=1)]
    assert list(earlier) == [celsius(each - 2) for each in np.median(members, axis=1)]
    assert list(frost) == [f"{each:.0%}" for each in (members < 273.15).mean(axis=1)]
    assert times[24:26] == ("Sun 31, 01:00 UTC+01:00", "Sun 31, 03:00 UTC+02:00")
    assert found["reading"].startswith(f"{median[-1]} °C {times[-1]}")
    assert found["reports"] == 12 + 1 + 6
    assert "Newest report: 5.0 °C (Sat 30, 07:00 UTC+01:00)." in found["sentences"]
    assert any(
        each.startswith("The update raised the forecast by up to 2.0 °C") for each in found["sentences"]
    )
    lowest = members[18:29].min(axis=0)  # The night has 11 hours.
    (night,) = found["nights"]
    assert night.startswith(f"Sat 30 to Sun 31{celsius(np.median(lowest))} °C")
    assert night.endswith(f"°C{(lowest < 267.15).mean():.0%} below -6 °C")

    (fresh, age), (old, _), (past, _) = found["ages"]
    assert not fresh
    assert "Sat 30 Mar 2024, 01:00 UTC+01:00: 7 h ago" in age
    assert "more than a day old" in old
    assert "out of date: its last time passed 4 days ago" in past


def test_a_thousand_sites_take_less_than_10_mb(tmp_path):
    forecasts, table = network([f"Station number {number}" for number in range(1000)], hours=120)
    for name, units in (("d2m", "K"), ("power", "kW")):
        forecasts[name] = forecasts["t2m"].assign_attrs(units=units)
        table[name] = table["t2m"]
    path = tmp_path / "page.html"
    options = {
        "derive": ["high=max(t2m,day)", "low=min(t2m,18-06)"],
        "observations": table,
        "before": forecasts,
    }
    forerun.export(
        forecasts, path, above=["power=275", "d2m=275"], below=["t2m=0degC", "low=0degC"], **options
    )
    assert path.stat().st_size < 10e6


def test_a_grid_shows_its_reporting_stations_or_asks_for_sites(tmp_path):
    forecasts, table = network(["Inside"], hours=6)
    grid = forecasts.isel(station=0, drop=True).expand_dims(lat=[49.0, 51], lon=[7.0, 9])
    path = tmp_path / "page.html"
    with pytest.raises(forerun.ForerunError, match="give a table of sites"):
        forerun.export(grid, path)
    both = pd.concat([table.assign(lat=50, lon=8), table.assign(station="Outside", lat=20, lon=8)])
    forerun.export(grid, path, observations=both, before=grid)
    assert '"name":"Inside"' in path.read_text("utf-8")
    assert "Outside" not in path.read_text("utf-8")
