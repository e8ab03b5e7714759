"""Compile loops with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from .._errors import LensmassError

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise LensmassError(
        "NUMBA_DISABLE_JIT is set, and lensmass's loops run only when they are compiled. Unset it."
    )

# Fused multiply-adds and reordered sums let loops vectorise. NaN and infinity keep their meaning.
_FLAGS = {
    "nogil": True,
    "fastmath": {"contract", "reassoc"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _cached(function: Function, flags: dict[str, Any]) -> Function:
    dispatcher = numba.njit(**flags)(function)
    with suppress(Exception):  # no folder is writable, or numba's private classes have changed
        from .numba_internals import CompileCache

        dispatcher._cache = CompileCache(function)
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where that is possible."""
    return _cached(function, _FLAGS)


def compiled_as_written(function: Function) -> Function:
    """The same, with the arithmetic left in its order, as compilers leave it by default."""
    return _cached(function, _FLAGS | {"fastmath": False})


def inlined(function: Function) -> Function:
    """Compile a helper into the compiled functions that call it."""
    options = _FLAGS | {"forceinline": True, "no_cpython_wrapper": True}
    with suppress(Exception):  # numba's private classes have changed, which costs only time
        from .numba_internals import HelperCompiler

        options["pipeline_class"] = HelperCompiler
    return cast(Function, numba.njit(**options)(function))
