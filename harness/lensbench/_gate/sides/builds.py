"""Build a side with its own back end, and give it an environment. All of it goes in the cache."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from lensbench._timing.child import Patience

from .cache import cached
from .files import copy_files, digest
from .git import REPOSITORY_VARIABLES, git
from .interpreter import Interpreter
from .packaging import dependencies, is_extension
from .sources import Side

_COMPILER_SETTINGS = ("CC", "CXX", "FC", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "RUSTFLAGS")
_HIDDEN = ("PYTHONPATH", "PIP_USER", "PIP_REQUIRE_VIRTUALENV", *REPOSITORY_VARIABLES)
_COMMITTER = (
    "user.name=lensbench",
    "user.email=lensbench@example.invalid",
    "commit.gpgSign=false",
    "tag.gpgSign=false",
)
_LONGEST = 3600  # seconds


class BuildError(Exception):
    pass


def _installer(python: str) -> list[str]:
    """Our own pip, or else uv, or else the pip of that environment."""
    if find_spec("pip") and python != sys.executable:
        pip = [sys.executable, "-m", "pip", "--python", python]
    elif not find_spec("pip") and (uv := shutil.which("uv")):
        return [uv, "pip", "install", "--python", python]
    else:
        pip = [python, "-m", "pip"]
    return [*pip, "install", "--disable-pip-version-check"]


def _scratch_copy(side: Side, files: Sequence[Path], target: Path) -> None:
    """A back end writes beside the source, and may ask git for the files and the version."""
    copy_files(side.top, files, target, side.repository)
    settings = [word for setting in _COMMITTER for word in ("-c", setting)]
    if git("init", "--quiet", place=target) is not None:
        for step in (("add", "--all", "--force"), ("commit", "-m", "build"), ("tag", "v0.0.0")):
            git(*settings, *step, place=target)


@dataclass(frozen=True)
class Builder:
    interpreter: Interpreter
    patience: Patience

    def _run(self, *command: str | Path, place: Path) -> None:
        try:
            done = subprocess.run(
                command,
                cwd=place,
                env={name: value for name, value in os.environ.items() if name not in _HIDDEN},
                timeout=min(_LONGEST, self.patience.left()),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        except subprocess.TimeoutExpired:
            self.patience.left()  # which raises, if it was the whole check's time that ran out
            raise BuildError("it did not finish within an hour") from None
        if done.returncode:
            lines = [line.strip() for line in done.stdout.decode(errors="replace").splitlines()]
            errors = [
                text for text in lines if "error" in text.lower() and "subprocess" not in text
            ]
            raise BuildError(" | ".join((errors or lines)[:4])[:600])

    def install(self, python: str | Path, *arguments: str | Path, place: Path) -> None:
        self._run(*_installer(str(python)), "--quiet", *arguments, place=place)

    def _key(self, top: Path, files: Sequence[Path], *more: object) -> str:
        return digest(top, files, *more, self.interpreter.version, sysconfig.get_platform())

    def build(self, side: Side, projects: Sequence[Path]) -> Path:
        """Return a folder with the side's projects installed in it."""
        python = self.interpreter.python
        files = [path for path in side.files if not is_extension(path)]

        def fill(site: Path) -> None:
            tree = site.with_name("tree")
            _scratch_copy(side, files, tree)
            arguments = ["--no-deps", "--target", str(site), *(str(tree / p) for p in projects)]
            try:
                self.install(python, *arguments, place=site)
            except BuildError as error:
                try:  # with no network, the back end may still be installed
                    self.install(python, "--no-build-isolation", *arguments, place=site)
                except BuildError:
                    raise error from None

        compiler = [os.environ.get(name) for name in _COMPILER_SETTINGS]
        return cached("builds", self._key(side.top, files, projects, compiler), fill)

    def environment(self, side: Side, site: Path | None, for_tests: bool) -> Path:
        """Return the Python of an environment with what the side declares, and what we need."""
        declared = dependencies(side)
        built = []
        if site is not None:
            built = list(metadata.distributions(path=[str(site)]))
        wanted = {*declared.required, *(line for dist in built for line in dist.requires or ())}
        if for_tests:
            wanted |= {*declared.for_tests, "pytest-benchmark"}
        else:
            wanted |= {"numpy", "psutil"}
        # One of a project's extras may name the project itself, which must not be downloaded.
        itself = tuple(f"{dist.name}{mark}" for dist in built for mark in "[ ")
        lines = sorted(line for line in wanted if not f"{line} ".startswith(itself))

        def fill(folder: Path) -> None:
            self._run(self.interpreter.python, "-m", "venv", "--without-pip", folder, place=folder)
            (folder / "wanted.txt").write_text("\n".join(lines))
            (folder / "pins.txt").write_text("\n".join(declared.locked))
            arguments: list[str | Path] = ["-r", folder / "wanted.txt", "-c", folder / "pins.txt"]
            place = folder
            if declared.files:  # such a file may install the project itself, which writes beside it
                tree = folder.with_name("tree")
                _scratch_copy(side, side.files, tree)
                for file in declared.files:
                    copy = tree / file.relative_to(side.top)
                    arguments += ["-r", copy]
                    place = copy.parent
            self.install(folder / "bin/python", *arguments, place=place)

        original = Path(self.interpreter.python).resolve()
        key = self._key(side.top, [], lines, sorted(declared.declared), original)
        return cached("environments", key, fill) / "bin/python"
