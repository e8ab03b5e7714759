"""Which modules a worker has loaded, and from where."""

import hashlib
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def loaded_files() -> dict[str, Path]:
    """The file of each loaded module, source or compiled, but for the standard library's."""
    found = {}
    standard = Path(hashlib.__file__).parent
    for name, module in list(sys.modules.items()):
        with suppress(AttributeError, TypeError):  # not through getattr, which wakes lazy modules
            file = Path(object.__getattribute__(module, "__dict__").get("__file__"))
            if not file.is_relative_to(standard) or is_installed(file):
                found[name] = file
    return found


def is_installed(file: Path) -> bool:
    return not _LIBRARY_FOLDERS.isdisjoint(file.parts)


class Ledger:
    """Remembers each module as it was when first seen, since its file may be edited later."""

    def __init__(self) -> None:
        self._seen: dict[str, str] = {}

    def fingerprints(self, timed: Collection[str]) -> dict[str, str]:
        """Digests of the ``timed`` packages and of all loose code; versions of the rest."""
        own = {module.partition(".")[0] for module in (*timed, "lensmass")}
        for name, file in loaded_files().items():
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
