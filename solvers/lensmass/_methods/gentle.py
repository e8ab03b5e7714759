"""The name under which released pickles hold this solver."""

from .dct_preconditioned import DctPreconditionedCG

GentleSolver = DctPreconditionedCG
