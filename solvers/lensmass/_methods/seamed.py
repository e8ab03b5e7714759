"""The name under which released pickles hold this solver."""

from .cholesky_preconditioned import CholeskyPreconditionedCG

SeamedSolver = CholeskyPreconditionedCG
