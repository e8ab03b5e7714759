"""The harness: sweeps, the gate, advice, figures, files and the command line.

The names listed here are the public ones. Each is imported when it is first used, so that the
command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lensbench._benchmark.sweep.results import Run, Settings, read_run
    from lensbench._benchmark.sweep.rounds import sweep
    from lensbench._maps.mapping.reconstruction import MassMap, reconstruct
    from lensbench._maps.readers.catalogue import read_catalogue
    from lensbench._maps.readers.records import Catalogue, ShearMaps
    from lensbench._maps.readers.shear_maps import read_shear_maps
    from lensbench._maps.writers.mass_maps import write_map

__all__ = [
    "Catalogue",
    "MassMap",
    "Run",
    "Settings",
    "ShearMaps",
    "read_catalogue",
    "read_run",
    "read_shear_maps",
    "reconstruct",
    "sweep",
    "write_map",
]

_HOMES = {
    "_maps.readers.catalogue": ("read_catalogue",),
    "_maps.readers.records": ("Catalogue", "ShearMaps"),
    "_maps.writers.mass_maps": ("write_map",),
    "_maps.mapping.reconstruction": ("MassMap", "reconstruct"),
    "_maps.readers.shear_maps": ("read_shear_maps",),
    "_benchmark.sweep.results": ("Run", "Settings", "read_run"),
    "_benchmark.sweep.rounds": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
