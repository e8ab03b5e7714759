"""Start a fresh process, and call the methods of one object that lives in it."""

import os
import pickle
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from .failures import WorkerError, dumped_frames, place

# By default glibc returns large arrays to the system, and whether the next call must fault them
# in again depends on the process's history: a bias of 30% from one process to the next.
_ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
    "PYTHONHASHSEED": "0",
}
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "DUCC0")
_HARNESS = str(Path(__file__).parents[1] / "__init__.py")
# The worker is this very harness, whatever its interpreter has installed or finds first.
_START = f"""
import importlib.util, sys
spec = importlib.util.spec_from_file_location("lensbench", {_HARNESS!r})
sys.modules["lensbench"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["lensbench"])
importlib.import_module("lensbench._timing.serve").main()
"""


class Worker(Protocol):
    def call(self, name: str, *arguments: Any) -> Any:
        """Call a method of the worker's object. Raises `WorkerError`."""

    def close(self) -> None: ...


def steady_environment(threads: int) -> dict[str, str]:
    """Return the variables that fix a process's allocator, hashes and thread counts."""
    counts = {f"{library}_NUM_THREADS": str(threads) for library in _THREAD_COUNTS}
    counts["VECLIB_MAXIMUM_THREADS"] = str(threads)
    return _ALLOCATOR | counts


def require_posix() -> None:
    if os.name != "posix":
        raise ValueError("Timing needs Linux or macOS. On Windows, use WSL.")


class Process:
    """A worker in a process of its own, which cannot outlive this one.

    ``service`` names the class of the worker's object, as ``module:Class``. ``paths`` are put
    first on its import path, and ``patience`` is how many seconds one request may take.
    """

    def __init__(
        self,
        service: str,
        environment: Mapping[str, str],
        paths: Sequence[str] = (),
        patience: float = 600.0,
        python: str = sys.executable,
    ) -> None:
        require_posix()
        watched, self._lifeline = os.pipe()
        self._patience = patience
        self._queued: list[tuple[str, tuple[Any, ...]]] = []
        self._dump = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        self._process = subprocess.Popen(
            [python, "-P", "-c", _START, str(watched), str(self._dump.fileno()), service, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **environment},
            pass_fds=[watched, self._dump.fileno()],
            start_new_session=True,  # Ctrl-C goes to the manager alone
        )
        os.close(watched)

    def pin(self, core: int) -> None:
        with suppress(OSError):
            os.sched_setaffinity(self._process.pid, {core})

    def send(self, name: str, *arguments: Any) -> None:
        """Queue a request for the next `call`, so that two workers can start up together."""
        self._queued.append((name, arguments))

    def call(self, name: str, *arguments: Any) -> Any:
        while self._queued:
            self._exchange(*self._queued.pop(0))
        return self._exchange(name, arguments)

    def _exchange(self, name: str, arguments: tuple[Any, ...]) -> Any:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        try:
            pickle.dump((name, arguments), requests, protocol=5)
            requests.flush()
            if not select.select([replies], [], [], self._patience)[0]:
                self._process.send_signal(signal.SIGUSR1)  # it then writes where it is
                time.sleep(0.5)
                raise WorkerError("died", f"no answer within {self._patience:g} s{self._end()}")
            outcome, result = pickle.load(replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            where = self._end()
            status = self._process.returncode
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise WorkerError("died", f"the worker crashed ({cause}){where}") from None
        if outcome != "ok":
            raise WorkerError(outcome, result)
        return result

    def _end(self) -> str:
        """Close, and say where the worker last reported itself to be."""
        dump = b"" if self._dump.closed else os.pread(self._dump.fileno(), 1 << 16, 0)
        self.close()
        return place(dumped_frames(dump.decode(errors="replace")))

    def close(self) -> None:
        if not self._dump.closed:
            self._dump.close()
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            with suppress(OSError), self._process:  # closes the pipes, and waits
                os.close(self._lifeline)
            self._process.wait()
