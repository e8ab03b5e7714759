"""The files that a side used in its own process and in its children, from an audit hook's log."""

import ast
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lensbench._timing.guard import HARNESS, Audit, Scope

from .sides.files import is_source, text_of
from .sides.roles import Role, SideError
from .sides.usage import Usage
from .sides.workspace import Workspace

_WATCHER = HARNESS / "_gate/plugin/watcher"
_PYTHON = re.compile(r"(python|pypy)[\d.]*t?")
_IGNORES_PYTHONPATH = re.compile(r"-[bBdOqPsSuv]*[IE]\w*")
_WHERE = """
import importlib.util, sys
for spec in map(importlib.util.find_spec, sys.argv[1:]):
    print(spec and spec.origin or "")
"""


@dataclass(frozen=True)
class _Command:
    """A child process, as the watcher saw it start."""

    words: list[str]
    folder: str
    path: str
    python_path: str


def _events(log: Path) -> Iterator[tuple[str, Path, object]]:
    for line in dict.fromkeys(text_of(log).splitlines()):
        with suppress(ValueError, SyntaxError):  # a process may have been killed in mid-line
            kind, folder, what = ast.literal_eval(line)
            yield kind, Path(folder), what


def _words_of(command: _Command) -> list[str]:
    is_shell = Path(command.words[0]).name in ("sh", "bash") and command.words[1:2] == ["-c"]
    if is_shell:
        with suppress(ValueError, IndexError):
            return shlex.split(command.words[2]) or command.words
    return command.words


def _is_launcher(file: Path) -> bool:
    """Say whether a file is only the launcher of an installed command.

    pip writes a script for each command. It only imports the code, which is watched in turn.
    """
    return file.parent.name == "bin" and "sys.exit(" in text_of(file)[:1000]


class AccessLog:
    """The log of one process of a dry run and its Python children. Its files are at ``top``.

    Base may not even read the ``forbidden`` files, which are head's changed ones.
    """

    def __init__(
        self,
        workspace: Workspace,
        role: Role,
        top: Path,
        scope: Scope,
        shared: Collection[Path] = (),
    ) -> None:
        self._workspace = workspace
        self._role = role
        self._top = top
        self._scope = scope
        self._log = Path(tempfile.mkdtemp(dir=workspace.scratch)) / "watched.log"
        self._audit = Audit()
        changed = {workspace.sides.head.top / p for p in workspace.changed if p not in shared}
        self._forbidden = changed if role is Role.BASE else set()

    def added_to(self, variables: dict[str, str]) -> dict[str, str]:
        paths = filter(None, (str(_WATCHER), variables.get("PYTHONPATH")))
        return variables | {
            "LENSBENCH_WATCH": str(self._log),
            "LENSBENCH_WATCH_TOP": str(self._top),
            "PYTHONPATH": os.pathsep.join(paths),
        }

    def usage(self, audit: Audit) -> Usage:
        """Return all that was used: by the process's own ``audit``, and by the log."""
        listings = []
        has_written = False
        for kind, folder, what in _events(self._log):
            if isinstance(what, dict):
                self._ran(folder, _Command(**what))
            elif isinstance(what, tuple):
                listings.append(Path(os.path.normpath(folder / what[0])))
            elif kind == "write":
                has_written = True
            else:
                self._used(folder / str(what), is_code=kind == "load")
        own = tuple(self._original(Path(file)) for file in (*audit.own, *self._audit.own))
        foreign = tuple(map(Path, (*audit.foreign, *self._audit.foreign)))
        return Usage(own, foreign, tuple(audit.missed), tuple(listings), has_written)

    def _original(self, file: Path) -> Path:
        """Return the side's own file, in place of its copy in a checkout."""
        installation = self._workspace.prepared[self._role].installation
        for copy in [self._top] if installation is None else [self._top, installation.tree]:
            if file.is_relative_to(copy):
                return self._workspace.sides[self._role].top / file.relative_to(copy)
        return file

    def _used(self, file: Path, is_code: bool) -> None:
        if not os.path.isfile(file):  # noqa: PTH113 (it may be any text, and too long for a path)
            return
        file = Path(os.path.normpath(file))
        owner = self._scope.whose(str(file))
        # Source that is only read, as for a traceback, has not been run.
        if owner == "own" and (is_code or not is_source(file)):
            self._audit.own.append(str(file))
        elif owner == "foreign" and not file.is_relative_to(HARNESS):
            has_run_it = is_code and not _is_launcher(file)
            if has_run_it or file in self._forbidden:
                self._audit.foreign.append(str(file))

    def _ran(self, folder: Path, command: _Command) -> None:
        folder /= command.folder
        program, *arguments = _words_of(command)
        if "/" not in program:
            program = shutil.which(program, path=command.path) or program
        self._used(folder / program, is_code=True)
        for word in arguments:
            self._used(folder / word, is_code=is_source(Path(word)))
        is_python = bool(_PYTHON.fullmatch(Path(program).name))
        flags = list(filter(_IGNORES_PYTHONPATH.fullmatch, arguments[:3]))
        needed = (str(_WATCHER), *self._scope.roots[:1])
        is_watched = is_python and not flags and all(f in command.python_path for f in needed)
        if is_python and not is_watched:
            words = [str(folder / program), *arguments]
            self._check_python(folder, words, flags, command.python_path)

    def _check_python(
        self, folder: Path, words: list[str], flags: list[str], python_path: str
    ) -> None:
        """A Python that ignores PYTHONPATH is not watched, so ask where it finds the project."""
        names = sorted(filter(str.isidentifier, self._scope.names))
        if "-c" in words:  # all that it imports is there to see
            names = [name for name in names if name in re.findall(r"\w+", " ".join(words[1:]))]
        isolation = []
        if any("I" in flag for flag in flags):
            isolation = ["-I"]
        elif flags:
            isolation = ["-E"]
        try:
            answer = subprocess.run(
                [words[0], "-B", *isolation, "-c", _WHERE, *names],
                cwd=folder if folder.is_dir() else None,
                env={**os.environ, "PYTHONPATH": python_path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=60,
            )
        except (OSError, subprocess.TimeoutExpired):
            return  # the benchmark's own call has failed too
        for file in filter(None, os.fsdecode(answer.stdout).splitlines()):
            if self._scope.whose(file) == "foreign":
                raise SideError(
                    self._role,
                    f"a child process takes {file}, which is not this side's own. Let the child "
                    "inherit PYTHONPATH, without -I or -E",
                )
            self._used(folder / file, is_code=True)
