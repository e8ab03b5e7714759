"""Tasks. They run in the environment that nox is installed in: ``pip install -e ".[dev]"``."""

import sys
import tempfile
from pathlib import Path

import nox

nox.options.default_venv_backend = "none"
nox.options.sessions = ["lint", "types", "tests"]


def run(session, *arguments):
    session.run(sys.executable, "-m", *arguments)


@nox.session
def lint(session):
    """Check the style of all code, and the layers of the source."""
    run(session, "ruff", "check", ".")
    run(session, "ruff", "format", "--check", ".")
    session.run(str(Path(sys.executable).with_name("lint-imports")), "--no-cache")


@nox.session
def types(session):
    """Check the source with strict mypy."""
    run(session, "mypy")


@nox.session
def tests(session):
    """Run the tests. None depends on a clock."""
    on_all_cores = [
        "--numprocesses",
        "auto",
        "--dist",
        "worksteal",
    ]  # the gate's tests are the longest
    run(session, "pytest", *(session.posargs or on_all_cores))


@nox.session
def quick(session):
    """Run the tests that start no process and compile little, for everyday use."""
    run(session, "pytest", "--numprocesses", "auto", "-m", "not slow", *session.posargs)


@nox.session
def browser(session):
    """Test the report in Chromium, on a phone and in print. It needs the extra `browser`."""
    run(session, "pytest", "tests/browser", *session.posargs)


@nox.session
def coverage(session):
    """Run the tests, and report the branches that they and their child processes miss."""
    with tempfile.TemporaryDirectory() as folder:
        # Child processes run in other folders, so they need whole paths.
        session.env["COVERAGE_FILE"] = f"{folder}/data"
        tests = session.posargs or ["--numprocesses", "auto"]
        try:
            run(session, "coverage", "run", "--module", "pytest", *tests)
        finally:
            run(session, "coverage", "combine", "--quiet")
            run(session, "coverage", "report")


@nox.session
def reference(session):
    """Write docs/reference.md from the docstrings."""
    session.run(sys.executable, "docs/make_reference.py")


@nox.session
def build(session):
    """Build the wheel, and run a quick sweep from it outside the checkout."""
    with tempfile.TemporaryDirectory() as folder:
        run(session, "build", "--outdir", folder)
        run(session, "venv", f"{folder}/venv")
        (wheel,) = Path(folder).glob("*.whl")
        session.run(f"{folder}/venv/bin/pip", "install", "--quiet", str(wheel))
        with session.chdir(folder):
            session.run(f"{folder}/venv/bin/lensbench", "sweep", "--quick")


@nox.session
def benchmarks(session):
    """Run the pytest-benchmark suite."""
    run(session, "pytest", "tests/benchmarks", *session.posargs)


@nox.session
def figure(session):
    """Run the full sweep, and draw the paper's timing figure in runs/."""
    run(session, "lensbench", "sweep", *session.posargs)


@nox.session
def gate(session):
    """Check the working tree against main, or with the options given after --."""
    run(session, "lensbench", "check", *session.posargs)
