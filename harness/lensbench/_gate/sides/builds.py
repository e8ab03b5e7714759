"""Build a side with its own back end and give it an environment, or let it install itself.

What we build goes in the cache. What --install makes does not, since nobody knows what it reads.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from lensbench._timing.child import Timeouts

from . import packaging
from .cache import Entry, cached, uncached
from .files import is_binary, needs_compiling, walk
from .git import REPOSITORY_VARIABLES, git
from .layout import Interpreter, ask_python
from .sources import Side

# These would send an installer to the user's own folders.
_HIDDEN = {"PYTHONPATH", "PYTHONHOME", "UV_SYSTEM_PYTHON", *REPOSITORY_VARIABLES}
_HIDDEN |= {f"PIP_{name}" for name in ("USER", "TARGET", "PREFIX", "PYTHON", "REQUIRE_VIRTUALENV")}
# A build may read any variable. These only tell one shell or CI job from the next.
_INCIDENTAL = re.compile(
    r"_|(OLD)?PWD|SHLVL|COLUMNS|LINES|HOSTNAME|WINDOWID|INVOCATION_ID|JOURNAL_STREAM|SYSTEMD_EXEC_PID"
    r"|(TERM|TMUX|SSH_|XDG_|DBUS_|VSCODE_|GITHUB_|RUNNER_|ACTIONS_|CI_|PYTEST_|LENSBENCH_).*"
)
# For the gist of a log: a line that reports an error, and not a flag such as -Werror. Cython's
# errors have only their place.
_ERROR = re.compile(r"(error|exception)(\[\w+\])?:|\.(pyx?|pxd):\d+:\d+: ", re.IGNORECASE)
_NO_CAUSE = re.compile(r"warning|hint|subprocess-", re.IGNORECASE)
_COMMITTER = (
    "user.name=lensbench",
    "user.email=lensbench@example.invalid",
    "commit.gpgSign=false",
    "tag.gpgSign=false",
)
_LONGEST = 3600  # seconds


class BuildError(Exception):
    """A side failed to build. The message is the gist of the build's log."""


class UncompiledError(BuildError):
    """The build went on without its extension, as many do when the compiler fails."""


def errors_in(log: str) -> str:
    lines = dict.fromkeys(line.strip() for line in log.splitlines())
    errors = [line for line in lines if _ERROR.search(line) and not _NO_CAUSE.search(line)]
    return " | ".join(errors[:3])[:400]


def activating(python: str) -> dict[str, str]:
    """The variables that make a virtual environment the active one, for uv too."""
    home = Path(python).parents[1]
    return {
        "PATH": os.pathsep.join([str(home / "bin"), *os.get_exec_path()]),
        "VIRTUAL_ENV": str(home),
        "UV_PROJECT_ENVIRONMENT": str(home),
        "UV_PYTHON": python,
    }


def _inherited() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _HIDDEN}


def _installer(python: str) -> list[str]:
    """Return the command that installs: our own pip, or else uv, or else the environment's pip."""
    own_pip = find_spec("pip")
    if own_pip is None and (uv := shutil.which("uv")):
        return [uv, "pip", "install", "--python", python]
    pip = [python, "-m", "pip"]
    # This is what pip --python runs. It spares starting our own Python, which may need a setting.
    runner = own_pip and own_pip.origin and Path(own_pip.origin).with_name("__pip-runner__.py")
    if runner and runner.exists() and python != sys.executable:
        pip = [python, str(runner)]
    return [*pip, "install", "--disable-pip-version-check"]


def _scratch_copy(side: Side, files: Sequence[Path], target: Path) -> None:
    """A back end writes beside the source, and may ask git for the files and the version."""
    side.copy_to(target, files)
    steps: list[tuple[str, ...]] = [("add", "--all", "--force")]
    if side.commit is None:  # it has no history, so one is made up
        steps = [("init",), *steps, ("commit", "-m", "build"), ("tag", "v0.0.0")]
    settings = [word for setting in _COMMITTER for word in ("-c", setting)]
    for step in steps:
        if git(*settings, *step, place=target) is None:
            return


def _meant_to_compile(side: Side, tree: Path, built: Sequence[packaging.Distribution]) -> bool:
    """An extension that is opt-in leaves neither of these signs."""
    is_for_one_platform = not all(distribution.is_pure for distribution in built)
    has_started_compiler = any(tree.glob("**/build/temp.*-*/"))  # setuptools makes this for it
    return has_started_compiler or (is_for_one_platform and any(map(needs_compiling, side.files)))


@dataclass(frozen=True)
class Installation:
    """The Python environment that the ``--install`` command made for base or for head.

    Attributes
    ----------
    tree, made
        The checkout that it ran in and, relative to that, the files that it added.
    site, own
        The environment's folder of packages, and the files there that came from the checkout.
    added
        The packages that the gate needs, and that the command left out.
    log
        What the command printed.
    """

    interpreter: Interpreter
    tree: Path
    made: list[Path]
    site: Path
    own: frozenset[str]
    added: list[str]
    log: str


def _built_from(tree: Path, made: Collection[Path], site: Path) -> list[packaging.Distribution]:
    """The packages that came from a checkout, whether directly or by way of a wheel."""
    scripts = (path for path in walk(tree) if path.name in packaging.PACKAGING_FILES)
    declared = {packaging.declared_name(tree / path.parent) for path in scripts}
    wheels = {packaging.normal_name(p.name.partition("-")[0]) for p in made if p.suffix == ".whl"}
    return [
        distribution
        for distribution in packaging.distributions([site])
        if distribution.name in declared & wheels
        or (distribution.source and distribution.source.is_relative_to(tree))
    ]


@dataclass(frozen=True)
class Builder:
    """Builds and installs one side. All that its commands print is added to ``log``."""

    interpreter: Interpreter
    timeouts: Timeouts
    log: list[str]

    def _run(
        self, *command: str | Path, place: Path, variables: dict[str, str] | None = None
    ) -> None:
        seconds = min(_LONGEST, self.timeouts.left())
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            process = subprocess.Popen(
                command,
                cwd=place,
                env=variables or _inherited(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # so that its compilers can be stopped with it
            )
            try:
                status = process.wait(seconds)
            except subprocess.TimeoutExpired:
                self.timeouts.left()  # which raises, if it was the whole check's time that ran out
                raise BuildError("it did not finish within an hour") from None
            finally:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                output.seek(0)
                printed = output.read()
                self.log.append(printed)
        if status:
            last_words = " ".join(printed.split())[-400:]
            raise BuildError(errors_in(printed) or last_words or f"its status was {status}")

    def install(self, python: str | Path, *arguments: str | Path, place: Path) -> None:
        self._run(*_installer(str(python)), *arguments, place=place)

    def _key(self, side: Side, files: Sequence[Path], *more: object) -> str:
        settings = sorted(
            setting for setting in _inherited().items() if not _INCIDENTAL.fullmatch(setting[0])
        )
        python = self.interpreter.version, self.interpreter.prefixes, sysconfig.get_platform()
        return side.digest(files, *more, settings, python)

    def build(self, side: Side, projects: Sequence[Path]) -> Entry:
        """Return a folder with the side's projects installed in it."""
        python = self.interpreter.python
        files = [path for path in side.files if not packaging.is_extension(path)]

        def fill(site: Path) -> str:
            tree = site.parents[1] / "tree"
            _scratch_copy(side, files, tree)
            # Without --verbose, an installer hides the errors that a back end has passed over.
            arguments = ["--verbose", "--no-deps", "--target", str(site)]
            arguments += [str(tree / project) for project in projects]
            try:
                self.install(python, *arguments, place=site)
            except BuildError as error:
                try:  # with no network, the back end may still be installed
                    self.install(python, "--no-build-isolation", *arguments, place=site)
                except BuildError:
                    raise error from None
            has_binaries = any(map(is_binary, site.rglob("*")))
            if not has_binaries and _meant_to_compile(side, tree, packaging.distributions([site])):
                raise UncompiledError
            return self.log[-1]

        # The version may come from the last tag.
        tag = side.commit and git(
            "describe", "--tags", "--abbrev=0", side.commit, place=side.repository
        )
        entry = cached("builds", self._key(side, files, projects, tag), fill)
        if entry.is_reused:
            self.log.append(entry.log)
        return entry

    def environment(self, side: Side, site: Path | None, for_tests: bool, scratch: Path) -> Entry:
        """Return an environment with what the side declares, and what we need."""
        declared = packaging.dependencies(side)
        built = list(metadata.distributions(path=[str(site)] if site else []))
        wanted = {*declared.required, *(line for dist in built for line in dist.requires or ())}
        wanted |= {*declared.for_tests, "pytest-benchmark"} if for_tests else {"numpy", "psutil"}
        # One of a project's extras may name the project itself, which must not be downloaded.
        itself = {packaging.normal_name(dist.name) for dist in built}
        lines = sorted(line for line in wanted if packaging.required_name(line) not in itself)

        def fill(folder: Path) -> None:
            self._run(self.interpreter.python, "-m", "venv", "--without-pip", folder, place=folder)
            (folder / "wanted.txt").write_text("\n".join(lines))
            (folder / "pins.txt").write_text("\n".join(declared.locked))
            arguments: list[str | Path] = ["-r", folder / "wanted.txt", "-c", folder / "pins.txt"]
            place = folder
            if declared.files:  # such a file may install the project itself, which writes beside it
                tree = folder.parents[1] / "tree"
                _scratch_copy(side, side.files, tree)
                for file in declared.files:
                    copy = tree / file.relative_to(side.top)
                    arguments += ["-r", copy]
                    place = copy.parent
            self.install(folder / "bin/python", *arguments, place=place)

        # A key cannot hold what is behind a path, an address or an option.
        requirements = [*lines, *declared.listed]
        if not all(map(packaging.is_plain_requirement, requirements)):
            return uncached(scratch, fill)
        return cached(
            "environments", self._key(side, [], requirements, sorted(declared.locked)), fill
        )

    def add_pip(self, python: str, place: Path) -> None:
        """Install pip into an environment.

        Without a pip of its own, a command would find the user's, and install into theirs.
        """
        try:
            self._run(python, "-m", "ensurepip", "--default-pip", place=place)
        except BuildError:  # Debian's Python comes without it
            self.install(python, "pip", place=place)

    def run_command(
        self, side: Side, command: str, tree: Path, tools: Sequence[str]
    ) -> Installation:
        """Run the user's command in a new checkout at ``tree``, with a new environment active."""
        _scratch_copy(side, side.files, tree)
        home = tree.with_name(f"{tree.name}-environment")
        python = str(home / "bin/python")
        self._run(self.interpreter.python, "-m", "venv", "--without-pip", home, place=tree)
        self.add_pip(python, home)
        variables = _inherited() | activating(python)
        variables.pop("CONDA_PREFIX", None)  # maturin refuses to choose between two environments
        variables["PIP_VERBOSE"] = "1"  # or it hides the errors that a back end has passed over
        self._run("sh", "-c", command, place=tree / side.place, variables=variables)
        log = self.log[-1]

        interpreter = ask_python(python, "--install", variables)
        added = [tool for tool in tools if tool not in interpreter.tools]
        if added:
            self.install(python, *added, place=home)
        site = next(home.glob("lib/*/site-packages"))
        made = sorted(set(walk(tree)) - set(side.files))
        built = _built_from(tree, made, site)
        own = frozenset(file for distribution in built for file in distribution.files())
        has_binaries = any(is_binary(tree / file) for file in [*map(str, made), *own])
        if not has_binaries and _meant_to_compile(side, tree, built):
            raise UncompiledError
        return Installation(interpreter, tree, made, site, own, added, log)
