"""Run the studies behind the manual's tables of results, and write those tables again: ``make results``.

A table stands in its page between ``<!-- results: MODULE.FUNCTION -->`` and ``<!-- end -->``. That function,
in this folder, returns its rows.
"""

import argparse
import re
import sys
from importlib import import_module
from pathlib import Path

from runs import ROOT, Unavailable, Workspace

# The scores on real data are those that the tests check.
sys.path.append(str(ROOT / "tests"))
MARKED = re.compile(r"(<!-- results: (\w+)\.(\w+) -->\n).*?(<!-- end -->)", re.S)


def markdown(rows: list[dict[str, object]]) -> str:
    """Return a table. A cell that a row lacks is empty."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, *([row.get(key, "") for key in keys] for row in rows)]
    header, *body = ("|" + "".join(f" {cell} |" if cell != "" else " |" for cell in line) for line in lines)
    return "\n".join([header, "|" + "---|" * len(keys), *body, ""])


def rewrite(page: Path, workspace: Workspace, modules: list[str]) -> None:
    """Write a page's tables again: those of some modules, or all."""

    def table(found: re.Match[str]) -> str:
        if modules and found[2] not in modules:
            return found[0]
        workspace.begin_table()
        try:
            text = markdown(getattr(import_module(found[2]), found[3])(workspace))
        except Unavailable as reason:
            print(f"{page.name}: {found[2]}.{found[3]} is left as it is: {reason}")
            return found[0]
        print(f"{page.name}: {found[2]}.{found[3]}")
        return f"{found[1]}{text}{workspace.footnote()}{found[4]}"

    page.write_text(MARKED.sub(table, page.read_text("utf-8")), "utf-8")


def main() -> None:
    """Read the arguments, and go through the pages."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", nargs="*", help="such as mos; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--cores", default="all")
    parser.add_argument("--workspace", type=Path, default=ROOT / "results/manual")
    parser.add_argument(
        "--as-they-are", action="store_true", help="run nothing: read the workspace's results"
    )
    given = parser.parse_args()
    workspace = Workspace(given.workspace, given.seeds, None if given.as_they_are else given.cores)
    for page in (*sorted(ROOT.glob("docs/*.md")), ROOT / "README.md"):
        rewrite(page, workspace, given.modules)


if __name__ == "__main__":
    main()
