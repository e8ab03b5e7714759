"""Weak-lensing mass maps from the Neumann problem lap K = div u, with K = ln(1 - kappa).

Arrays are ``[y, x]``, sampled at pixel centres. The names listed here are the public ones.
"""

import sys as _sys

from ._errors import ConvergenceError, LensmassError, TooLargeError
from ._lensing.critical import subcritical
from ._lensing.galaxies import ShearMap, shear_from_galaxies
from ._lensing.shear import b_mode_from_shear, kappa_from_shear, u_from_shear
from ._methods import adapters as _adapters
from ._methods import interface as _interface
from ._methods.interface import Solution, Solver, Traits
from ._methods.registry import methods, plan, solve, traits
from ._methods.series import Expansion, cosine_basis, cosine_series, direct_method, misfit
from ._methods.sizes import estimated_work, next_fast_size, transform_length
from ._runtime.host import host

__all__ = [
    "ConvergenceError",
    "Expansion",
    "LensmassError",
    "ShearMap",
    "Solution",
    "Solver",
    "TooLargeError",
    "Traits",
    "b_mode_from_shear",
    "cosine_basis",
    "cosine_series",
    "direct_method",
    "estimated_work",
    "host",
    "kappa_from_shear",
    "methods",
    "misfit",
    "next_fast_size",
    "plan",
    "shear_from_galaxies",
    "solve",
    "subcritical",
    "traits",
    "transform_length",
    "u_from_shear",
]


# Pickles made by version 0.1.0 look for `Cropped` and `Traits` under these names.
_sys.modules[f"{__name__}._methods.cropped"] = _adapters
_sys.modules[f"{__name__}._methods.traits"] = _interface
