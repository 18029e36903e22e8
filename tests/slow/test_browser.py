"""A report as a real browser lays it out."""

import re

import pytest
from browsers import in_browser, needs_chromium, on_both_screens
from studies import ring, run_here

pytestmark = needs_chromium
PROBE = """
  all("details").forEach((each) => { each.open = true; });
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    tops: [".question", "header .finding", "header img", "nav", "table"].map((each) => box(each).top),
    chart: [box("header img").width, box("header img").bottom, page.querySelector("header img").naturalWidth],
    broken: all("img").filter((each) => !each.naturalWidth).length,
    links: all("nav a").map((each) => Boolean(page.querySelector(each.getAttribute("href")))),
    opening: page.querySelector("header").innerText,
    cells: all("section td, section th").map((each) => each.innerText),
  };
"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    report = {"question": "Does the update help?", "names": {"updated": "the updated forecast"}}
    return (
        run_here(tmp_path_factory.mktemp("page"), ring(report=report), page=True) / "report.html"
    ).read_text("utf-8")


@on_both_screens
def test_it_opens_with_its_answer_and_fits_the_screen(page, tmp_path, width):
    found = in_browser(page, PROBE, width, tmp_path)
    assert found["overflow"] == found["broken"] == 0
    assert found["tops"] == sorted(found["tops"])
    drawn, bottom, pixels = found["chart"]
    assert bottom < 800, "the chart is on the first screen"
    assert drawn > pixels / 2, "its text is not shrunk beyond reading"
    assert len(found["links"]) > 5
    assert all(found["links"])
    assert "Does the update help?" in found["opening"]
    assert "the updated forecast" in found["cells"]
    assert not [each for each in (found["opening"], *found["cells"]) if re.search(r"\w_\w|\de[+-]\d", each)]
