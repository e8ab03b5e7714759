"""The Python environment in which both sides run."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

_QUESTION = """
import importlib.util, json, sys
del sys.path[:not getattr(sys.flags, "safe_path", False)]
has_pytest = importlib.util.find_spec("pytest") is not None
print(json.dumps([sys.version_info[:2], sys.version, sys.prefix, sys.path, has_pytest]))
"""


@dataclass(frozen=True)
class Interpreter:
    python: str
    version: str
    prefix: Path
    paths: list[Path]
    has_pytest: bool


def _asked(python: str) -> Interpreter:
    try:
        done = subprocess.run(
            [python, "-B", "-c", _QUESTION],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        )
        release, version, prefix, paths, has_pytest = json.loads(done.stdout.splitlines()[-1])
    except (OSError, ValueError, TypeError, IndexError, subprocess.TimeoutExpired):
        raise ValueError(
            f"--python {python} does not run as Python. Give one such as .venv/bin/python."
        ) from None
    if release < [3, 10]:
        raise ValueError(f"{python} is Python {version.split()[0]}. Give --python 3.10 or newer.")
    folders = [Path(entry).resolve() for entry in paths if entry]
    return Interpreter(python, version, Path(prefix).resolve(), folders, has_pytest)


def _active() -> str:
    for variable in ("VIRTUAL_ENV", "CONDA_PREFIX"):
        if os.environ.get(variable):
            return os.environ[variable]
    return shutil.which("python") or shutil.which("python3") or sys.executable


def find_interpreter(given: str | None, for_suite: bool) -> Interpreter:
    """``given`` may be a program, its name on the PATH, or the folder of its environment."""
    if given is None:
        if for_suite and find_spec("pytest_benchmark") is None:
            given = _active()
        else:
            given = sys.executable
    path = Path(given).expanduser()
    if path.is_dir():
        path = path / "bin" / "python"
    # Not resolved: a virtual environment's Python is a link to the one that it was made from.
    return _asked(str(Path(shutil.which(path) or path).absolute()))
