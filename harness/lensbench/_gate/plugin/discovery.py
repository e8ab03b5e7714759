"""Tell benchmarks from other tests without running either, and name them alike on both sides."""

import inspect
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import pytest

from ..._timing.guard import is_installed

_NAMES = frozenset({"benchmark", "codspeed_benchmark"})  # of the fixtures, and of the markers
_PLUGINS = frozenset({"pytest_benchmark", "pytest_codspeed"})
_NEVER_ASK = sys.stdlib_module_names | {"_pytest"}  # for a benchmark fixture

# As repr writes it, and as id does. A round number of that length is no address.
_ADDRESS = re.compile(r"0x[0-9a-fA-F]{8,}|(?<!\d)\d{14,15}(?<!000)(?!\d)")


def _package_of(thing: object) -> str:
    """Return the top-level package of a module, or of what a module has defined."""
    kind = type(thing)  # isinstance would wake a lazy object
    if kind is ModuleType:
        name = vars(thing).get("__name__")
    elif kind is FunctionType or issubclass(kind, type):
        name = thing.__module__
    elif kind.__module__.startswith("_pytest"):  # a fixture, which wraps its function
        name = getattr(getattr(thing, "__wrapped__", None), "__module__", None)
    else:
        name = None
    return str(name).partition(".")[0]


@cache  # most tests share their fixtures
def _makes_a_benchmark(name: str, function: Any) -> bool:
    """Say whether a fixture is a plug-in's benchmark under another name, or is built from one."""
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None)
    if code is None or _package_of(function) in _NEVER_ASK:
        return False
    if is_installed(Path(code.co_filename)):  # we may be unable to time it, but can then name it
        return "benchmark" in name or _package_of(function) in _PLUGINS
    words = set(_written(code))
    named = (function.__globals__[word] for word in words if word in function.__globals__)
    packages = {word.partition(".")[0] for word in words} | set(map(_package_of, named))
    return not _PLUGINS.isdisjoint(packages)


def has_fixture(item: Any) -> bool:
    """Say whether a test takes a benchmark fixture, under any name."""
    if not _NAMES.isdisjoint(getattr(item, "fixturenames", ())):
        return True
    fixtures = getattr(item, "_fixtureinfo", None)
    if fixtures is None:
        return False
    # A fixture that every test gets does not make each of them a benchmark.
    automatic = set(fixtures.initialnames) - set(fixtures.argnames)
    return any(
        _makes_a_benchmark(name, definition.func)
        for name, overrides in fixtures.name2fixturedefs.items()
        for definition in overrides
        if name not in automatic
    )


def has_marker(item: pytest.Item) -> bool:
    return any(item.get_closest_marker(name) for name in _NAMES)


def may_ask(item: Any) -> bool:
    """Say whether a test may get the fixture from ``request.getfixturevalue``.

    For that, the code that it can reach must mention both that method and the fixture's name.
    """
    if "request" not in getattr(item, "fixturenames", ()):
        return False
    definitions = item._fixtureinfo.name2fixturedefs.values()
    functions = [getattr(item, "function", None)]
    functions += [override.func for overrides in definitions for override in overrides]
    if not any(_asks(function, item.parent) for function in functions):
        return False
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return not _NAMES.isdisjoint(_words([*functions, *parameters.values()], item.parent))


def has_benchmarks(file: Path, collector: pytest.Collector) -> bool:
    """Say from its source whether a file that cannot be imported has benchmarks."""
    try:
        code = compile(file.read_bytes(), file, "exec")
    except (OSError, SyntaxError, ValueError):
        return False
    return not _NAMES.isdisjoint(_words([code], collector))


@cache  # most tests share their fixtures
def _asks(function: Any, collector: pytest.Collector) -> bool:
    written = _written(getattr(inspect.unwrap(function), "__code__", None))
    if {"request", "getfixturevalue"}.isdisjoint(written):
        return False
    return "getfixturevalue" in _words([function], collector)


def _written(constant: object) -> Iterator[str]:
    """The names and strings in compiled code."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType):
        yield from _written((constant.co_names, constant.co_consts))
        yield from constant.co_varnames + constant.co_cellvars
    elif isinstance(constant, tuple | frozenset):
        for element in constant:
            yield from _written(element)


def _named_by(function: FunctionType, owner: type | None) -> list[object]:
    """A function's words, and what they stand for: in its module, in others, or in ``owner``."""
    words = set(_written(function.__code__))
    if is_installed(Path(function.__code__.co_filename)) and "request" not in words:
        return []  # a library's inner workings
    spaces: list[Mapping[str, object]] = [function.__globals__, sys.modules]
    spaces += map(vars, getattr(owner, "__mro__", ()))
    named = [space[word] for space in spaces for word in words if word in space]
    modules = [vars(candidate) for candidate in named if type(candidate) is ModuleType]
    named += [space[word] for space in modules for word in words if word in space]
    return [*words, *named, function.__defaults__]


def _fixtures(name: str, collector: pytest.Collector) -> list[object]:
    """The functions behind a fixture's name, for the tests of that module or class."""
    where: Any = collector if pytest.version_tuple[:2] >= (8, 1) else collector.nodeid
    definitions = collector.session._fixturemanager.getfixturedefs(name, where)
    return [definition.func for definition in definitions or ()]


def _words(roots: Sequence[object], collector: pytest.Collector) -> set[str]:
    """The names and strings in some code, and in the helpers and fixtures that those lead to."""
    seen: dict[int, object] = {}
    waiting: list[Any] = list(roots)
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        kind = type(thing)  # isinstance would wake a lazy object
        if kind is str:
            waiting += _fixtures(thing, collector)
        elif kind in (tuple, list):
            waiting += thing
        elif kind is CodeType:
            waiting += _written(thing)
        elif kind in (staticmethod, classmethod, MethodType):
            waiting.append(thing.__func__)
        elif kind is FunctionType:
            waiting.append(vars(thing).get("__wrapped__"))
            if thing.__globals__.get("__name__", "").partition(".")[0] not in _NEVER_ASK:
                waiting += _named_by(thing, getattr(collector, "cls", None))
        elif issubclass(kind, type):
            waiting += [*vars(thing).values(), *thing.__bases__]
        else:
            waiting.append(kind)  # for its methods
    return {module for module in seen.values() if type(module) is str}


class CaseNamer:
    """Gives a test a name that is the same in either checkout, and in every process."""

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
        count = self._seen[name]  # above 1 if ids differed only in what was taken out above
        return f"{name} ({count})" if count > 1 else name
