"""All that rests on numba's private classes: a safer cache, and a quicker compiler for helpers.

If those classes change, `compiled` does without this module, and only time is lost.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys

from .caches import read_checked, write_checked


def _source_digest() -> bytes:
    top = Path(__file__).parents[1]
    total = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for path in sorted({*top.rglob("*.py"), Path(__file__)}):  # with no source to read, this fails
        total.update(f"{path.relative_to(top)}\0".encode() + path.read_bytes())
    return total.digest()


_SOURCE = _source_digest()


class CompileCache(caching.NullCache):  # type: ignore[misc]
    """Keeps compiled loops on disk, in a way that can only ever cost time.

    numba's own cache does not notice an edit to a callee in another file, and it hands damaged
    machine code to LLVM, which ends the process. Here each file starts with a checksum of its own
    content and of the library's whole source, so a stale or damaged one is compiled again.

    There is one for each signature, Python and processor, in the folder that numba would use.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._impl = caching.CompileResultCacheImpl(function)

    def _path(self, signature: Any, codegen: Any) -> Path:
        python = self._impl.filename_base.rpartition(".")[2]
        key = f"{signature} {codegen.magic_tuple()} {python} {numba.config.BOUNDSCHECK}"
        name = f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
        return Path(self._impl.locator.get_cache_path(), name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if body := read_checked(self._path(signature, context.codegen()), _SOURCE):
                # numba would first import all that it needs to compile, which takes longer than
                # the rest of a first solve. Running cached code needs only its memory manager.
                rtsys.initialize(context)
                return self._impl.rebuild(context, pickle.loads(body))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            # If the source was upgraded under this process, the code may be of either version.
            if self._impl.check_cachable(result) and _source_digest() == _SOURCE:
                body = serialize.dumps(self._impl.reduce(result))
                write_checked(self._path(signature, result.codegen), body, _SOURCE)


class _UnfinishedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A numba code library that is never optimised or turned into machine code."""

    @property
    def codegen(self) -> Any:
        """The code generator, or a dummy once the library is finalised.

        numba would now write into the machine code, of which there is none.
        """
        if self._finalized:
            return SimpleNamespace(set_env=lambda *_: None)
        return self._codegen

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class HelperCompiler(Compiler):  # type: ignore[misc]
    """Compiles a helper only as far as LLVM's input, since it is only ever inlined.

    numba would optimise each helper and make machine code of it, and then do both again in each
    caller, at every depth. That would double the time of a first call.
    """

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _UnfinishedLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)
