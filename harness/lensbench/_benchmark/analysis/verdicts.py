"""A claim, and the one rule by which a measurement becomes its verdict."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from lensbench._output.tables import Table

Verdict = Literal[
    "holds",
    "near miss",
    "has moved",
    "does not hold",
    "no claim",
    "not measured",
    "too few sizes to tell",
    "too noisy to tell",
]
NEAR = 1.25


@dataclass(frozen=True)
class Claim:
    """``holds`` is true only if the rule is met, and None if nothing was judged."""

    claim: str
    published: str
    rule: str
    measured: str = "not in this run"
    holds: bool | None = None
    verdict: Verdict = "not measured"

    def judged(
        self,
        measured: str,
        value: float,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        near: float = NEAR,
        effect_remains: bool = False,
    ) -> "Claim":
        """``effect_remains`` says that a figure tied to 1999's machines still has its cause."""
        verdict: Verdict = "does not hold"
        if low <= value <= high:
            verdict = "holds"
        elif low / near <= value <= high * near:
            verdict = "near miss"
        elif effect_remains:
            verdict = "has moved"
        return replace(self, measured=measured, holds=verdict == "holds", verdict=verdict)


def claim_table(claims: list[Claim]) -> Table:
    rows = [[each.claim, each.published, each.measured, each.rule, each.verdict] for each in claims]
    header = ["claim", "published", "measured", "holds if", "verdict"]
    note = (
        f'A near miss is within a factor of {NEAR} of its rule. "Has moved" means that the effect '
        "is still there, but its size differs from the paper's, as one would expect on today's "
        "hardware."
    )
    return Table("The claims of Lombardi & Bertin (1999)", header, rows, note)
