"""The README's table of the five papers, whose figures are those of their pages."""

import hybrid
import mos
import preemptive
import sensitivity
import targeting
from runs import Workspace


def _cells(rows: list[dict[str, object]], title: str, *labels: str) -> list[object]:
    """Return a column's cells in the rows that begin with some labels."""
    by_label = {next(iter(row.values())): row for row in rows}
    return [by_label[label][title] for label in labels]


def papers(workspace: Workspace) -> list[dict[str, object]]:
    """What each paper found, and what we do."""
    gaps = {
        (study, method): preemptive.closed(workspace, study, f"preemptive_{method}")
        for study, methods in (
            ("preemptive", ("hindsight", "tuned_q", "mos", "learned")),
            ("preemptive_qg", ("mos", "learned")),
        )
        for method in methods
    }
    mixed, letkf = _cells(
        hybrid.headline(workspace),
        "L2, as a share of 3D-Var's",
        "w = 0.9",
        "LETKF: the localized ensemble alone",
    )
    ranked, spread = _cells(targeting.headline(workspace), "At 24 h", "`targeted`", "`largest_spread`")
    (second,) = _cells(mos.headline(workspace), "By", "MOS alone, the strongest simple alternative")
    cycles = (f"`iterated` in `{name}`: {sensitivity.CYCLES[name]}" for name in ("48h", "48h-damped"))
    whole, half = _cells(sensitivity.headline(workspace), "Against `control`", *cycles)
    (fall,) = _cells(sensitivity.descent(workspace), "One step", "every 6 h to 48 h")
    return [
        dict(zip(("Study", "Published", "Ours", "The strongest simple alternative"), row, strict=True))
        for row in (
            (
                "[Preemptive forecasts](docs/preemptive.md), Etherton (2007)",
                "an update closes 77% of the gap to a rerun, in hindsight",
                "{} in hindsight, and {} without".format(
                    *(gaps["preemptive", n] for n in ("hindsight", "tuned_q"))
                ),
                "",
            ),
            (
                "… with MOS on both sides",
                "",
                f"{gaps['preemptive', 'learned']}, after extra runs made in advance",
                f"the paper's scheme: {gaps['preemptive', 'mos']}",
            ),
            (
                "… and on the QG channel",
                "",
                gaps["preemptive_qg", "learned"],
                f"the paper's scheme: {gaps['preemptive_qg', 'mos']}",
            ),
            (
                "[Hybrid EnKF–3D-Var](docs/hybrid.md), Hamill and Snyder (2000)",
                "about half of 3D-Var's error, with a data void",
                f"{mixed} of it, at half the paper's resolution",
                f"an LETKF of the same size does better: {letkf}",
            ),
            (
                "[ETKF targeting](docs/targeting.md), Majumdar et al. (2002)",
                "predicted and realized signals rise together",
                f"they do; the sondes cut the error a day later by {ranked}",
                f"sondes where the spread is largest: {spread}",
            ),
            (
                "[Forecast 4D-Var](docs/mos.md), Hansen and Emanuel (2003)",
                "a second MOS beats the first",
                f"by {second}",
                "that is the first MOS",
            ),
            (
                "[Forecast sensitivity](docs/sensitivity.md), Pu et al. (1997)",
                "one step cuts the error by 18%; iterating the cycle gains a little",
                f"by {fall}; iterating changes the error by {whole}, or with half the step by {half}",
                "that is against plain 3D-Var, with its B tuned",
            ),
        )
    ]
