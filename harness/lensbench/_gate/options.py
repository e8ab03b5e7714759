"""A check's settings, from the caller's options and from [tool.lensbench] in pyproject.toml."""

import difflib
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

from lensbench._output.errors import UsageError

from .settings import READERS, GateSettings, Limits, Options, is_given
from .sides.files import text_of
from .sides.sources import Side

_FOR_SUITES = ("pytest", "keyword", "pytest_args", "one_at_a_time")
_FOR_FACTORIES = ("methods", "sizes", "field")


def _table_in(file: Path) -> object:
    text = text_of(file)
    if "lensbench" not in text:
        return None  # whether the rest is well formed is no matter for the gate
    try:
        tools = tomllib.loads(text).get("tool")
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"pyproject.toml is not valid TOML: {error}. Mend that line.") from None
    if not isinstance(tools, dict):
        return None
    return tools.get("lensbench")


def _read_table(table: object) -> Options:
    if not isinstance(table, dict):
        raise UsageError("tool.lensbench in pyproject.toml must be a table: [tool.lensbench].")
    options = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in READERS:
            nearest = difflib.get_close_matches(name, READERS, n=1, cutoff=0)[0]
            raise UsageError(
                f"[tool.lensbench] in pyproject.toml has the unknown key {key!r}. The nearest "
                f"known one is {nearest.replace('_', '-')!r}."
            )
        if is_given(value):
            options[name] = READERS[name](f"{key} in [tool.lensbench]", value)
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
        for name in ("python", "base_python"):
            python = options.get(name, "")
            if "/" in python or python.startswith("."):  # a bare name is looked for on the PATH
                home = (side.repository or side.top) / folder
                options[name] = str(home / Path(python).expanduser())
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
            raise UsageError("-k chooses among the tests of --pytest. Give that too.")
        if not settings.pytest and (settings.pytest_args or settings.one_at_a_time):
            raise UsageError(
                "--one-at-a-time and the arguments after -- are for --pytest. Give that too."
            )
        if not settings.has_factories and (settings.sizes or settings.field):
            raise UsageError(
                "--sizes and --field are for --methods. With --pytest, choose with -k."
            )
        return settings
