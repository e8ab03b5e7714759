"""What code a worker has loaded, and how it is held to one side's."""

import hashlib
import os
import re
import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, Literal

HARNESS = Path(__file__).resolve().parents[1]
_STANDARD = Path(os.__file__).parent
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}

Owner = Literal["own", "foreign", "library"]
"""``foreign`` is the project's, but another version's."""


def is_installed(file: Path) -> bool:
    return not _LIBRARY_FOLDERS.isdisjoint(file.parts)


def is_standard(file: Path) -> bool:
    """Say whether a file is of the standard library, whose folder may hold site-packages too."""
    return file.is_relative_to(_STANDARD) and not is_installed(file)


def _loaded_files() -> dict[str, Path]:
    """The file of each loaded module, source or compiled, but for the standard library's."""
    found = {}
    for name, module in list(sys.modules.items()):
        with suppress(AttributeError, TypeError):  # not through getattr, which wakes lazy modules
            file = Path(object.__getattribute__(module, "__dict__").get("__file__"))
            if not is_standard(file):
                found[name] = file
    return found


def is_digest(fingerprint: str) -> bool:
    """Tell a `LoadedModules`'s digest of a file from a package's version."""
    return re.fullmatch(r"[0-9a-f]{12}", fingerprint) is not None


class LoadedModules:
    """A record of the modules that a worker has loaded.

    It keeps each module as it was when first seen, since its file may be edited later.
    """

    def __init__(self) -> None:
        self._seen: dict[str, str] = {}

    def fingerprints(self, timed: Collection[str]) -> dict[str, str]:
        """Digests of the ``timed`` packages and of all loose code; versions of the rest."""
        own = {module.partition(".")[0] for module in (*timed, "lensmass")}
        for name, file in _loaded_files().items():
            top = name.partition(".")[0]
            if name in self._seen or (top in ("lensbench", "__main__") and name not in timed):
                continue
            if top in own or not is_installed(file):
                with suppress(OSError):
                    self._seen[name] = hashlib.sha256(file.read_bytes()).hexdigest()[:12]
            elif name == top:
                version = vars(sys.modules[name]).get("__version__")
                if isinstance(version, str):
                    self._seen[name] = version
        return dict(self._seen)


@dataclass(frozen=True)
class Scope:
    """The paths from which a side may import, and the project's paths from which it may not.

    Attributes
    ----------
    roots
        Where this side's top-level modules are. With none, imports are only watched.
    folders
        Whose each folder or file is. The deepest that holds a file counts.
    installed
        The files of any installed copy of the project.
    names
        The project's top-level modules, on either side.
    last
        Folders to search when no other has a module.
    """

    roots: tuple[str, ...]
    folders: dict[str, Owner]
    installed: frozenset[str]
    names: frozenset[str]
    last: tuple[str, ...] = ()

    def _holder(self, file: str) -> Owner | None:
        holders = (file, *map(str, Path(file).parents))
        return next((self.folders[holder] for holder in holders if holder in self.folders), None)

    def whose(self, file: str, module: str = "") -> Owner:
        real = os.path.realpath(file)
        holder = self._holder(real)
        if real in self.installed or holder == "foreign":
            return "foreign"
        if "own" in (holder, self._holder(file)):
            return "own"
        if module.partition(".")[0] in self.names:  # it has the project's name, but lies elsewhere
            return "foreign"
        return "library"


@dataclass(frozen=True)
class Audit:
    """The project's files that a worker loaded, and the modules that it could not find."""

    own: list[str] = field(default_factory=list)
    foreign: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)


def _mapped_code() -> list[str]:
    """Return the libraries that are loaded in this process, however they were opened (Linux)."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
            fields = line.split(maxsplit=5)  # addresses, permissions, offset, device, inode, path
            if len(fields) == 6 and "x" in fields[1]:
                files.append(fields[5])
    return files


def _prepend(variable: str, *folders: str) -> None:
    os.environ[variable] = os.pathsep.join(filter(None, [*folders, os.environ.get(variable)]))


def _hides_python(root: str) -> bool:
    return any(file.stem in sys.stdlib_module_names for file in Path(root).glob("*.py"))


class ImportGuard:
    """An import finder that holds a worker to one side's copy of the project.

    It comes first. It takes this side's modules, and refuses other copies of them.
    """

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        harness = __name__.partition(".")[0]
        self._exempt = {*sys.stdlib_module_names, "__main__", harness}
        self._missed: dict[str, None] = {}
        # An editable install's finder is one of the project's files, but is none of its code.
        self._earlier = {name for name in sys.modules if name.partition(".")[0] not in scope.names}
        if scope.roots:
            self._steer()
        sys.meta_path.insert(0, self)
        sys.path.extend(scope.last)

    def _steer(self) -> None:
        roots = self._scope.roots
        # A script such as profile.py must not hide a standard module. So the roots go after the
        # standard library, and children are not given a further root that has such a script.
        places = [i for i, entry in enumerate(sys.path) if is_standard(Path(entry))]
        after = places[-1] + 1 if places else 0
        sys.path[after:after] = roots
        _prepend("PYTHONPATH", roots[0], *(root for root in roots[1:] if not _hides_python(root)))
        # An editable install's finder answers from the user's tree, and may even rebuild there.
        for finder in list(sys.meta_path):
            file = getattr(sys.modules.get(finder.__module__), "__file__", None)
            if file and os.path.realpath(file) in self._scope.installed:
                sys.meta_path.remove(finder)
                if build := getattr(finder, "_build_path", None):  # meson-python's, in children too
                    _prepend("MESONPY_EDITABLE_SKIP", build)

    def _is_own(self, name: str, spec: ModuleSpec) -> bool:
        if spec.origin is None:  # a namespace package
            return name in self._scope.names
        return self._scope.whose(spec.origin) == "own"

    def _usual_spec(self, name: str, path: Sequence[str] | None, target: Any) -> ModuleSpec | None:
        """What the finders after this one make of a module."""
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                return spec
        return None

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] in self._exempt:
            return None
        if path is None:
            spec = PathFinder.find_spec(name, self._scope.roots)
            if spec is not None and self._is_own(name, spec):
                return spec
        spec = self._usual_spec(name, path, target)
        if spec is None:
            self._missed[name] = None
        elif (
            self._scope.roots
            and spec.has_location
            and self._scope.whose(spec.origin or "", name) == "foreign"
        ):
            self._missed[name] = None
            raise ModuleNotFoundError(f"No module named {name!r} in this side's code", name=name)
        return spec

    def audit(self) -> Audit:
        """Return the project's files that this process has loaded.

        This sees what got past the finder too: files run by path, and those of ctypes.
        """
        modules = dict.fromkeys(_mapped_code(), "")
        for name, file in _loaded_files().items():
            if name.partition(".")[0] not in self._exempt and name not in self._earlier:
                modules[str(file)] = name
        files: dict[Owner, list[str]] = {"own": [], "foreign": [], "library": []}
        for path, name in modules.items():
            if Path(path).is_absolute():
                files[self._scope.whose(path, name)].append(path)
        return Audit(files["own"], files["foreign"], list(self._missed))
