"""Start a child process that cannot outlive this one, and wait for its replies.

A `Child` runs any program of the harness. A `Process` holds one object, whose methods are called.
"""

import math
import os
import pickle
import selectors
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from .._output.errors import UsageError
from .failures import HangError, WorkerError, last_whereabouts
from .guard import HARNESS, Audit, Scope
from .serve import Call, receive, send
from .tracing import high_water_mark

# The child runs this very harness, whatever its interpreter has installed or would find first.
_START = """
import importlib.util, sys
del sys.path[:not getattr(sys.flags, "safe_path", False)]
spec = importlib.util.spec_from_file_location({package!r}, {harness!r})
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
importlib.import_module({program!r}).main()
"""
# By default glibc returns large arrays to the system, and whether the next call must fault them
# in again depends on the process's history: a bias of 30% from one process to the next.
_ALLOCATOR = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "DUCC0")
_HEARING_SECONDS = 0.2  # how soon a thread that waits for a child hears of Ctrl-C
_KEPT_OUTPUT = 100_000  # bytes
_interrupted = threading.Event()

Service = TypeVar("Service", covariant=True)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """The time allowed for the whole job is over."""


@dataclass(frozen=True)
class Timeouts:
    """How long to wait: ``seconds`` for any one step, and never past the monotonic ``deadline``."""

    seconds: float = 600.0
    deadline: float = math.inf

    def left(self) -> float:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        return left


def require_posix() -> None:
    if os.name != "posix":
        raise UsageError("Timing needs Linux or macOS. On Windows, use WSL.")


def thread_counts(threads: int) -> dict[str, str]:
    """Return the variables that numerical libraries take their thread counts from."""
    counts = {f"{library}_NUM_THREADS": str(threads) for library in _THREAD_COUNTS}
    return counts | {"VECLIB_MAXIMUM_THREADS": str(threads)}


def steady_environment(threads: int) -> dict[str, str]:
    """Return the variables that fix a process's allocator, hashes and thread counts."""
    return _ALLOCATOR | {"PYTHONHASHSEED": "0"} | thread_counts(threads)


def is_readable(pipe: IO[bytes], seconds: float) -> bool:
    """Wait for something to read. Plain ``select`` fails once 1,024 files are open."""
    with selectors.DefaultSelector() as selector:
        selector.register(pipe, selectors.EVENT_READ)
        while seconds > 0:
            if _interrupted.is_set():
                raise KeyboardInterrupt
            if selector.select(min(seconds, _HEARING_SECONDS)):
                return True
            seconds -= _HEARING_SECONDS
    return False


def at_once(steps: Sequence[Callable[[], Result]]) -> list[Result]:
    """Take steps that wait for children, each in a thread. The first one's error is raised first.

    Only the main thread gets Ctrl-C. It passes that on, so that each step closes its own children.
    """
    if len(steps) == 1:
        return [steps[0]()]
    with ThreadPoolExecutor(len(steps)) as pool:
        futures = [pool.submit(step) for step in steps]
        try:
            wait(futures)
        except KeyboardInterrupt:
            _interrupted.set()
            try:
                wait(futures)
            finally:
                _interrupted.clear()
            raise
    return [future.result() for future in futures]


class Child:
    """A child process that runs a module of the harness, and answers requests.

    It runs the ``main`` of the module ``program``, which talks back through `serve.Parent`.
    The first part of that name is the one by which the child imports the harness.
    ``environment`` is the child's whole environment, and ``log`` is given the end of what it has
    printed. Without one, it prints to our standard error.
    """

    def __init__(
        self,
        python: str,
        program: str,
        environment: Mapping[str, str],
        timeouts: Timeouts,
        folder: Path | None = None,
        log: list[str] | None = None,
    ) -> None:
        require_posix()
        timeouts.left()
        self._timeouts = timeouts
        self._log = log
        self._output = None if log is None else tempfile.TemporaryFile()  # noqa: SIM115 (as below)
        self.last_output = ""  # once it is closed
        self._stacks = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        their_lifeline, self._lifeline = os.pipe()
        their_requests, requests = os.pipe()
        replies, their_replies = os.pipe()
        theirs = [their_lifeline, their_requests, their_replies]
        descriptors = [*theirs, self._stacks.fileno()]
        package = program.partition(".")[0]
        start = _START.format(package=package, harness=f"{HARNESS}/__init__.py", program=program)
        self._process = subprocess.Popen(
            [python, "-c", start, *map(str, descriptors)],
            stdin=subprocess.DEVNULL,
            stdout=self._output or 2,
            stderr=self._output or 2,
            cwd=folder,
            env=environment,
            pass_fds=descriptors,
            start_new_session=True,  # Ctrl-C goes to the parent alone
        )
        for descriptor in theirs:
            os.close(descriptor)
        self._requests = os.fdopen(requests, "wb")
        self._replies = os.fdopen(replies, "rb")

    def pin(self, cores: Sequence[int]) -> None:
        """Hold the child's main thread to those cores."""
        with suppress(OSError):
            os.sched_setaffinity(self._process.pid, cores)

    def peak_bytes(self) -> int | None:
        """The most memory that it has held. Only Linux tells."""
        return high_water_mark(self._process.pid)

    def ask(self, request: object) -> Any:
        """Return the child's reply. Raises `WorkerError` if it crashes or hangs."""
        try:
            send(self._requests, request)
            self._await_reply()
            return receive(self._replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise self._crash() from None

    @property
    def has_exited(self) -> bool:
        """True if it ended of its own accord, and not by a signal."""
        status = self._process.returncode
        return status is not None and status >= 0

    def _await_reply(self) -> None:
        """Return once there is something to read. A child that stays silent is killed."""
        seconds = self._timeouts.seconds
        if is_readable(self._replies, min(seconds, self._timeouts.left())):
            return
        self._timeouts.left()  # which raises, if it was the whole job's time that ran out
        self._process.send_signal(signal.SIGUSR1)  # it then writes where it is
        time.sleep(0.5)
        raise HangError("died", f"no answer within {seconds:g} s{self._end()}")

    def _crash(self) -> WorkerError:
        """Describe the end of a child whose pipes have closed."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        where = self._end()
        status = self._process.returncode
        cause = f"exit status {status}" if self.has_exited else signal.strsignal(-status)
        return WorkerError("died", f"the worker crashed ({cause}){where}")

    def _end(self) -> str:
        """Close, and say where the child last reported itself to be."""
        stacks = b"" if self._stacks.closed else os.pread(self._stacks.fileno(), 1 << 16, 0)
        self.close()
        return last_whereabouts(stacks.decode(errors="replace"))

    def interrupt(self) -> None:
        self._process.send_signal(signal.SIGINT)

    def close(self, grace: float = 0.0) -> None:
        """Kill the child and all that it started, unless it ends within ``grace`` seconds."""
        if self._stacks.closed:
            return
        self._stacks.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(grace)
        finally:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
            with suppress(OSError):
                self._requests.close()
            self._replies.close()
            os.close(self._lifeline)
            self._process.wait()
            self._keep_output()

    def _keep_output(self) -> None:
        if self._log is not None and self._output is not None:
            with self._output as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _KEPT_OUTPUT))
                self.last_output = file.read().decode(errors="replace")
            self._log.append(self.last_output)


class Worker(Protocol[Service]):
    """The interface to an object whose methods are called in another process."""

    def call(
        self,
        method: Callable[Concatenate[Service, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Call a method of the worker's object. Raises `WorkerError`."""

    def close(self) -> None: ...


class Process(Child, Generic[Service]):
    """A `Worker` in a process of its own.

    ``service`` is the class of the worker's object. ``paths`` are put first on its import path.
    With a ``scope``, it can import only that version of a project.
    """

    def __init__(
        self,
        service: type[Service],
        variables: Mapping[str, str],
        paths: Sequence[str] = (),
        timeouts: Timeouts | None = None,
        python: str = sys.executable,
        scope: Scope | None = None,
        log: list[str] | None = None,
    ) -> None:
        program = "lensbench._timing.serve"
        super().__init__(python, program, os.environ | variables, timeouts or Timeouts(), log=log)
        # It stays pickled, since the scope must be in place before the service's own imports run.
        self._opening: object = (pickle.dumps(service), paths, scope)

    def call(
        self,
        method: Callable[Concatenate[Service, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        result: Result = self._result_of(Call(method.__name__, arguments, keywords))
        return result

    def audit(self) -> Audit:
        """Say what a worker that has a scope has loaded of the project."""
        audit: Audit = self._result_of(None)
        return audit

    def _result_of(self, request: Call | None) -> Any:
        if self._opening is not None:  # only now, so that several workers start up together
            self.ask(self._opening)
            self._opening = None
        outcome, result = self.ask(request)
        if outcome != "ok":
            raise WorkerError(outcome, result)
        return result
