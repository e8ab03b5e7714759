"""What a project's packaging declares, read without running any of it."""

import ast
import configparser
import json
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from lensbench._output.tables import some_of

from .files import needs_compiling, text_of
from .sources import Side

PACKAGING_FILES = ("pyproject.toml", "setup.py")
_COMPILES = re.compile(
    r"ext[_-]modules|cythonize|cffi_modules|rust[_-]extensions|setuptools[_-]rust|mypyc|maturin"
    r"|mesonpy|scikit[_-]build|skbuild|py[_-]build[_-]cmake|hatch[_-]cython|pybind11|nanobind"
)
_EXTENSION = re.compile(r"\.(cpython-[^.]+|abi3)\.so$")
_PLAIN = re.compile(r"\w[\w.-]*\s*(\[[\w\s,.-]*\])?\s*(\(?[<>=!~][<>=!~\w\s.*+,-]*\)?)?")
_LOCKS = ("uv.lock", "poetry.lock", "pdm.lock", "pylock.toml")
_TEST_EXTRAS = ("test", "tests", "testing", "bench", "benchmark", "benchmarks")


def _toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text_of(path))
    except tomllib.TOMLDecodeError:  # the build back end will say what is wrong
        return {}


def _setup_value(folder: Path, section: str, key: str) -> list[str]:
    """A setting of setup.cfg, or a literal one of setup.py."""
    with suppress(configparser.Error):
        parser = configparser.ConfigParser(interpolation=None)
        parser.read_string(text_of(folder / "setup.cfg"))
        return parser.get(section, key).strip().splitlines()
    with suppress(SyntaxError, ValueError, TypeError):
        for node in ast.walk(ast.parse(text_of(folder / "setup.py"))):
            if isinstance(node, ast.keyword) and node.arg == key:
                value = ast.literal_eval(node.value)
                return value.splitlines() if isinstance(value, str) else list(value)
    return []


def normal_name(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def required_name(requirement: str) -> str:
    return normal_name(re.split(r"[^\w.-]", requirement.strip())[0])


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
    return bool(script or _COMPILES.search(f"{settings} {text_of(folder / 'setup.py')}"))


def is_extension(file: str | Path) -> bool:
    return bool(_EXTENSION.search(str(file)))


def extensions_among(modules: Sequence[str], side: Side, names: set[str]) -> list[str]:
    """Return the modules that are the project's own extensions.

    Those modules that the side would have, if it were compiled. ``names`` are its packages.
    """
    stems = {path.stem.strip("_") for path in side.files if needs_compiling(path)}
    scripts = (folder / name for folder in side.folders for name in PACKAGING_FILES)
    quoted = set(re.findall(r"""["'](\w+\.[\w.]+)(?=["'])""", " ".join(map(text_of, scripts))))
    found = []
    for module in modules:
        may_be_own = module.partition(".")[0] in names or module.startswith("_")
        is_declared = module in quoted or module.rpartition(".")[2].strip("_") in stems
        if stems and may_be_own and is_declared and not side.has_module(module):
            found.append(module)
    return found


def usual_command(side: Side) -> str:
    """How such a project is most often installed for its tests."""
    for folder in side.folders:
        if (folder / "uv.lock").exists():
            return "uv sync --all-packages"
        if (folder / "poetry.lock").exists():
            return "poetry install"
    declared = _toml(side.top / side.place / "pyproject.toml")
    extras = declared.get("project", {}).get("optional-dependencies", {})
    extra = next((f"[{name}]" for name in (*_TEST_EXTRAS, "dev") if name in extras), "")
    return f"pip install -e '.{extra}'" if extra else "pip install -e ."


@dataclass(frozen=True)
class Dependencies:
    """What a side depends on: requirement lines, exact pins, and the lines ``listed`` in files."""

    required: frozenset[str]
    for_tests: frozenset[str]
    locked: frozenset[str]
    files: tuple[Path, ...]
    listed: tuple[str, ...]
    declared: frozenset[str]  # all that tells two sides apart


def _locked(folder: Path) -> Iterator[str]:
    """Yield the exact versions that a lock file pins.

    Where a lock has several versions of a package, the resolver is left to choose.
    """
    for lock in (_toml(folder / name) for name in _LOCKS):
        versions: dict[str, set[str]] = {}
        for package in lock.get("package", lock.get("packages", [])):
            if "version" in package and not {"editable", "virtual"} & set(
                package.get("source", {})
            ):
                versions.setdefault(package["name"], set()).add(package["version"])
        yield from (f"{name}=={min(found)}" for name, found in versions.items() if len(found) == 1)


def _listed(file: Path, seen: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yield each line of a file of requirements, and of the files that it includes."""
    for text in text_of(file).replace("\\\n", " ").splitlines():
        line = re.sub(r"(^|\s)#.*|\s--hash[= ]\S+", "", text).strip()
        if line:
            yield line
        if included := re.match(r"(?:-[rc]|--requirement|--constraint)[\s=]*(\S+)", line):
            inner = (file.parent / included[1]).resolve()
            if inner not in seen:  # two files may include each other
                yield from _listed(inner, (*seen, inner))


def is_plain_requirement(line: str) -> bool:
    """Say whether a line is only a package's name, with any extras, versions and markers."""
    requirement = line.partition(";")[0].strip()
    is_archive = requirement.endswith((".whl", ".zip", ".tar.gz", ".tgz", ".tar", ".tar.bz2"))
    return not is_archive and _PLAIN.fullmatch(requirement) is not None


def _from_poetry(constraint: str) -> str:
    """Return Poetry's constraint on a version in pip's notation, unless it has alternatives."""
    if "|" in constraint or constraint.strip() in ("", "*"):
        return ""
    found = re.fullmatch(r"([\^~]?)\s*(\d+(?:\.\d+)*)(\S*)", constraint.strip())
    if found is None:
        return re.sub(r"(?<=[\w*])\s+(?=[<>=!])", ",", constraint.strip())
    operator, release, suffix = found.groups()
    if not operator:
        return f"=={release}{suffix}"
    # A caret fixes all up to the first part that is not zero, and a tilde the first two parts.
    parts = list(map(int, release.split(".")))
    first_not_zero = next((i for i, part in enumerate(parts) if part), len(parts) - 1)
    last = first_not_zero if operator == "^" else min(1, len(parts) - 1)
    above = ".".join(map(str, [*parts[:last], parts[last] + 1]))
    return f">={release}{suffix},<{above}"


def _poetry_groups(poetry: dict[str, Any]) -> Iterator[str]:
    """Yield the requirements of Poetry's groups for tests, as far as an index has them."""
    groups = [poetry.get("group", {}).get(name, {}) for name in (*_TEST_EXTRAS, "dev")]
    tables = [
        poetry.get("dev-dependencies", {}),
        *(group.get("dependencies", {}) for group in groups),
    ]
    for name, value in (item for table in tables for item in table.items()):
        for choice in value if isinstance(value, list) else [value]:
            options = choice if isinstance(choice, dict) else {"version": choice}
            if "version" not in options:  # it comes from a path or from git
                continue
            extras = f"[{','.join(options['extras'])}]" if options.get("extras") else ""
            pythons = re.findall(r"([<>=!~]+)\s*([\w.*]+)", _from_poetry(options.get("python", "")))
            markers = [f"python_version {sign} '{version}'" for sign, version in pythons]
            markers += [f"({options['markers']})"] if "markers" in options else []
            condition = f"; {' and '.join(markers)}" if markers else ""
            yield f"{name}{extras}{_from_poetry(options['version'])}{condition}"


def _for_tests(declared: dict[str, Any]) -> Iterator[str]:
    """The usual extras and groups of a pyproject.toml, with those that they include."""
    project = declared.get("project", {})
    extras = project.get("optional-dependencies", {})
    groups = declared.get("dependency-groups", {})
    waiting = [entry for name in _TEST_EXTRAS for entry in extras.get(name, [])]
    waiting += [{"include-group": name} for name in (*_TEST_EXTRAS, "dev")]
    waiting += declared.get("tool", {}).get("uv", {}).get("dev-dependencies", [])
    waiting += _poetry_groups(declared.get("tool", {}).get("poetry", {}))
    while waiting:  # each list is popped as it is taken, so a cycle ends
        entry = waiting.pop()
        if isinstance(entry, dict):
            waiting += groups.pop(entry.get("include-group"), [])
        elif required_name(entry) == normal_name(project.get("name", "")):
            for extra in re.findall(r"[\w.-]+", entry.partition("[")[2].partition("]")[0]):
                waiting += extras.pop(extra, [])
        else:
            yield entry


def dependencies(side: Side) -> Dependencies:
    required: set[str] = set()
    for_tests: set[str] = set()
    locked: set[str] = set()
    others: set[str] = set()  # in forms that only the installer reads
    files: list[Path] = []
    listed: list[str] = []
    for folder in side.folders:
        declared = _toml(folder / "pyproject.toml")
        project = declared.get("project", {})
        required.update(project.get("dependencies", []))
        required.update(_setup_value(folder, "options", "install_requires"))
        for_tests.update(_for_tests(declared))
        locked.update(_locked(folder))
        poetry = declared.get("tool", {}).get("poetry", {}).get("dependencies", {})
        others.update(f"{name}{version}" for name, version in poetry.items())
        if (listing := folder / "requirements.txt").is_file():
            files.append(listing)
            listed += _listed(listing)
    others.update(listed)
    everything = frozenset(line.replace(" ", "").lower() for line in required | locked | others)
    return Dependencies(
        frozenset(required),
        frozenset(for_tests),
        frozenset(locked),
        tuple(files),
        tuple(listed),
        everything,
    )


def difference(base: Side, head: Side) -> str:
    """Say how the declared dependencies differ, if they do."""
    old = dependencies(base).declared
    new = dependencies(head).declared
    if old == new:
        return ""
    only_old = some_of(sorted(old - new), 4) or "nothing more"
    only_new = some_of(sorted(new - old), 4) or "nothing more"
    return f"base has {only_old}; head has {only_new}"


def declared_name(folder: Path) -> str | None:
    declared = _toml(folder / "pyproject.toml")
    names = [
        declared.get("project", {}).get("name"),
        declared.get("tool", {}).get("poetry", {}).get("name"),
        *_setup_value(folder, "metadata", "name"),
    ]
    return next((normal_name(name) for name in names if isinstance(name, str)), None)


@dataclass(frozen=True)
class Distribution:
    """An installed package. ``source`` is the folder that it was built from, if that is known.

    One that ``is_pure`` says that it suits any platform, so its build meant to compile nothing.
    """

    name: str
    folder: Path
    paths: list[str]
    modules: set[str]
    source: Path | None
    is_pure: bool

    def files(self) -> list[str]:
        return [os.path.realpath(self.folder / path) for path in self.paths]


def distributions(folders: Sequence[Path]) -> list[Distribution]:
    found = []
    for dist in metadata.distributions(path=[str(folder) for folder in folders]):
        paths = [line.rsplit(",", 2)[0] for line in (dist.read_text("RECORD") or "").splitlines()]
        if not paths:
            continue  # it is what a build left in a source tree
        origin = json.loads(dist.read_text("direct_url.json") or "{}")
        url = urlparse(origin.get("url", ""))
        source = Path(unquote(url.path)).resolve() if "dir_info" in origin else None
        modules = {path.partition("/")[0].partition(".")[0] for path in paths}
        folder = Path(str(dist.locate_file("")))
        tags = re.findall(r"^Tag: (\S+)", dist.read_text("WHEEL") or "", re.MULTILINE)
        is_pure = all(tag.endswith("-any") for tag in tags)
        name = normal_name(dist.name or "")
        found.append(Distribution(name, folder, paths, modules, source, is_pure))
    return found
