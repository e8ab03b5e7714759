"""Small git repositories for the gate. Their code spends time on the workers' fake clock."""

import json
import os
import subprocess
from pathlib import Path

from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.roles import Both
from lensbench._gate.sides.workspace import CheckContext, prepare
from lensbench._output.progress import silent
from lensbench._timing.child import Timeouts

SOLVER = """import time
from truths import plain_dct
COST = 0.05
def make(shape, spacing):
    def solve(u1, u2):
        time.spend(COST)
        return plain_dct(u1, u2, (spacing, spacing), order=4) * 1
    return solve
"""
CODE = """import time
def double(x):
    time.spend(0.05)
    return 2 * x
"""
SUITE = """import pytest
from mine.work import double

def test_double(benchmark):
    assert benchmark(double, x=2) == 4
"""
# A back end with no requirements, so that a build needs no network. It packs lib/ or src/.
BACK_END = """import pathlib, zipfile
def build_wheel(folder, config_settings=None, metadata_directory=None):
    root = pathlib.Path("lib" if pathlib.Path("lib").exists() else "src")
    for template in root.rglob("*.in"):
        template.with_suffix(".py").write_text(template.read_text())
    with zipfile.ZipFile(f"{folder}/mine-1-py3-none-any.whl", "w") as wheel:
        for file in root.rglob("*.py"):
            wheel.write(file, file.relative_to(root))
        metadata = "Metadata-Version: 2.1\\nName: mine\\nVersion: 1"
        wheel.writestr("mine-1.dist-info/METADATA", metadata)
        wheel.writestr("mine-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true")
        wheel.writestr("mine-1.dist-info/RECORD", "")
    return "mine-1-py3-none-any.whl"
"""
PYPROJECT = """[build-system]
requires = []
build-backend = "back_end"
backend-path = ["."]
[project]
name = "mine"
version = "1"
dependencies = []
"""


def by_name(report):
    return {case["case"].partition("::")[2]: case for case in report["cases"]}


def git(*arguments):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    return subprocess.check_output(["git", *identity, *arguments], text=True)


def workspace_of(base, head, scratch=Path(), **options):
    """Prepare two sides, as the first step of a check does."""
    settings = GateSettings(**options)
    context = CheckContext(Both(base, head), settings, scratch, Timeouts(), Both([], []), ())
    return prepare(context, silent)


class Project:
    """In the current folder. Starts with a solver under src/, not yet committed."""

    def __init__(self, cli, monkeypatch):
        self._cli = cli
        self._patch = monkeypatch
        clock = Path(__file__).parent / "virtual_time"
        monkeypatch.setenv("PYTHONPATH", str(clock), prepend=os.pathsep)
        monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
        monkeypatch.setenv("PYTEST_PLUGINS", "pytest_benchmark.plugin")
        monkeypatch.setenv("PIP_NO_INDEX", "1")
        # This clock has no noise, so two pairs say as much as six.
        monkeypatch.setattr("lensbench._gate.decision.LOOKS", (2, 3, 64))
        monkeypatch.setattr("lensbench._gate.pairs._MOST_LANES", 1)  # the tests share the cores
        self.explain_regressions(0)
        self.write("src/mine/solver.py", SOLVER)
        self.write("src/mine/__init__.py", "")
        git("init", "-q", "-b", "main")

    def explain_regressions(self, most):
        """Profiling takes another pair of processes, which few tests need."""
        self._patch.setattr("lensbench._gate.comparison._MOST_EXPLAINED", most)

    def write(self, name, text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)

    def edit(self, old, new, name="src/mine/solver.py"):
        assert old in Path(name).read_text()
        self.write(name, Path(name).read_text().replace(old, new))

    def package(self):
        self.write("back_end.py", BACK_END)
        self.write("pyproject.toml", PYPROJECT)

    def commit(self):
        git("add", "-A")
        git("commit", "-qm", "change", "--allow-empty")

    def install(self, site, source="src"):
        """Put a copy of the working tree's code where Python finds it, as pip would."""
        files = [path.relative_to(source) for path in Path(source).rglob("*.py")]
        for path in files:
            self.write(site / path, (source / path).read_text())
        self.write(
            site / "mine-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mine\nVersion: 1"
        )
        self.write(site / "mine-1.dist-info/RECORD", "".join(f"{path},,\n" for path in files))
        self._patch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        self._patch.syspath_prepend(site)

    def check(self, *options, base="main", always_time=True):
        """Return the report, with ``verdicts`` added. The repository must be left as it was."""
        before = self._snapshot()
        timing = "--always-time" if always_time else "--no-always-time"
        result = self._cli("check", "--base", base, "--json", timing, *options)
        assert self._snapshot() == before
        assert result.out, result.err
        report = json.loads(result.out)
        assert report["status"] == result.status
        notes = " ".join(note for case in report["cases"] for note in case["notes"])
        return report | {"verdicts": [case["verdict"] for case in report["cases"]], "said": notes}

    @staticmethod
    def _snapshot():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
