import pytest

from forerun.engine.sweeps import expand
from forerun.report.drawing import chart
from forerun.report.page import Table, render
from forerun.report.words import Names, Span, number, swept_in_words, units_of
from forerun.stages.forecast.report import _without_repeats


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


def test_a_sweeps_names_part_their_keys_from_their_values():
    sweep = {"cycle.scheme": ["letkf"], "cycle.inflation": [1.0], "cycle.localization_radius": ["4points"]}
    values = {key: each[0] for key, each in sweep.items()}
    names = [
        next(expand({"name": name}, sweep))["name"] for name in ("", "scheme_a", "r{localization_radius}")
    ]
    assert [swept_in_words(name, values) for name in names] == [
        "scheme letkf, inflation 1, localization radius 4points",
        "scheme a, scheme letkf, inflation 1, localization radius 4points",
        "r4points, scheme letkf, inflation 1",
    ]


def test_a_legend_of_long_names_stays_within_its_figure():
    figure = chart("Errors", "", {"": {f"m_{n}": ([0, 1], [n, n]) for n in range(8)}})
    words = {f"m_{n}": f"the rerun number {n}, with its model error in hindsight" for n in range(8)}
    render("A study", [figure], {}, Names(words))
    (legend,) = figure.canvas.legends
    assert [text.get_text() for text in legend.get_texts()] == list(words.values())
    assert legend.get_window_extent().width < figure.canvas.bbox.width


def test_equal_lines_share_a_label_however_small_their_values():
    lines = {"a": [[1, 2], [1e-10, 2e-10]], "b": [[1, 2], [1e-10, 3e-10]], "c": [[1], [1e-10]]}
    assert list(_without_repeats([*lines.items(), ("d", lines["a"])])) == ["a =\nd", "b", "c"]
