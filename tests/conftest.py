import os
import shutil
import subprocess
import sys
import textwrap
import tomllib
import venv
import warnings
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import settings
from packaging.requirements import Requirement

from lensbench._cli import main
from lensbench._output.files import SIGNATURE
from projects import CODE, SUITE, Project

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep wisdom and exported revisions out of the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LENSBENCH_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def no_remembered_probe(private_cache):
    """One test's clock must not make another's look busy."""
    shutil.rmtree(Path(os.environ["LENSBENCH_CACHE"], "quiet"), ignore_errors=True)


@pytest.fixture(autouse=True)
def restored_environment():
    """Dask's LocalCluster leaves variables in the environment, which later tests would inherit."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="session")
def outside_data():
    folder = os.environ.get("LENSBENCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LENSBENCH_DATA to the folder of public data sets (docs/validation.md)")
    return Path(folder)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder, and return its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
    # Real workers have a real clock, and no test may depend on whether the machine is busy.
    monkeypatch.setattr("lensbench._timing.machine.BUSY_ABOVE", 1e9)
    monkeypatch.delenv("LENSBENCH_DEBUG", raising=False)

    def run(*arguments):
        # Outside pytest, Python hides the deprecations of one dependency by another.
        as_for_users = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
        with as_for_users, pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert "LENSBENCH_DEBUG" not in err, "an error that no message was written for"
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def project(cli, monkeypatch):
    return Project(cli, monkeypatch)


@pytest.fixture
def suite(project):
    project.write("src/mine/work.py", CODE)
    project.write("tests/test_speed.py", SUITE)
    return project


@pytest.fixture(scope="session")
def light_installation(tmp_path_factory):
    """The `bin` of an environment with lensbench, the group `gate`, and what that group needs."""
    root = Path(__file__).parents[1]
    home = tmp_path_factory.mktemp("light")
    venv.create(home, symlinks=True)
    (site,) = home.glob("lib/*/site-packages")
    (site / "lensbench.pth").write_text(f"{root / 'harness'}\n{root / 'solvers'}")
    group = tomllib.loads((root / "pyproject.toml").read_text())["dependency-groups"]["gate"]
    waiting = [*map(Requirement, group), Requirement("lensbench")]
    while waiting:
        distribution = metadata.distribution(waiting.pop().name)
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (name.endswith(".pth") or (site / name).exists()):
                (site / name).symlink_to(distribution.locate_file(name))
        if distribution.name != "lensbench":
            needs = map(Requirement, distribution.requires or ())
            waiting += [need for need in needs if not need.marker or need.marker.evaluate()]
    command = home / "bin/lensbench"
    command.write_text(f'#!/bin/sh\nexec "{home}/bin/python" -m lensbench "$@"\n')
    command.chmod(0o755)
    return home / "bin"


@pytest.fixture(scope="session")
def samples():
    """One file of each released format. These are never rewritten."""
    return Path(__file__).parent / "samples"


@pytest.fixture
def python():
    """Run code in a process of its own, where it may crash or hang, and return its output."""

    def run(code, **environment):
        command = [sys.executable, "-c", textwrap.dedent(code)]
        environment = os.environ | {name: str(value) for name, value in environment.items()}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=240)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests that look at no figure. Saving those of one sweep takes several seconds."""
    blank = SIGNATURE.encode()
    monkeypatch.setattr(
        "lensbench._output.style._PublishableFigure.savefig",
        lambda _, file, **__: file.write(blank),
    )


# Files whose tests start processes, or simulate, fit or draw for seconds.
SLOW_FILES = {
    "acting", "advice", "builds", "command", "compiled", "ensemble", "from_python", "gaps", "gate",
    "history", "installs", "mass", "noise", "ordinary_runs", "plot", "plugin", "processes",
    "results", "rule", "sheet", "simulation", "suites", "sweep", "sweep_command",
    "changes", "lost_work", "own_advice", "own_problem",
}  # fmt: skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
