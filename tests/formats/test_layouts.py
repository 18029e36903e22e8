"""Providers' daily files and codes, and a user's own layouts."""

import numpy as np
import pandas as pd
import pytest
import yaml
from archives import archive
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import plan_folder, shipped, write_study

from forerun import ForerunError, TableOptions, read_observations
from forerun.engine.plan import Ledger
from forerun.formats.tables.providers.definitions import parse_layouts
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.table_files import Reports
from forerun.units.physical import conversion

nan = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, layouts=None):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        (tmp_path / "own.yaml").write_text(layouts or "", "utf-8")
        return read_observations(tmp_path / "a.csv", TableOptions(layouts=layouts and tmp_path / "own.yaml"))

    return read


def values(table, variable):
    return pytest.approx(table["value"][table["variable"] == variable].tolist(), nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        "date,tavg,tmin,tmax,prcp,wpgt\n2021-07-01 00:00:00,10.0,5,15,2.54,\n",
        "2021-07-01,10.0,5.0,15.0,2.54,,270,18.0,,1015.0,\n",
        "STATION,DATE,TEMP,TEMP_ATTRIBUTES,PRCP,PRCP_ATTRIBUTES\n03005099999,2021-07-01,50.0,24,0.10,G\n",
        "STATION,DATE,PRCP,TAVG\nUSW00025333,2021-07-01,0.10,50\n",
        "STATION,DATE,PRCP,TAVG\nGME00111445,2021-07-01,2.5,10.0\n",
        'STATION,DATE,PRCP,PRCP_ATTRIBUTES,TAVG\nGME00111445,2021-07-01,25,",,E",100\n',
        "STATIONS_ID;MESS_DATUM;RSK;TMK\n44;20210701;2.5;10.0\n",
        "Date/Time,Mean Temp (°C),Mean Temp Flag,Total Precip (mm)\n2021-07-01,10.0,,2.5\n",
    ],
)
def test_a_daily_file_has_the_days_mean_and_sum(read, text):
    table = read(text)
    rows = table.set_index(table["variable"].map(table.attrs["meanings"]))
    for name, units, expected in (("t2m", "degC", 10), ("tp", "mm", 2.54)):
        factor, offset = conversion(rows.loc[name, "units"], units)
        assert factor * rows.loc[name, "value"] + offset == pytest.approx(expected, abs=0.05)
        assert rows.loc[name, "period"] == 24
    assert rows.loc["t2m", "time"] == pd.Timestamp("2021-07-02")


def test_tmy3s_first_line(read):
    table = read(
        '723170,"A",NC,-5.0,36.1,-79.95,273\n'
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C)\n01/02/1988,24:00,0,10\n"
    )
    assert table.iloc[0, :4].tolist() == [pd.Timestamp("1988-01-03 05:00"), "723170", 36.1, -79.95]


def test_isds_conditions_of_rain(read):
    rows = [f'1,2024-07-01T{hour:02}:00,"+0150,5","06,0010,{code},1"\n' for hour, code in enumerate("926EI")]
    assert values(read("STATION,DATE,TMP,AA2\n" + "".join(rows)), "AA 6h") == [10, 10, nan, nan, nan]


def test_iowas_zeros_abroad_are_no_rain(read):
    reports = {"EDDF": (0, 0), "PANC": (0, 0), "DSM": (0, 0), "CYUL": (0, 1)}
    rows = [f"{name},2024-07-01 0{n}:50,{rain[n]}\n" for name, rain in reports.items() for n in (0, 1)]
    table = read("station,valid,p01m\n" + "".join(rows))
    assert values(table, "p01m") == [nan, nan, 0, 0, 0, 0, 0, 1]
    assert "rain of EDDF: outside" in str(table.attrs["notes"])


@pytest.mark.parametrize("minutes", [(13, 33, 53), (55, 15, 35), (20, 50)])
def test_iowas_routine_report_is_the_one_before_the_count_begins_anew(read, minutes):
    first = pd.Timestamp(2024, 7, 1, 0, minutes[0])
    reports = [
        (first + pd.Timedelta(hours=hour, minutes=(minute - minutes[0]) % 60), count)
        for hour in range(6)
        for count, minute in enumerate(minutes, 1)
        if (hour, minute) not in ((1, minutes[-1]), (3, minutes[-1]))
    ]
    table = read("station,valid,p01m\n" + "".join(f"BNW,{time},{count}\n" for time, count in reports))
    assert table["value"].dropna().tolist() == [len(minutes)] * 4


OWN = """
our gauges:
  signs: [Logger, Stempel]
  roles: {station: Logger, time: Stempel, variable: Kanal, value: Wert}
  timezone: "+01:00"
  columns:
    N: {is: tp, units: 0.1 mm, period: 10min, ends_after: 10min, codes: {-1: 0, 888: missing}}
    LT: {is: t2m, units: degC}
  flags:
    Güte: {bad: [7, 8]}
"""
LONG = "Logger;Stempel;Kanal;Wert;Güte\n" + "".join(
    f"A;2024-01-15 13:00;{cells}\n" for cells in ("N;-1;1", "N;888.0;1", "N;4;7", "LT;-1;1")
)


def test_a_users_layout_of_a_long_table(read):
    table = read(LONG, OWN)
    assert table["value"].tolist() == pytest.approx([0, nan, nan, -1], nan_ok=True)
    assert table["time"].dt.strftime("%H:%M").tolist() == ["12:10"] * 3 + ["12:00"]
    assert table.attrs["meanings"] == {"N": "tp", "LT": "t2m"}
    assert read(LONG, OWN.replace("[7, 8]", "[8]"))["value"][2] == 4
    assert "none of the layouts" in str(read("time,t2m\n2024-01-15,1\n", OWN).attrs["notes"])


def test_a_users_layout_goes_before_a_shipped_one(read):
    own = "converted:\n  signs: [STN, YYYYMMDD]\n  columns: {TG: {is: t2m, units: K}}\n"
    assert read("STN,YYYYMMDD,TG\n260,20210701,283\n", own)["units"].tolist() == ["K"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("units: degC", "unit: degC", "line 8: 'unit' is no key of 'LT'. Did you mean 'units'"),
        ("period: 10min", "period: 10", "line 7: 'period' cannot be '10': give a duration"),
        ("  signs: [Logger, Stempel]\n", "", "'our gauges' has no 'signs'"),
        ('"+01:00"', "Berlin", "line 5: 'timezone' cannot be 'Berlin'"),
        ('"+01:00"', "", "line 5: 'timezone' is empty"),
        ("station:", "site:", "'site' is no key of 'roles'"),
        ("LT:", "N:", "line 8: 'N' is there twice"),
        ("bad: [7, 8]", "of: N", "needs either 'good' or 'bad'"),
        ("-1: 0", "-1: zero", "'-1' cannot be 'zero'"),
        ("  flags:", "  decoder: isd\n  flags:", "Did you mean 'isd_groups'"),
        ("  flags:", "  decoder: iowa_rain\n  flags:", "'iowa_rain' does not fit this table"),
        ("  flags:", "\tflags:", "line 9 is not valid YAML"),
    ],
)
def test_a_layouts_faults_are_named(read, old, new, message):
    with pytest.raises(ForerunError, match=message):
        read(LONG, OWN.replace(old, new))


HEADERS = st.text("NYnoy019 ()[]*+.:#-é", min_size=1, max_size=6)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.dictionaries(HEADERS, st.integers(1, 1440), min_size=1, max_size=3))
def test_any_header_may_be_a_sign_and_a_column(minutes):
    columns = {header: {"period": f"{length}min"} for header, length in minutes.items()}
    (provider,) = parse_layouts(
        yaml.safe_dump({"own": {"signs": list(minutes), "columns": columns}}).encode()
    )
    assert all(sign.fullmatch(header) for sign, header in zip(provider.signs, minutes, strict=True))
    assert {header: 60 * each.column.period for header, each in provider.columns.items()} == pytest.approx(
        minutes
    )


def test_a_study_reads_its_tables_again_when_its_layouts_change(tmp_path):
    forecasts, table = archive(0, starts=24, hours=[0, 3, 6])
    forecasts.to_netcdf(tmp_path / "f.nc")
    table.rename(columns={"t2m": "LT"}).to_csv(tmp_path / "o.csv", index=False)
    files = {"forecasts": str(tmp_path / "f.nc"), "observations": str(tmp_path / "o.csv")}
    write_study(tmp_path, shipped("real", **files, table={"layouts": str(tmp_path / "own.yaml")}))

    def planned(units):
        (tmp_path / "own.yaml").write_text(
            f"ours:\n  signs: [LT]\n  columns:\n    LT: {{is: t2m, units: {units}}}"
        )
        plan = plan_folder(tmp_path / "results/tiny")
        tables = Reports(Catalogue.read(plan.root))
        rows = tables.rows_of(files["observations"], -np.inf, np.inf).rows
        return set(rows["units"]), plan.jobs["ingest/observations"]

    units, job = planned("K")
    assert units == {"K"}
    job.write()
    assert Ledger(job.root).is_current(planned("K")[1])
    units, job = planned("kelvin")
    assert units == {"kelvin"}
    assert not Ledger(job.root).is_current(job)
