"""The main program of a side: an ordinary pytest run, with our plug-in."""

import sys

from ..._timing.guard import Audit, Guard
from ..._timing.parent import Parent
from .messages import Closed, Start


def main() -> None:
    parent = Parent()
    start: Start = parent.request()
    guard = Guard(start.scope)  # before pytest, which may itself use the project

    import pytest

    from .hooks import Plugin

    sys.argv[:] = ["pytest", *start.arguments]
    status = pytest.main(start.arguments, plugins=[Plugin(parent, start)])
    sys.stdout.flush()
    audit = guard.audit() if start.wants_audit else Audit()
    parent.reply(Closed(int(status), audit))
