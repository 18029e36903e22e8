"""What the checks find."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Suspicion:
    """A way in which the files may have been misread.

    Attributes:
        kind: The check that found it: ``marker``, ``totals``, ``position``, ``time``, ``column``, ``units``,
            ``stations``, ``wind`` or ``misfit``.
        variables: Those of the forecast in which it shows.
        claim: What is suspected.
        evidence: Why. Its figures are those of the first variable, unless it names another.
        remedy: What would mend it.
    """

    kind: str
    variables: tuple[str, ...]
    claim: str
    evidence: str
    remedy: str

    def __str__(self) -> str:
        return f"{', '.join(self.variables)}: {self.claim}. {self.evidence}. {self.remedy}."


@dataclass(frozen=True)
class Rereading:
    """A suspicion, and the share of the observed variance that is still unexplained once it is mended.

    One misreading may look like another: with a day's shift, a station upstream fits better too. The
    rereading that leaves the least unexplained is the one that is told.
    """

    suspicion: Suspicion
    unexplained: float


@dataclass(frozen=True)
class Diagnosis:
    """The result of ``doctor``. It prints as the command does.

    Attributes:
        suspicions: Empty if no other reading fits clearly better.
        pairs: By observed variable, how many pairs were looked at. A long archive is sampled.
        unjudged: A sentence for each thing that could not be judged, for lack of pairs.
    """

    suspicions: list[Suspicion]
    pairs: dict[str, int]
    unjudged: list[str]

    def __str__(self) -> str:
        lines = list(self.unjudged)
        for suspicion in self.suspicions:
            lines.append(f"Suspected in {', '.join(suspicion.variables)}: {suspicion.claim}.")
            lines.append(f"  {suspicion.evidence}.")
            lines.append(f"  {suspicion.remedy}.")
        if not self.suspicions:
            counts = ", ".join(f"{count} of {name}" for name, count in self.pairs.items())
            as_far = ", as far as can be told" if self.unjudged else ""
            lines.append(f"Nothing is suspected{as_far}. Pairs looked at: {counts}.")
        return "\n".join(lines)
