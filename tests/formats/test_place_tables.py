"""What one reader of places accepts or refuses, all do."""

import numpy as np
import pytest

from forerun import ForerunError, TableOptions
from forerun.formats.tables.places import read_places, read_sites, read_station_list, read_stations
from forerun.geometry import Ring, Sphere

READERS = {
    "places": read_places,
    "tracks": lambda path: read_places(path, tracks=True),
    "sites": read_sites,
    "network": lambda path: read_stations(path, Sphere()),
    "list": read_station_list,
}


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "text",
    [
        "name,lat,lon\nA,1,1\nB,-2.5,3\n",
        "name,lat,lon\n,deg,deg\nA,1,1\nB,-2.5,3\n",
        "Name;Latitude (°N);Longitude (°E)\nA;1;1\nB;-2,5;3\n",
        "Location,Alps,draft,second try\n\nname,lat,lon\nA,1,1\nB,-2.5,3\n",
        "# name XLAT XLONG\nA 1 1\nB -2.5 3\n",
    ],
)
def test_all_read_the_same_positions(written, reader, text):
    assert READERS[reader](written(text))[["lat", "lon"]].to_numpy().tolist() == [[1, 1], [-2.5, 3]]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon\nA,91,3\n", "line 2, column 'lat': '91' is not a position"),
        ("name,lat,lon (km)\nA,50,3\n", "give decimal degrees north and east"),
        ("name,lat,lat,lon\nA,50,51,3\n", "two columns are named 'lat'"),
        ("name,lat\nA,50\n", "no column is named 'lon'"),
        ("A,50,3\n", "the columns lat and lon"),
    ],
)
def test_all_refuse_the_same_faults(written, reader, text, message):
    with pytest.raises(ForerunError, match=message):
        READERS[reader](written(text))


@pytest.mark.parametrize("read", [read_places, read_sites])
def test_one_set_of_options_serves_every_table(written, read):
    path = written("Ort,Breite,lon\nA,50,3\n")
    assert read(path, TableOptions({"lat": "Breite", "station": "Ort", "track": "Ort"}))["lat"].tolist() == [
        50
    ]
    with pytest.raises(ForerunError, match="names nothing that is read"):
        read(path, TableOptions({"time": "Ort"}))


@pytest.mark.parametrize("header", ["city", "USAF"])
def test_any_header_of_names_serves_where_names_are_needed(written, header):
    assert read_sites(written(f"{header}\nOslo\n"))["station"].tolist() == ["Oslo"]
    assert read_station_list(written(f"{header},lat,lon\nOslo,60,11\n")).index.tolist() == ["oslo"]


def test_a_town_is_no_name_of_a_station_that_has_one(written):
    assert read_station_list(written("id,city,lat,lon\n7,Oslo,60,11\n")).index.tolist() == ["7"]


def test_a_first_site_without_a_position_is_no_row_of_units(written):
    sites = read_sites(written("station,lat,lon\nOslo,,\nB,50,3\n"))
    assert sites["station"].tolist() == ["Oslo", "B"]
    np.testing.assert_array_equal(sites["lat"], [np.nan, 50])


@pytest.mark.parametrize("text", ["station,x\nA,1\nB,5\n", "x\n1\n5\n"])
def test_a_first_station_at_one_is_no_row_of_units(written, text):
    assert read_stations(written(text), Ring(40, "points"))["x"].tolist() == [1, 5]


def test_a_flat_models_positions_are_converted(written):
    assert read_stations(written("station,x\n,km\nA,2\n"), Ring(4e6, "m"))["x"].tolist() == [2000]
