"""The main program of a `worker.Process`: answer each request, until the parent goes."""

import pkgutil
import sys
from typing import Any

from .failures import failure
from .guard import Guard
from .parent import Call, Parent


def main() -> None:
    parent = Parent()
    service, paths, scope = parent.request()
    guard = None if scope is None else Guard(scope)  # in place before the project is loaded
    parent.reply(None)
    served = None
    while True:
        call: Call = parent.request()
        reply: tuple[str, Any]
        try:
            if served is None:
                served = pkgutil.resolve_name(service)()
                sys.path[:0] = paths
            reply = "ok", call.on(guard if call.name == "audit" else served)
        except (Exception, SystemExit) as error:  # whatever a solver raises is its result
            reply = failure(error)
        parent.reply(reply)
        del call, reply  # they may be large, and would count against the next case
