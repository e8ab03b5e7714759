"""The main program of a side: an ordinary pytest run, with our plug-in."""

import sys

from ..._timing.guard import Audit, Guard
from ..._timing.parent import Parent
from .messages import Closed, Start, receive, send


def main() -> None:
    parent = Parent()
    start: Start = receive(parent.requests)
    guard = Guard(start.scope)  # before pytest, which may itself use the project

    import pytest

    from .hooks import Plugin

    plugin = Plugin(parent, start)
    sys.argv[:] = ["pytest", *start.arguments]
    status = pytest.main(start.arguments, plugins=[plugin])
    sys.stdout.flush()
    audit = Audit()
    if plugin.wants_audit:
        audit = guard.audit()
    send(parent.replies, Closed(int(status), audit))
