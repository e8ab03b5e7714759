"""The child's end of a `child.Child`: two pipes, a file for its stacks, and a lifeline.

`main` is the program of a `child.Process`. The gate's pytest plug-in has one of its own.
"""

import _thread
import faulthandler
import os
import pickle
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import IO, Any, NamedTuple

from .failures import failure
from .guard import ImportGuard


class Call(NamedTuple):
    """A request to call a method of the object that a child serves."""

    name: str
    arguments: Sequence[object]
    keywords: Mapping[str, object]

    def on(self, served: object) -> Any:
        return getattr(served, self.name)(*self.arguments, **self.keywords)


class _Unpickler(pickle.Unpickler):
    """An unpickler for the requests that a child process receives."""

    def find_class(self, module: str, name: str) -> Any:
        package, dot, rest = module.partition(".")
        if package.endswith("lensbench"):  # the two ends may have other names for the harness
            module = __name__.partition(".")[0] + dot + rest
        try:
            return super().find_class(module, name)
        except ImportError:  # a side with an environment of its own may have NumPy 1
            return super().find_class(module.replace("numpy._core", "numpy.core"), name)


def send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    return _Unpickler(pipe).load()


class Parent:
    """A child process's connection to its parent.

    It takes over the descriptors that `child.Child` put on the command line.
    """

    def __init__(self) -> None:
        descriptors = [int(argument) for argument in sys.argv[1:]]
        del sys.argv[1:]
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        lifeline, requests, replies, self._stacks = descriptors
        self._requests = os.fdopen(requests, "rb")
        self._replies = os.fdopen(replies, "wb")
        _die_with_parent(lifeline)
        self.record_faults()

    def request(self) -> Any:
        """Wait for the parent's next word."""
        try:
            return receive(self._requests)
        except EOFError:
            os._exit(0)

    def reply(self, message: object) -> None:
        send(self._replies, message)

    def record_faults(self) -> None:
        """Write the stack to the parent's file on a crash, or when it asks why we hang."""
        faulthandler.enable(self._stacks, all_threads=False)
        faulthandler.register(signal.SIGUSR1, self._stacks, all_threads=False)


def _die_with_parent(lifeline: int) -> None:
    """The parent holds the other end of this pipe, so it closes however the parent ends."""
    if sys.platform == "linux":  # the kernel's own signal needs no GIL, which a solver may hold
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    _thread.start_new_thread(watch, ())  # unknown to `threading`, so no test counts it


def main() -> None:
    """Answer each `Call` with what it returns, and None with an audit, until the parent goes."""
    parent = Parent()
    pickled_class, paths, scope = parent.request()
    guard = None if scope is None else ImportGuard(scope)  # in place before the project is loaded
    parent.reply(None)
    served = None
    while True:
        call: Call | None = parent.request()
        try:
            if served is None:
                served = pickle.loads(pickled_class)()
                sys.path[:0] = paths
            reply = "ok", (call.on(served) if call else guard and guard.audit())
        except (Exception, SystemExit) as error:  # whatever a solver raises is its result
            reply = failure(error)
        parent.reply(reply)
        del call, reply  # they may be large, and would count against the next case
