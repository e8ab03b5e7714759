"""When cases may pass untimed: if only documentation has changed, and none of them touched it.

Every other change is timed, since a few calls cannot show what a later one will read. Python's own
records cannot show what C code or another program opens, so the kernel is asked.
"""

import ctypes
import os
import struct
import sys
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from .settings import matches_path
from .sides import packaging
from .sides.git import git
from .sides.roles import Both
from .sides.usage import Usage
from .sides.workspace import Workspace

# From the kernel's inotify.h.
_IN_OPEN = 0x20
_IN_CLOSE = 0x18  # asked for too, since the kernel merges like events that follow each other
_IN_Q_OVERFLOW = 0x4000
_EVENT = struct.Struct("iIII")  # the watch, the mask, a cookie, and the length of a name


class InotifyWatcher:
    """Tells which of some files and folders any process opens. Raises OSError if it cannot."""

    def __init__(self, paths: Collection[Path]) -> None:
        if sys.platform != "linux":
            raise OSError("only Linux tells which files are opened")
        self._libc = ctypes.CDLL(None, use_errno=True)
        descriptor = self._checked(self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC))
        self._events = os.fdopen(descriptor, "rb", buffering=0)
        self._watched = {self._watch(path): path for path in paths}
        for path in list(paths)[:1]:  # some file systems take a watch, and never report
            os.close(os.open(path, os.O_RDONLY))
            if not list(self.opened()):
                raise OSError("this file system does not tell which files are opened")

    @staticmethod
    def _checked(result: int) -> int:
        if result < 0:
            raise OSError(f"files cannot be watched ({os.strerror(ctypes.get_errno())})")
        return result

    def _watch(self, path: Path) -> int:
        events = _IN_OPEN | _IN_CLOSE
        watch = self._libc.inotify_add_watch(self._events.fileno(), os.fsencode(path), events)
        return self._checked(watch)

    def opened(self) -> Iterator[Path]:
        """Yield a path for each time that it was opened, since the last call."""
        while data := self._events.read(1 << 16):
            offset = 0
            while offset < len(data):
                watch, mask, _, length = _EVENT.unpack_from(data, offset)
                offset += _EVENT.size + length
                if mask & _IN_Q_OVERFLOW:
                    raise OSError("too many files were opened to tell which")
                # An event with a name is of a file inside a watched folder.
                if mask & _IN_OPEN and not length:
                    yield self._watched[watch]

    def close(self) -> None:
        self._events.close()


def settle_index(top: Path) -> None:
    """Bring a checkout's index up to date, so that git need only look at its files' times."""
    index = top / ".git/index"
    if index.is_file():
        git("add", "--update", place=top)
        later = time.time() + 2  # git distrusts a file that is as new as the index
        os.utime(index, (later, later))


def _why_it_may_matter(workspace: Workspace, path: Path, patterns: Sequence[str]) -> str | None:
    """Say why a changed path is not mere documentation, unless it is."""
    if not any(matches_path(path, pattern) for pattern in patterns):
        return f"{path} has changed, and is neither documentation nor in paths-ignore"
    for side in workspace.sides:
        if path in side.entries and not side.entries[path].is_file:
            return f"{path} has changed, and is a link or a submodule"
        if any(folder / "__init__.py" in side.entries for folder in path.parents):
            return f"{path} has changed, and is inside a package"
    return None


def _evident_reason_to_time(workspace: Workspace) -> str | None:
    settings = workspace.settings
    if settings.always_time:
        return "--always-time was given"
    for path in workspace.changed:
        if reason := _why_it_may_matter(workspace, path, settings.ignored_paths):
            return reason
    if settings.install or settings.isolate or settings.base_python:
        return "each side has an environment of its own"
    if workspace.is_built:
        return "each side has a build of its own"
    if packaging.difference(*workspace.sides):
        return "the sides declare different dependencies"
    return None


def rule_for_untimed(workspace: Workspace) -> str:
    """Say by which rule the changes were no reason to time."""
    settings = workspace.settings
    if not workspace.changed:
        return "no file differs between the sides"
    patterns = [
        pattern
        for pattern in settings.ignored_paths
        if any(matches_path(path, pattern) for path in workspace.changed)
    ]
    is_own = not set(patterns).isdisjoint(settings.paths_ignore or ())
    rule = "the project's paths-ignore" if is_own else "documentation"
    return f"every change is in {rule} ({', '.join(patterns)}), and no case opened it"


class FileAccessTracker:
    """Watches the changed files during a dry run, in the sides' copies at ``tops``.

    Make it once the gate has finished reading those. ``only_heads`` are files that git ignores,
    and that base therefore lacks.
    """

    def __init__(
        self, workspace: Workspace, tops: Both[Path], only_heads: Collection[Path] = ()
    ) -> None:
        self._workspace = workspace
        self._tops = tops
        self._watcher: InotifyWatcher | None = None
        self._reason = _evident_reason_to_time(workspace)
        if self._reason is None and (workspace.changed or only_heads):
            ignored = filter(Path.is_file, (tops.head / path for path in only_heads))
            try:
                self._watcher = InotifyWatcher({*ignored, *self._paths_to_watch()})
            except OSError as error:
                self._reason = str(error)

    def _paths_to_watch(self) -> Iterator[Path]:
        """A changed file is used by opening it. One that a side lacks also shows in its folder."""
        for path in self._workspace.changed:
            copies = [top / path for top in self._tops]
            yield from filter(Path.exists, copies)
            if not all(copy.exists() for copy in copies):
                # The folders that hold it on one side only are as telling as the file itself.
                for folder in path.parents:
                    folders = [top / folder for top in self._tops]
                    yield from filter(Path.exists, folders)
                    if all(folder.exists() for folder in folders):
                        break

    def _inner(self, path: Path) -> Path:
        for top in sorted(self._tops, reverse=True):  # one may lie inside the other
            if path.is_relative_to(top):
                return path.relative_to(top)
        return path

    def reason_to_time(self, usages: Both[Usage]) -> str | None:
        """Stop watching, and say why the sides could differ in speed, if they could."""
        if self._watcher is None:
            return self._reason
        try:
            opened = Counter(self._watcher.opened())
        except OSError as error:
            return str(error)
        finally:
            self._watcher.close()
        routine = Counter(usages.base.routine_listings + usages.head.routine_listings)
        for path in opened - routine:
            if path.is_dir():
                return (
                    f"the folder {self._inner(path)}/ has other files on each side, and was listed"
                )
            return f"{self._inner(path)} differs between the sides, and was opened"
        # A module whose bytecode is cached is loaded without being opened.
        for side, usage in zip(self._workspace.sides, usages, strict=True):
            for path in self._workspace.changed:
                if side.top / path in usage.own:
                    return f"{path} has changed, and was loaded"
        return None
