"""Hold BLAS to the number of threads that a solver was given."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from threadpoolctl import ThreadpoolController

import_module("scipy.linalg")  # SciPy has a BLAS of its own, which must be loaded to be found
_LIBRARIES = ThreadpoolController().select(user_api="blas")
_LOCK = threading.Lock()  # the thread count belongs to the whole process


@contextmanager
def blas_threads(threads: int) -> Iterator[None]:
    with _LOCK, _LIBRARIES.limit(limits=threads):
        yield
