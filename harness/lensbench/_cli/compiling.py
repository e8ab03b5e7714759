"""Tell the user when a command waits for the compiler, as it does once on a new installation."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# A size that is padded for the FFT, which is the slowest of the default method's loops to compile.
_COMPILE_THE_SOLVER = "import lensmass; lensmass.solve([[0.0] * 15] * 15, [[0.0] * 15] * 15)"


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """While this process compiles the steps before the solver, another compiles the solver."""
    from numba.core import event

    first = threading.Lock()
    helpers = []

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            if not first.acquire(blocking=False):
                return
            message = "Compiling the solver's loops. They are kept, so this is needed only once."
            print(message, file=sys.stderr, flush=True)
            command = [sys.executable, "-P", "-c", _COMPILE_THE_SOLVER]
            quiet = subprocess.DEVNULL
            helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

        def on_end(self, _: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", Announcer()):
            yield
    finally:
        for helper in helpers:
            helper.kill()  # the cache's files are written whole or not at all
            helper.wait()
