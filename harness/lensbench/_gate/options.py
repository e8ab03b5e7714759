"""A check's settings, from the caller's options and from [tool.lensbench] in pyproject.toml."""

import difflib
import os
import shlex
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from lensbench._output import quantities as parse

from .decision import LOOKS
from .settings import GateSettings, Limits
from .sides.files import text_of
from .sides.sources import Side

Options = dict[str, Any]
"""Checked values, under the names of `GateSettings`, and also base, threshold and thresholds."""

_FIELDS = ("square", "disc", "L", "holes", "islands")
_LONGEST_WAIT = 1e6  # seconds: the system's calls overflow on a far longer one


def _text(option: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{option} is {value!r}. Give text, in quotes.")
    return str(value)


def _texts(option: str, value: object) -> tuple[str, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return tuple(_text(option, each) for each in value)
    return (_text(option, value),)


def _words(option: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return tuple(shlex.split(value))
    return _texts(option, value)


def _methods(option: str, value: object) -> tuple[str, ...]:
    from lensbench._benchmark.cases.methods import split_methods

    return split_methods(",".join(_texts(option, value)))


def _switch(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{option} is {value!r}. Give true or false.")
    return value


def _count(least: int) -> Callable[[str, object], int]:
    def checked(option: str, value: object) -> int:
        if not isinstance(value, Integral) or not least <= int(value) <= 1000:
            raise ValueError(f"{option} is {value!r}. Give a whole number from {least} to 1000.")
        return int(value)

    return checked


def _sizes(option: str, value: object) -> tuple[int, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = ",".join(map(str, value))
    return parse.sizes(str(value))


def _field(option: str, value: object) -> str:
    for name in _FIELDS:
        if str(value).lower() == name.lower():
            return name
    raise ValueError(f"{option} is {value!r}. Choose from {', '.join(_FIELDS)}.")


def _seconds(option: str, value: Any) -> float:
    if isinstance(value, str) and value[-1:].isdigit():  # a bare number is in seconds
        value = f"{value}s"
    return min(parse.seconds(option, value), _LONGEST_WAIT)


def _thresholds(option: str, value: object) -> tuple[tuple[str, float], ...]:
    if not isinstance(value, Mapping):
        raise ValueError(f'{option} must be a table, with lines such as "*test_start*" = "25%".')
    return tuple((name, parse.share(f"{option}: {name}", share)) for name, share in value.items())


_READERS: dict[str, Callable[[str, Any], object]] = {
    "accept": _texts,
    "base": _text,
    "build": _switch,
    "field": _field,
    "isolate": _switch,
    "keyword": _text,
    "max_pairs": _count(LOOKS[0]),
    "max_time": _seconds,
    "memory": _switch,
    "methods": _methods,
    "one_at_a_time": _switch,
    "only": _texts,
    "pytest": _texts,
    "pytest_args": _words,
    "python": _text,
    "sizes": _sizes,
    "threads": _count(1),
    "threshold": parse.share,
    "thresholds": _thresholds,
    "timeout": _seconds,
}
_FOR_SUITES = ("pytest", "keyword", "pytest_args", "one_at_a_time")
_FOR_FACTORIES = ("methods", "sizes", "field")


def flag_of(name: str) -> str:
    if name == "keyword":
        return "-k"
    return f"--{name.replace('_', '-')}"


def _is_given(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value)
    return value is not None


def given_options(**values: object) -> Options:
    """None, or an empty list, is an option that was not given."""
    for name in values.keys() - _READERS.keys():
        raise TypeError(f"There is no argument {name!r}.")
    given = {name: value for name, value in values.items() if _is_given(value)}
    return {name: _READERS[name](flag_of(name), value) for name, value in given.items()}


def _table_in(file: Path) -> object:
    text = text_of(file)
    if "lensbench" not in text:
        return None  # whether the rest is well formed is no matter for the gate
    try:
        tools = tomllib.loads(text).get("tool")
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"pyproject.toml is not valid TOML: {error}. Mend that line.") from None
    if not isinstance(tools, dict):
        return None
    return tools.get("lensbench")


def _read_table(table: object) -> Options:
    if not isinstance(table, dict):
        raise ValueError("tool.lensbench in pyproject.toml must be a table: [tool.lensbench].")
    options = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in _READERS:
            nearest = difflib.get_close_matches(name, _READERS, n=1, cutoff=0)[0]
            raise ValueError(
                f"[tool.lensbench] in pyproject.toml has the unknown key {key!r}. The nearest "
                f"known one is {nearest.replace('_', '-')!r}."
            )
        if _is_given(value):
            options[name] = _READERS[name](f"{key} in [tool.lensbench]", value)
    return options


def project_options(side: Side) -> Options:
    """Read the nearest [tool.lensbench], from where the user stands up to the top."""
    for folder in (side.place, *side.place.parents):
        table = _table_in(side.top / folder / "pyproject.toml")
        if table is None:
            continue
        options = _read_table(table)
        # Its paths start from its own folder.
        way_up = Path(os.path.relpath(folder, side.place))
        if "pytest" in options:
            options["pytest"] = tuple(str(way_up / path) for path in options["pytest"])
        python = options.get("python", "")
        if "/" in python or python.startswith("."):  # a bare name is looked for on the PATH
            home = (side.repository or side.top) / folder
            options["python"] = str(home / Path(python).expanduser())
        return options
    return {}


@dataclass(frozen=True)
class Chosen:
    """The options of one check. What the caller has ``given`` overrides the ``project``'s."""

    given: Options
    project: Options

    @property
    def merged(self) -> Options:
        project = dict(self.project)
        # To name a suite or a method is to ask for that alone.
        if "pytest" in self.given and "methods" not in self.given:
            project = {name: project[name] for name in project if name not in _FOR_FACTORIES}
        if "methods" in self.given and "pytest" not in self.given:
            project = {name: project[name] for name in project if name not in _FOR_SUITES}
        return project | self.given

    @property
    def limits(self) -> Limits:
        merged = self.merged
        return Limits(merged.get("threshold", Limits.threshold), merged.get("thresholds", ()))

    def settings(self) -> GateSettings:
        options = self.merged
        for name in ("base", "threshold", "thresholds"):
            options.pop(name, None)
        settings = GateSettings(**options, limits=self.limits)
        if not settings.pytest and settings.keyword is not None:
            raise ValueError("-k chooses among the tests of --pytest. Give that too.")
        if not settings.pytest and (settings.pytest_args or settings.one_at_a_time):
            raise ValueError(
                "--one-at-a-time and the arguments after -- are for --pytest. Give that too."
            )
        if not settings.has_factories and (settings.sizes or settings.field):
            raise ValueError(
                "--sizes and --field are for --methods. With --pytest, choose with -k."
            )
        return settings
