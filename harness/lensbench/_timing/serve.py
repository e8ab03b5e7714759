"""The worker's main program: answer requests on standard input until it closes."""

import faulthandler
import os
import pickle
import pkgutil
import signal
import sys
import threading
from typing import Any

from .failures import failure
from .guard import Guard, Scope


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ImportError:  # a side with an environment of its own may have NumPy 1
            return super().find_class(module.replace("numpy._core", "numpy.core"), name)


class Channel:
    """Each request gets one reply. Those that concern the guard are answered here."""

    def __init__(self, dump: int) -> None:
        # A solver that prints or reads must not reach the pipes.
        self._requests, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._dump = dump
        self.guard: Guard | None = None

    def record_faults(self) -> None:
        """Write the stack to the manager's file on a crash, or when it asks why we hang."""
        faulthandler.enable(self._dump, all_threads=False)
        faulthandler.register(signal.SIGUSR1, self._dump, all_threads=False)

    def receive(self) -> tuple[str, tuple[Any, ...]]:
        while True:
            try:
                name, arguments = _Unpickler(self._requests).load()
            except EOFError:
                os._exit(0)
            if name == "confine":
                self.guard = Guard(Scope(**arguments[0]))
                self.send(None)
            elif name == "audit" and self.guard is not None:
                self.send(self.guard.audit())
            else:
                return name, arguments

    def send(self, result: object, outcome: str = "ok") -> None:
        pickle.dump((outcome, result), self._replies, protocol=5)
        self._replies.flush()


def _die_with_manager(lifeline: int) -> None:
    """The manager holds the other end of this pipe, so it closes however the manager ends."""
    if sys.platform == "linux":  # the kernel's own signal needs no GIL, which a solver may hold
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def main() -> None:
    lifeline, dump, service, *paths = sys.argv[1:]
    _die_with_manager(int(lifeline))
    channel = Channel(int(dump))
    served = None
    channel.record_faults()
    while True:
        name, arguments = channel.receive()
        try:
            if name == "collect":  # a suite needs no NumPy, and answers from inside pytest
                from lensbench._gate.subjects.suite_worker import run_suite

                run_suite(channel, *arguments)
                continue
            if served is None:  # only now, so that a guard is in place before any import
                served = pkgutil.resolve_name(service)()
                sys.path[:0] = paths
            result = getattr(served, name)(*arguments)
        except (Exception, SystemExit) as error:  # whatever a solver raises is its result
            kind, message = failure(error)
            channel.send(message, kind)
        else:
            channel.send(result)
        arguments = result = ()
