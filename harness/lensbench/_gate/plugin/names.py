"""Give a test a name that is the same in either checkout, and in every process."""

import os
import re
import tempfile
from collections import Counter
from pathlib import Path

import pytest

# As repr writes it, and as id does. A round number of that length is no address.
_ADDRESS = re.compile(r"0x[0-9a-fA-F]{8,}|(?<!\d)\d{14,15}(?<!000)(?!\d)")


class Namer:
    def __init__(self, top: str) -> None:
        self._place = Path.cwd()
        self._tops = top, top.encode("unicode_escape").decode()  # pytest escapes its ids
        self._temporary = re.compile(re.escape(tempfile.gettempdir()) + r"/[\w.]+")
        self._seen: Counter[str] = Counter()

    def file(self, path: Path) -> str:
        return os.path.relpath(path, self._place)

    def name(self, item: pytest.Item) -> str:
        """Call it once for each test, in the order of collection."""
        inner = item.nodeid.partition("::")[2]
        for top in self._tops:
            inner = inner.replace(f"{top}/", "").replace(top, ".")
        inner = self._temporary.sub("TMP", inner)
        inner = _ADDRESS.sub("ADDRESS", inner)
        name = f"{self.file(item.path)}::{inner}"
        self._seen[name] += 1
        if self._seen[name] > 1:  # their ids differed only in what was taken out above
            return f"{name} ({self._seen[name]})"
        return name
