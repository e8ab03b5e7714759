"""The main program of a side: an ordinary pytest run, with our plug-in."""

import re
import sys
from contextlib import suppress
from importlib import metadata

from ..._timing.failures import described
from ..._timing.guard import Audit, ImportGuard
from ..._timing.serve import Parent
from .messages import Closed, Collected, Start

_LOWEST = {"pytest": (7, 0), "pytest-benchmark": (3, 2), "pytest-codspeed": (2, 0)}


def _too_old() -> str:
    """Say which tool is older than the plug-in can work with, if any is."""
    for name, lowest in _LOWEST.items():
        with suppress(metadata.PackageNotFoundError):
            version = metadata.version(name)
            if tuple(map(int, re.findall(r"\d+", version))) < lowest:
                needed = ".".join(map(str, lowest))
                return (
                    f"{name} {version} is too old for lensbench. Upgrade it in the environment "
                    f"that is measured: pip install '{name}>={needed}'"
                )
    return ""


def _refuse(parent: Parent, errors: dict[str, str]) -> None:
    """Go through the exchange of a suite that has no tests."""
    parent.reply(Collected(errors=errors))
    parent.request()  # the names to run
    parent.reply(None)
    parent.request()  # the word to finish


def _run_pytest(parent: Parent, start: Start) -> tuple[int, str]:
    """Return pytest's status, and the cause if it stopped early."""
    cause = _too_old()
    if not cause:
        try:
            import pytest
        except Exception as error:
            cause = f"pytest cannot be imported: {described(error)}"
    if cause:
        _refuse(parent, {"": cause})
        return 1, cause

    from .hooks import Plugin

    plugin = Plugin(parent, start)
    sys.argv[:] = ["pytest", *(start.typed or start.arguments)]
    try:
        status = int(pytest.main(start.arguments, plugins=[plugin]))
    except BaseException as error:  # such as a skip or an exit at the top of conftest.py
        plugin.stop(error)
        status = 1
    cause = plugin.errors.get("", "")
    if cause and not plugin.has_collected:
        _refuse(parent, plugin.errors)
    return status, cause


def main() -> None:
    parent = Parent()
    start: Start = parent.request()
    guard = ImportGuard(start.scope)  # before pytest, which may itself use the project
    status, cause = _run_pytest(parent, start)
    sys.stdout.flush()
    audit = guard.audit() if start.wants_audit else Audit()
    parent.reply(Closed(status, audit, cause))
