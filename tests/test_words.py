import pytest

from forerun.report.page import Table, render
from forerun.report.words import Names, Span, number, units_of


@pytest.mark.parametrize(
    ("metric", "units", "expected"),
    [
        ("mse", "s-1", "s⁻²"),
        ("mse", "m s**-1", "m² s⁻²"),
        ("mse", "m/s", "m²/s²"),
        ("mse", "1/s", "s⁻²"),
        ("rmse", "kg m-2", "kg m⁻²"),
        ("mse", "1", ""),
        ("coverage_90", "K", ""),
        ("energy", "s-1", "m/s"),
    ],
)
def test_a_score_has_its_own_units(metric, units, expected):
    assert units_of(metric, units) == expected


def test_a_column_and_its_interval_share_one_scale():
    rows = [
        {"method": "no_update", "error (s⁻²)": x, "interval": Span(x / 4, 2 * x), "n": 0.5}
        for x in (2e-10, 8e-10)
    ]
    page = render("", [Table("", "", rows)], {})
    assert "error (10⁻¹⁰ s⁻²)" in page
    assert "old forecast</td><td>2.00</td><td>0.500 to 4.00</td><td>0.500</td>" in page
    assert (number(-3.214e-10), number(123456.0)) == ("-3.21 × 10⁻¹⁰", "1.23 × 10⁵")


def test_words_replace_identifiers_but_no_key_or_file():
    names = Names({"mos": "MOS"}, ["my_run"])
    assert names.within("mos - no_update") == "MOS less old forecast"
    assert names.within("Maps of my_run: mos") == "Maps of my run: MOS"
    text = "{}: raise max_iterations, and see logs/my_run.log or my_run.csv for mos."
    assert names.within(text.format("my_run")) == text.format("my run")
