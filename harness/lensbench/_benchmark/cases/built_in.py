"""The built-in methods, and what the harness must know of them beyond their `lensmass.Traits`.

The sweep, the fits and the figures ask a `Method` for these facts.
"""

from dataclasses import dataclass
from importlib import util
from typing import TYPE_CHECKING, Any, NamedTuple

from lensbench._output.errors import UsageError

if TYPE_CHECKING:  # a worker must not import the library before it is told which one
    from lensmass import Traits

# The paper's three methods.
KERNEL = "kernel"
RELAXATION = "sor-plain"
DIRECT = "dct-paper"
# Their tuned counterparts, and the library's default under a mask.
TUNED_RELAXATION = "sor"
TUNED_DIRECT = "dct"
FOR_MASKS = "multigrid"
USUAL_PEER = "scipy"  # which every installation has


@dataclass(frozen=True)
class BenchmarkTraits:
    """How a method is timed and shown. The defaults suit any solver.

    Attributes
    ----------
    description
        What it is, for the reader of a report.
    name_in_paper
        What the paper calls it, if it is one of the paper's three.
    has_size_classes
        Whether its time depends on N being one of the paper's good or bad numbers.
    is_solver
        False for the floor, which only reads and writes the arrays.
    extra_warm_up_size
        A size at which it compiles loops that the usual warm-up does not reach.
    quick_planning
        An option that spares it a long set-up, where a rough time will do.
    fill_in
        By how much the power of N in its time and memory exceeds the declared one.
    """

    description: str = ""
    name_in_paper: str = ""
    has_size_classes: bool = False
    is_solver: bool = True
    extra_warm_up_size: int | None = None
    quick_planning: str = ""
    fill_in: float = 0.0


BENCHMARK_TRAITS = {
    KERNEL: BenchmarkTraits(
        "The kernel method of Seitz & Schneider: one product with a stored matrix.",
        name_in_paper="kernel",
    ),
    RELAXATION: BenchmarkTraits(
        "Successive over-relaxation as a textbook gives it: the paper's rival.",
        name_in_paper="over-relaxation",
    ),
    DIRECT: BenchmarkTraits(
        "The paper's direct method as published, with FFTs of length 2N - 1.",
        name_in_paper="direct",
        has_size_classes=True,
        quick_planning="planning=estimate",
    ),
    TUNED_RELAXATION: BenchmarkTraits("Over-relaxation, tuned for today's processors."),
    TUNED_DIRECT: BenchmarkTraits(
        "The default solver: cosine transforms along one axis, and elimination along the other.",
        extra_warm_up_size=15,  # the usual size uses matrices
    ),
    FOR_MASKS: BenchmarkTraits("Preconditioned conjugate gradients, for masks and weights."),
    "capacitance": BenchmarkTraits("A direct method for masks, with a slow set-up."),
    "scipy": BenchmarkTraits("The usual recipe, with SciPy's cosine transforms."),
    "ducc0": BenchmarkTraits("The usual recipe, with ducc0's cosine transforms."),
    "pyamg": BenchmarkTraits("Conjugate gradients with pyamg's algebraic multigrid."),
    "cholmod": BenchmarkTraits("CHOLMOD's sparse Cholesky factorisation.", fill_in=0.2),
    "splu": BenchmarkTraits("SciPy's sparse LU factorisation.", fill_in=0.2),
    "floor": BenchmarkTraits(
        "Not a solver. It only reads u and writes a map, so no solver can be faster.",
        is_solver=False,
    ),
}


class Peer(NamedTuple):
    """Another package's way to solve the problem. ``factory`` is its name in `peers`.

    ``traits`` are those in which it differs from the defaults of `lensmass.Traits`.
    """

    factory: str
    package: str
    traits: dict[str, Any]


_SPARSE = {"order": 2, "takes_masks": True}
PEERS = {
    "scipy": Peer("scipy_recipe", "scipy", {"order": 2, "has_log": True}),
    "ducc0": Peer("ducc0_recipe", "ducc0", {"order": 2, "has_log": True}),
    "pyamg": Peer("pyamg_cg", "pyamg", _SPARSE),
    "cholmod": Peer("cholmod", "cvxopt", _SPARSE | {"has_log": True}),
    "splu": Peer("sparse_lu", "scipy", _SPARSE | {"has_log": True}),
    "floor": Peer("floor", "numpy", _SPARSE),
}


def declared_traits(name: str) -> "Traits | None":
    """Return the traits of a peer or of one of the library's methods."""
    import lensmass

    if name in PEERS:
        return lensmass.Traits(**PEERS[name].traits)
    if name in lensmass.methods():
        return lensmass.traits(name)
    return None


def installed(peer: str) -> bool:
    return util.find_spec(PEERS[peer].package) is not None


def built_in_names() -> list[str]:
    import lensmass

    for name in PEERS.keys() & set(lensmass.methods()):
        raise UsageError(f"The library's method {name} has the name of a peer. Rename it.")
    return [*lensmass.methods(), *PEERS]
