"""Are both sides the same program? Then no timing could tell them apart, and none is needed.

They are, if neither touched a changed file in its survey, and nothing else can differ between
them. Python's own records cannot show that, since C code and other programs read files too. So the
kernel is asked. In any doubt, the sides are timed.
"""

import ctypes
import os
import re
import struct
import sys
import time
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from .sides import packaging
from .sides.files import is_source, text_of
from .sides.git import git
from .sides.launch import Launcher
from .sides.roles import Both, Role

# From the kernel's inotify.h.
_IN_OPEN = 0x20
_IN_CLOSE = 0x18  # asked for too, since the kernel merges like events that follow each other
_IN_Q_OVERFLOW = 0x4000
_EVENT = struct.Struct("iIII")  # the watch, the mask, a cookie, and the length of a name


class _Tripwire:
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
        """Each time that one was, since the last call."""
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


class Witness:
    """Watches the survey at one source, whose sides' files are at ``tops``.

    ``only_heads`` are files that are no part of the change, and that base lacks all the same.

    Attributes
    ----------
    changed
        The files that differ between the sides, but for a suite's, which are ``shared``.
    doubts
        The reasons why the sides may not be the same program.
    has_seen_writing
        Whether a side writes among its own files, so that two runs of it could collide.
    """

    def __init__(
        self,
        launcher: Launcher,
        tops: Both[Path],
        shared: Collection[Path] = (),
        only_heads: Collection[Path] = (),
    ) -> None:
        self._launcher = launcher
        self._tops = tops
        self._only_heads = only_heads
        self.changed = [path for path in launcher.changed if path not in shared]
        self.doubts = list(self._doubts_beforehand())
        self.has_seen_writing = False
        self._used: Both[set[Path]] = Both(set(), set())
        self._routine_listings: Counter[Path] = Counter()
        self._tripwire: _Tripwire | None = None

    def _doubts_beforehand(self) -> Iterator[str]:
        launcher = self._launcher
        settings = launcher.settings
        if settings.always_time:
            yield "--always-time was given"
        if settings.install or settings.isolate or settings.base_python:
            yield "each side has an environment of its own"
        if launcher.is_built:
            yield "each side has a build of its own"
        if packaging.difference(*launcher.sides):
            yield "the sides declare different dependencies"

    def _telltales(self) -> Iterator[Path]:
        """A changed file is used by opening it. One that a side lacks also shows in its folder."""
        yield from filter(Path.is_file, (self._tops.head / path for path in self._only_heads))
        for path in self.changed:
            copies = [top / path for top in self._tops]
            yield from filter(Path.exists, copies)
            if not all(copy.exists() for copy in copies):
                # The folders that hold it on one side only are as telling as the file itself.
                for folder in path.parents:
                    folders = [top / folder for top in self._tops]
                    yield from filter(Path.exists, folders)
                    if all(each.exists() for each in folders):
                        break

    def begin(self) -> None:
        """Call it once the sides' files are in place, and the gate has finished reading them."""
        if (self.changed or self._only_heads) and not self.doubts:
            try:
                self._tripwire = _Tripwire(set(self._telltales()))
            except OSError as error:
                self.doubts.append(str(error))

    def note_used(self, role: Role, files: Collection[Path]) -> None:
        """Of the side's own, relative to its top."""
        self._used[role].update(files)

    def note_routine_listing(self, folder: Path) -> None:
        """Python lists folders to find modules, and what it then loads is known in any case."""
        self._routine_listings[folder] += 1

    def end(self) -> None:
        if self._tripwire is not None:
            try:
                for path in Counter(self._tripwire.opened()) - self._routine_listings:
                    name = self._inner(path)
                    listed = f"the folder {name}/ has other files on each side, and was listed"
                    opened = f"{name} differs between the sides, and was opened"
                    self.doubts.append(listed if path.is_dir() else opened)
            except OSError as error:
                self.doubts.append(str(error))
            self._tripwire.close()
        if not self.doubts:
            self.doubts += self._doubts_of_what_was_used()

    def _inner(self, path: Path) -> Path:
        for top in sorted(self._tops, reverse=True):  # one may lie inside the other
            if path.is_relative_to(top):
                return path.relative_to(top)
        return path

    def _doubts_of_what_was_used(self) -> Iterator[str]:
        base, head = self._used
        for path in sorted(base ^ head):
            yield f"only one side used {path}"
        for path in sorted(base & head):
            if path in self.changed:
                yield f"{path} has changed, and was loaded"
            if path.parts[0] == ".git":
                yield "the project reads git's own files"
        # Code may ask whether a file exists, or use it in some later call, and leave no trace.
        code = "\n".join(text_of(self._tops.head / path) for path in head if is_source(path))
        imported = set(re.findall(r"\w+", " ".join(re.findall(r".*import.*", code))))
        for path in self.changed:
            module = path.parent.name if path.stem == "__init__" else path.stem
            if path.name in code or (path.suffix == ".py" and module in imported):
                yield f"{path} has changed, and the code names it"
