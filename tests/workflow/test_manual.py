"""The manual's tutorials run as printed, and its links lead somewhere."""

import re

from studies import ROOT
from tutorials import follow

import forerun


def test_the_first_run(tmp_path):
    forerun.init_workspace(tmp_path)
    printed = follow("first-run.md", tmp_path)
    assert float(re.search(r"RMSE (\S+)", printed)[1]) < 0.3
    assert "letkf/cycle: equals the original" in printed
    assert "9 of 9 stores are whole" in printed


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", ROOT / "config/README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.is_file(), f"{page}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ], page
