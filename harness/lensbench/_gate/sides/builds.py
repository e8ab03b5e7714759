"""Build a side with its own back end, and give it an environment. All of it goes in the cache."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Sequence
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from .packaging import dependencies, is_extension
from .sources import Side
from .trees import cached, copy_files, digest, git

_COMPILER_SETTINGS = ("CC", "CXX", "FC", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "RUSTFLAGS")
_INTERPRETER = sys.version, sysconfig.get_platform()
_PATIENCE = 3600  # seconds


class BuildError(Exception):
    pass


def _install(python: str | Path, *arguments: str | Path, place: Path) -> None:
    if find_spec("pip"):
        other = [] if python == sys.executable else ["--python", python]
        command = [sys.executable, "-m", "pip", *other, "install", "--disable-pip-version-check"]
    elif uv := shutil.which("uv"):
        command = [uv, "pip", "install", "--python", python]
    else:
        raise BuildError("neither pip nor uv is installed. Install one of them")
    hidden = ("PYTHONPATH", "PIP_USER", "PIP_REQUIRE_VIRTUALENV", "GIT_DIR", "GIT_INDEX_FILE")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    try:
        done = subprocess.run(
            [*command, "--quiet", *arguments], cwd=place, env=environment, timeout=_PATIENCE,
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        raise BuildError("it did not finish within an hour") from None
    if done.returncode:
        lines = [line.strip() for line in done.stdout.decode(errors="replace").splitlines()]
        errors = [line for line in lines if "error" in line.lower() and "subprocess" not in line]
        raise BuildError(" | ".join((errors or lines)[:4])[:600])


def _scratch_copy(side: Side, files: Sequence[Path], target: Path) -> None:
    """A back end writes beside the source, and may ask git for the files and the version."""
    copy_files(side.top, files, target)
    who = "-c", "user.name=lensbench", "-c", "user.email=lensbench@example.invalid"
    quiet = (
        "-c",
        "commit.gpgSign=false",
        "-c",
        "tag.gpgSign=false",
        "-c",
        "core.hooksPath=/dev/null",
    )
    if git("init", "--quiet", place=target) is not None:
        for step in (("add", "--all", "--force"), ("commit", "-m", "build"), ("tag", "v0.0.0")):
            git(*who, *quiet, *step, place=target)


def build(side: Side, projects: Sequence[Path]) -> Path:
    """Return a folder with the side's projects installed in it. They are relative to its top."""
    files = [path for path in side.files if not is_extension(path)]

    def fill(site: Path) -> None:
        _scratch_copy(side, files, tree := site.with_name("tree"))
        arguments = ["--no-deps", "--target", str(site), *(str(tree / each) for each in projects)]
        try:
            _install(sys.executable, *arguments, place=site)
        except BuildError as error:
            try:  # with no network, the back end may still be installed
                _install(sys.executable, "--no-build-isolation", *arguments, place=site)
            except BuildError:
                raise error from None

    compiler = [os.environ.get(name) for name in _COMPILER_SETTINGS]
    return cached("builds", digest(side.top, files, projects, compiler, _INTERPRETER), fill)


def environment(side: Side, site: Path | None, for_tests: bool) -> Path:
    """Return the interpreter of an environment with what the side declares, and what we need."""
    declared = dependencies(side)
    built = list(metadata.distributions(path=[str(site)])) if site else []
    wanted = {*declared.required, *(line for dist in built for line in dist.requires or ())}
    wanted |= {*declared.for_tests, "pytest-benchmark"} if for_tests else {"numpy", "psutil"}
    own = tuple(f"{dist.name}{mark}" for dist in built for mark in "[ ")
    lines = sorted(line for line in wanted if not f"{line} ".startswith(own))

    def fill(folder: Path) -> None:
        venv.create(folder, symlinks=True)
        (listing := folder / "wanted.txt").write_text("\n".join(lines))
        (pins := folder / "pins.txt").write_text("\n".join(declared.locked))
        arguments: list[str | Path] = ["-r", listing, "-c", pins]
        place = folder
        if declared.files:  # such a file may install the project itself, which writes beside it
            _scratch_copy(side, side.files, tree := folder.with_name("tree"))
            for file in declared.files:
                place = (copy := tree / file.relative_to(side.top)).parent
                arguments += ["-r", copy]
        _install(folder / "bin/python", *arguments, place=place)

    key = digest(side.top, [], lines, sorted(declared.declared), _INTERPRETER, sys.base_prefix)
    return cached("environments", key, fill) / "bin/python"
