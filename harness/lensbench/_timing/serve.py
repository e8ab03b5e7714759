"""The main program of a `worker.Process`: answer each request, until the parent goes."""

import os
import pickle
import pkgutil
import sys
from typing import Any

from .failures import failure
from .guard import Guard
from .parent import Parent


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ImportError:  # a side with an environment of its own may have NumPy 1
            return super().find_class(module.replace("numpy._core", "numpy.core"), name)


def _receive(parent: Parent) -> Any:
    try:
        return _Unpickler(parent.requests).load()
    except EOFError:
        os._exit(0)


def main() -> None:
    parent = Parent()
    service, paths, scope = _receive(parent)
    guard = None if scope is None else Guard(scope)  # in place before the project is loaded
    served = None
    while True:
        name, arguments, keywords = _receive(parent)
        reply: tuple[str, Any]
        try:
            if served is None:
                served = pkgutil.resolve_name(service)()
                sys.path[:0] = paths
            target = guard if name == "audit" else served
            reply = "ok", getattr(target, name)(*arguments, **keywords)
        except (Exception, SystemExit) as error:  # whatever a solver raises is its result
            reply = failure(error)
        pickle.dump(reply, parent.replies, protocol=5)
        parent.replies.flush()
        del arguments, reply  # they may be large, and would count against the next case
