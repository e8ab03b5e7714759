"""The harness: sweeps, figures, advice on grid sizes, the gate and mass maps.

The names listed here are the public ones. Each is imported when it is first used, so that the
command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._benchmark.advice.api import advise
    from ._benchmark.advice.records import Advice
    from ._benchmark.analysis.orders import fit_orders
    from ._benchmark.analysis.plotting import plot
    from ._benchmark.cases.problem_types import NeumannProblem, Problem
    from ._benchmark.folder import write_run
    from ._benchmark.sweep.results import Run, read_run
    from ._benchmark.sweep.rounds import sweep
    from ._benchmark.sweep.settings import Settings
    from ._gate_extras.api import check
    from ._maps.mapping.reconstruction import reconstruct
    from ._maps.mapping.records import MassMap
    from ._maps.readers.catalogue import read_catalogue
    from ._maps.readers.images import read_shear_maps
    from ._maps.readers.records import Catalogue, ShearMaps
    from ._maps.writers.mass_maps import write_map

__all__ = [
    "Advice",
    "Catalogue",
    "MassMap",
    "NeumannProblem",
    "Problem",
    "Run",
    "Settings",
    "ShearMaps",
    "advise",
    "check",
    "fit_orders",
    "plot",
    "read_catalogue",
    "read_run",
    "read_shear_maps",
    "reconstruct",
    "sweep",
    "write_map",
    "write_run",
]

_HOMES = {
    "Advice": "._benchmark.advice.records",
    "Catalogue": "._maps.readers.records",
    "MassMap": "._maps.mapping.records",
    "NeumannProblem": "._benchmark.cases.problem_types",
    "Problem": "._benchmark.cases.problem_types",
    "Run": "._benchmark.sweep.results",
    "Settings": "._benchmark.sweep.settings",
    "ShearMaps": "._maps.readers.records",
    "advise": "._benchmark.advice.api",
    "check": "._gate_extras.api",
    "fit_orders": "._benchmark.analysis.orders",
    "plot": "._benchmark.analysis.plotting",
    "read_catalogue": "._maps.readers.catalogue",
    "read_run": "._benchmark.sweep.results",
    "read_shear_maps": "._maps.readers.images",
    "reconstruct": "._maps.mapping.reconstruction",
    "sweep": "._benchmark.sweep.rounds",
    "write_map": "._maps.writers.mass_maps",
    "write_run": "._benchmark.folder",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    special = [name for name in globals() if name.startswith("__")]
    return [*__all__, *special]
