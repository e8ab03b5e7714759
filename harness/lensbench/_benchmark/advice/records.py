"""What advice is asked for, and what it consists of."""

from dataclasses import dataclass, field
from typing import Literal

from lensbench._benchmark.cases.fields import Field
from lensbench._benchmark.sweep.results import symbol_for
from lensbench._output.quantities import ANY_SIZES, GRID_SIZES
from lensbench._types import Shape

MODEL_SMOOTHING = 0.05  # the width of the test map's main clump, over the field

Derivatives = Literal["exact", "three-point"]
"""How u was obtained: in closed form, or by the paper's differences of a gridded map."""

Limit = Literal["budget", "memory", "tolerance"]


@dataclass(frozen=True)
class Needs:
    """What the advised grid must meet.

    ``smoothing`` is over the field's side. Without ``calls``, set-up does not count. ``problem``
    names a user's own, for which a size n has the shape (n, n).
    """

    shape: Shape | None = None
    tolerance: float | None = None
    smoothing: float = MODEL_SMOOTHING
    budget_seconds: float | None = None
    memory_bytes: float | None = None
    calls: int | None = None
    derivatives: Derivatives = "exact"
    field: Field = field(default_factory=Field)
    problem: str | None = None

    @property
    def sizes(self) -> range:
        """The sizes that a side of the grid may have."""
        return GRID_SIZES if self.problem is None else ANY_SIZES

    @property
    def symbol(self) -> str:
        return symbol_for(self.problem)

    @property
    def has_limits(self) -> bool:
        return any((self.tolerance, self.budget_seconds, self.memory_bytes, self.calls))

    @property
    def wants_the_largest(self) -> bool:
        """Whether the finest grid within the limits is wanted, as no size or tolerance is given."""
        return self.shape is None and self.tolerance is None


@dataclass(frozen=True)
class Estimate:
    """A method's time, memory and error on one grid, measured or predicted."""

    value: float | None
    source: Literal["measured", "predicted"]


@dataclass(frozen=True)
class Candidate:
    """One grid size that `advise` considered, with its time, memory and error.

    ``lengths`` and ``factors`` are of the transforms, one for each distinct axis. ``peak_bytes``
    counts the inputs and the result. ``breaks`` names the limits that the grid exceeds.
    """

    shape: Shape
    lengths: list[int]
    factors: list[list[int]]
    seconds: Estimate
    setup_seconds: Estimate
    peak_bytes: Estimate
    error: Estimate
    breaks: list[Limit]

    @property
    def is_timed(self) -> bool:
        return self.seconds.source == "measured"


@dataclass(frozen=True)
class Range:
    """The limits on N that the budgets and the tolerance set for one method.

    A limit is None where there is no such need, and 0 where no N meets it.
    """

    method: str
    smallest_for_tolerance: int | None
    largest_for_budget: int | None
    largest_for_memory: int | None

    @property
    def largest(self) -> int:
        limits = self.largest_for_budget, self.largest_for_memory
        return min((limit for limit in limits if limit is not None), default=GRID_SIZES[-1])


@dataclass(frozen=True)
class Advice:
    """The grid and the method that `advise` recommends. Printing it gives the whole advice.

    Attributes
    ----------
    recommended
        N for a square, and ``(ny, nx)`` for a rectangle. ``shape`` is always the latter.
    method, reason
        The method to use, and why that grid.
    notes
        What to do with the answer, and what it assumes.
    candidates
        Each grid that was considered, with its time, set-up, memory and error.
    smaller, larger
        A much faster grid just below the one asked for, and one up to 30% above, if there are any.
    ranges
        The sizes that each method allows.
    drift
        How many times as long a call takes now as a saved run predicts, if that was measured.
    problem
        The name of a problem of your own.

    Examples
    --------
    >>> advice = lensbench.advise(121, method="dct-paper", run="results/reference", retime=False)
    >>> advice.shape
    (122, 122)
    """

    recommended: int | Shape
    shape: Shape
    method: str
    reason: str
    ranges: list[Range]
    candidates: list[Candidate]
    drift: float | None = None
    notes: tuple[str, ...] = ()
    smaller: Candidate | None = None
    derivatives: Derivatives = "exact"
    larger: Candidate | None = None
    problem: str | None = None

    def __repr__(self) -> str:
        size = f"{symbol_for(self.problem)} = {shape_name(self.shape)}"
        headline = f"Use {size} with {self.method}. {self.reason}"
        return "\n".join([headline, *self.notes])


def shape_name(shape: Shape) -> str:
    ny, nx = shape
    return str(ny) if ny == nx else f"{ny}x{nx}"
