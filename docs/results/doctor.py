"""The table of docs/doctor.md."""

from misreadings import SPOILINGS, UNSPOILED, diagnoses
from runs import Workspace, samples


def spoilings(_: Workspace) -> list[dict[str, object]]:
    """How many spoiled sets are told, and how many of them as what they are."""
    spoilers = {way: spoiling.spoil for way, spoiling in SPOILINGS.items()}
    found = {name: diagnoses(samples() / name, spoilers) for name in UNSPOILED}
    lines = []
    for way, spoiling in SPOILINGS.items():
        kinds = {
            name: {each.kind for each in ways[way].suspicions} for name, ways in found.items() if way in ways
        }
        lines.append(
            {
                "Spoiled by": way,
                "Sets": len(kinds),
                "Told": sum(map(bool, kinds.values())),
                "As the right kind": sum(each == {spoiling.kind} for each in kinds.values()),
                "Missed in": ", ".join(name for name, each in kinds.items() if not each),
            }
        )
    totals = {key: f"**{sum(line[key] for line in lines)}**" for key in ("Sets", "Told", "As the right kind")}
    return [*lines, {"Spoiled by": "**all**", **totals}]
