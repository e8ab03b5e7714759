"""What a project's packaging declares, read without running any of it."""

import ast
import configparser
import json
import os
import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from .sources import Side

_COMPILES = re.compile(
    r"ext[_-]modules|cythonize|cffi_modules|rust[_-]extensions|setuptools[_-]rust|mypyc|maturin"
    r"|mesonpy|scikit[_-]build|skbuild|py[_-]build[_-]cmake|hatch[_-]cython|pybind11|nanobind"
)
_EXTENSION = re.compile(r"\.(cpython-[^.]+|abi3)\.so$")
_LOCKS = ("uv.lock", "poetry.lock", "pdm.lock", "pylock.toml")
_TEST_EXTRAS = ("test", "tests", "testing", "bench", "benchmark", "benchmarks")


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError:
        return ""
    return data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_text(path))
    except tomllib.TOMLDecodeError:  # the build back end will say what is wrong
        return {}


def _setup_value(folder: Path, section: str, key: str) -> list[str]:
    """A setting of setup.cfg, or a literal one of setup.py."""
    with suppress(configparser.Error):
        parser = configparser.ConfigParser(interpolation=None)
        parser.read_string(_text(folder / "setup.cfg"))
        return parser.get(section, key).strip().splitlines()
    with suppress(SyntaxError, ValueError, TypeError):
        for node in ast.walk(ast.parse(_text(folder / "setup.py"))):
            if isinstance(node, ast.keyword) and node.arg == key:
                value = ast.literal_eval(node.value)
                return value.splitlines() if isinstance(value, str) else list(value)
    return []


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def is_packaged(folder: Path) -> bool:
    declared = _toml(folder / "pyproject.toml")
    return (folder / "setup.py").is_file() or bool({"build-system", "project"} & set(declared))


def compiles(folder: Path) -> bool:
    """Say whether the packaging builds an extension, even one that the code can do without."""
    declared = _toml(folder / "pyproject.toml")
    tools = declared.get("tool", {})
    settings = [
        declared.get("build-system"),
        *(tools.get(name) for name in ("setuptools", "hatch")),
    ]
    script = tools.get("poetry", {}).get("build")
    return bool(script or _COMPILES.search(f"{settings} {_text(folder / 'setup.py')}"))


def is_extension(file: str | Path) -> bool:
    return bool(_EXTENSION.search(str(file)))


@dataclass(frozen=True)
class Dependencies:
    """``required`` are requirement lines, ``files`` hold more, and ``locked`` are exact pins."""

    required: frozenset[str]
    for_tests: frozenset[str]
    locked: frozenset[str]
    files: tuple[Path, ...]
    declared: frozenset[str]  # all that tells two sides apart


def _locked(folder: Path) -> Iterator[str]:
    """Where a lock has several versions of a package, the resolver is left to choose."""
    for lock in (_toml(folder / name) for name in _LOCKS):
        versions: dict[str, set[str]] = {}
        for each in lock.get("package", lock.get("packages", [])):
            if "version" in each and not {"editable", "virtual"} & set(each.get("source", {})):
                versions.setdefault(each["name"], set()).add(each["version"])
        yield from (f"{name}=={min(found)}" for name, found in versions.items() if len(found) == 1)


def _listed(file: Path, seen: tuple[Path, ...] = ()) -> Iterator[str]:
    for line in _text(file).splitlines():
        if included := re.match(r"\s*-[rc]\s*(\S+)", line):
            inner = (file.parent / included[1]).resolve()
            yield from () if inner in seen else _listed(inner, (*seen, inner))
        elif re.match(r"\w", line):
            yield line.partition(" #")[0].rstrip(" \\")


def dependencies(side: Side) -> Dependencies:
    required, for_tests, locked, files, others = set[str](), set[str](), set[str](), [], set[str]()
    for folder in dict.fromkeys(side.folders):
        declared = _toml(folder / "pyproject.toml")
        project = declared.get("project", {})
        required.update(project.get("dependencies", []))
        required.update(_setup_value(folder, "options", "install_requires"))
        groups = project.get("optional-dependencies", {}) | declared.get("dependency-groups", {})
        for_tests.update(
            e for name in _TEST_EXTRAS for e in groups.get(name, []) if isinstance(e, str)
        )
        locked.update(_locked(folder))
        poetry = declared.get("tool", {}).get("poetry", {}).get("dependencies", {})
        others.update(f"{name}{version}" for name, version in poetry.items())
        if (listing := folder / "requirements.txt").is_file():
            files.append(listing)
            others.update(_listed(listing))
    everything = frozenset(each.replace(" ", "").lower() for each in required | locked | others)
    return Dependencies(
        frozenset(required), frozenset(for_tests), frozenset(locked), tuple(files), everything
    )


def difference(base: Side, head: Side) -> str:
    """Say how the declared dependencies differ, if they do."""
    old, new = dependencies(base).declared, dependencies(head).declared

    def some(lines: frozenset[str]) -> str:
        return ", ".join(sorted(lines)[:4]) + ", ..." * (len(lines) > 4) or "nothing more"

    return "" if old == new else f"base has {some(old - new)}; head has {some(new - old)}"


@dataclass(frozen=True)
class Installed:
    """The installed copies of a project: their files, and the folders that they were built from."""

    files: frozenset[str]
    sources: tuple[Path, ...]


def installed_copies(sides: Sequence[Side], modules: Collection[str]) -> Installed:
    """Find them by the project's name, by where they came from, or by the modules in them."""
    names = set[str]()
    for folder in (folder for side in sides for folder in side.folders):
        declared = _toml(folder / "pyproject.toml")
        tables = declared.get("project", {}), declared.get("tool", {}).get("poetry", {})
        found = [
            *(table.get("name") for table in tables),
            *_setup_value(folder, "metadata", "name"),
        ]
        names.update(_normal(name) for name in found if isinstance(name, str))
    tops = {top for side in sides for top in (side.top, side.repository) if top}

    files, sources = set[str](), []
    for dist in metadata.distributions():
        paths = [line.rsplit(",", 2)[0] for line in (dist.read_text("RECORD") or "").splitlines()]
        origin, source = json.loads(dist.read_text("direct_url.json") or "{}"), None
        if "dir_info" in origin:
            source = Path(unquote(urlparse(origin["url"]).path)).resolve()
        from_here = source is not None and any(map(source.is_relative_to, tops))
        held = {re.split(r"[/.]", path, maxsplit=1)[0] for path in paths}
        if (
            from_here
            or not held.isdisjoint(modules)
            or (paths and _normal(dist.name or "") in names)
        ):
            files.update(os.path.realpath(str(dist.locate_file(path))) for path in paths)
            sources += [source] if source and from_here else []
    return Installed(frozenset(files), tuple(sources))
