"""Why a case is slower: the project's functions whose time grew, from a profile of each side."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path

from lensbench._output.tables import some_of
from lensbench._timing.guard import HARNESS
from lensbench._timing.tracing import FunctionTime

from .definitions import Definition, definitions
from .pairs import Profiles
from .sides.files import is_source
from .sides.roles import Both
from .verdicts import COMPILED_CODE, Cause, Explanation

_MOST_CAUSES = 3
_LEAST_SHARE = 0.15  # of all the growth, for a function to be named
_COMPILED_SHARE = 0.6  # of a function's growth, for a compiled function that it calls to be named
_LEAST_GROWTH = 0.02  # of base's whole profile: anything less is the profiler's noise
_COMPILED_NAME = re.compile(r"<(?:built-in (?:method|function) |method ')([\w.]+)")
_TOO_SLOW_FOR_PYTHON = 2e-5  # seconds of growth in one call of a function that has no loop
_MOST_CALLERS = 60  # steps up from a library's function, among which may be recursive ones

_Place = tuple[str, int, str]
"""A Python function's file, line and name."""


@dataclass(frozen=True)
class _Identity:
    """A function's name, which is the same on both sides even if it has moved within its file."""

    file: str
    name: str


@dataclass
class _OwnTime:
    """A function's time, with that of the ``compiled`` and ``library`` functions that it calls."""

    seconds: float = 0.0
    calls: int = 0
    line: int = 0
    compiled: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    library: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    has_loop: bool = False


class _SideCode:
    """One side's functions. ``tops`` are the folders that have its files."""

    def __init__(self, tops: Sequence[Path]) -> None:
        self._tops = tops
        self._definitions = cache(lambda file: list(definitions(file)))

    def _inner_path(self, file: Path) -> Path | None:
        return next((file.relative_to(top) for top in self._tops if file.is_relative_to(top)), None)

    def _holder(self, file: Path, line: int) -> Definition | None:
        """The innermost of the project's functions that has this line."""
        if self._inner_path(file) is None:
            return None
        holders = [
            definition
            for definition in self._definitions(file)
            if definition.first <= line <= definition.last
        ]
        return holders[-1] if holders else None

    def _definitions_in(self, file: str) -> list[Definition]:
        files = [top / file for top in self._tops if (top / file).is_file()]
        return self._definitions(files[0]) if files else []

    def functions_in(self, file: str) -> list[_Identity]:
        return [_Identity(file, definition.name) for definition in self._definitions_in(file)]

    def code(self, function: _Identity) -> list[list[tuple[int, str]]]:
        """Return all the code that goes by that name, whether or not this side has called it."""
        found = self._definitions_in(function.file)
        return [definition.code for definition in found if definition.name == function.name]

    def _is_own(self, file: str) -> bool:
        return self._inner_path(Path(file)) is not None

    def _identity(self, place: _Place) -> tuple[_Identity, int]:
        """Return a function and its line. A lambda counts as the function that it is written in."""
        file_name, line, name = place[:3]
        file = Path(file_name)
        if file.is_relative_to(HARNESS):  # our loop, which called a compiled function itself
            return _Identity("", "the benchmarked call"), line
        shown = str(self._inner_path(file) or Path(*file.parts[-2:]))
        if holder := self._holder(file, line):
            return _Identity(shown, holder.name), holder.line
        return _Identity(shown, name), line

    def _passed_to_callers(
        self, entries: list[FunctionTime]
    ) -> Iterator[tuple[_Place, _Place, float]]:
        """Share out the time in libraries among the project's functions that led to it.

        Each step passes a function's time to its callers, in proportion to the time of their calls.
        Yields the project's function, the library's function that it called, and the seconds.
        """
        callers: dict[_Place, dict[_Place, float]] = defaultdict(dict)
        held: dict[_Place, float] = defaultdict(float)
        for entry in entries:
            for file, line, name, seconds in entry.callees:
                callers[file, line, name][entry[:3]] = seconds
            if not self._is_own(entry.file):
                held[entry[:3]] += entry.seconds
        for _ in range(_MOST_CALLERS):
            passed: dict[_Place, float] = defaultdict(float)
            for callee, seconds in held.items():
                others = {place: time for place, time in callers[callee].items() if place != callee}
                whole = sum(others.values())
                for caller, time in others.items() if whole else ():
                    if self._is_own(caller[0]):
                        yield caller, callee, seconds * time / whole
                    else:
                        passed[caller] += seconds * time / whole
            held = passed

    def costs(self, entries: list[FunctionTime]) -> dict[_Identity, _OwnTime]:
        """Return the time of each of the project's functions or, if none ran, of any function."""
        has_own = any(self._is_own(entry.file) for entry in entries)
        costs: dict[_Identity, _OwnTime] = defaultdict(_OwnTime)
        for entry in entries:
            if has_own and not self._is_own(entry.file):
                continue
            function, line = self._identity(entry[:3])
            cost = costs[function]
            cost.seconds += entry.seconds
            cost.line = line
            # The calls of "<listcomp>" or "<lambda>" are not calls of the function around it.
            if function.name == entry.name or not entry.name.startswith("<"):
                cost.calls += entry.calls
            if entry.compiled:
                cost.compiled[entry.compiled] += entry.seconds
            else:
                cost.has_loop |= entry.has_loop
        for caller, callee, seconds in self._passed_to_callers(entries):
            cost = costs[self._identity(caller)[0]]
            cost.seconds += seconds
            cost.library[_dotted(callee)] += seconds
        return costs


def _dotted(place: _Place) -> str:
    """Return a library's function as its users would write it, such as copy.deepcopy."""
    file = Path(place[0].removeprefix("<frozen ").removesuffix(">"))
    module = file.parent.name if file.stem == "__init__" else file.stem
    package = [after for part, after in pairwise(file.parts[:-1]) if part.endswith("-packages")]
    return f"{package[0] if package else module}.{place[2]}"


def _least_costs(source: _SideCode, rounds: list[list[FunctionTime]]) -> dict[_Identity, _OwnTime]:
    """Noise only adds time, so each function's fastest round is the best guide."""
    costs = [source.costs(entries) for entries in rounds]
    functions = {function: None for found in costs for function in found}
    return {
        function: min((found[function] for found in costs), key=lambda cost: cost.seconds)
        for function in functions
    }


def _main_callee(base: dict[str, float], head: dict[str, float], growth: float) -> str | None:
    """Return the callee that has most of a function's growth, if one has."""
    grown = {name: seconds - base[name] for name, seconds in head.items()}
    name = max(grown, key=grown.__getitem__, default=None)
    return name if name is not None and grown[name] >= _COMPILED_SHARE * growth else None


def _as_cause(
    function: _Identity,
    sources: Both[_SideCode],
    base: _OwnTime,
    head: _OwnTime,
    loops: int,
    all_growth: float,
) -> Cause:
    growth = head.seconds - base.seconds
    touched = sources.head.code(function) != sources.base.code(function)
    through = _main_callee(base.library, head.library, growth)
    compiled = _main_callee(base.compiled, head.compiled, growth)
    if compiled and (match := _COMPILED_NAME.match(compiled)):
        compiled = match[1].removeprefix("builtins.")
    # A profile does not see the call of a ufunc or of Cython, and gives its time to the caller.
    is_a_wrapper = not (touched or head.has_loop) and base.calls == head.calls
    if is_a_wrapper and not (compiled or through) and growth > _TOO_SLOW_FOR_PYTHON * head.calls:
        compiled = COMPILED_CODE
    return Cause(
        function=function.name,
        file=function.file,
        line=head.line,
        share=growth / all_growth,
        base_calls=base.calls / loops,
        head_calls=head.calls / loops,
        touched=touched,
        compiled=compiled,
        through=through,
    )


def explain(profiles: Profiles, sites: Both[Path | None], changed: Sequence[Path]) -> Explanation:
    """Return the causes of a regression. ``sites`` are the sides' builds."""
    if not all(profiles.rounds):
        return Explanation(note="the profile failed")
    sources = Both(
        *(_SideCode(list(filter(None, tops))) for tops in zip(sites, profiles.tops, strict=True))
    )
    base = defaultdict(_OwnTime, _least_costs(sources.base, profiles.rounds.base))
    head = defaultdict(_OwnTime, _least_costs(sources.head, profiles.rounds.head))
    growth = {function: cost.seconds - base[function].seconds for function, cost in head.items()}
    all_growth = sum(seconds for seconds in growth.values() if seconds > 0)
    base_seconds = sum(cost.seconds for cost in base.values())
    if all_growth < _LEAST_GROWTH * base_seconds or not all_growth:
        return Explanation(note="a profile of the main thread does not show where the time went")

    largest = sorted(growth, key=growth.__getitem__, reverse=True)[:_MOST_CAUSES]
    named = [function for function in largest if growth[function] >= _LEAST_SHARE * all_growth]
    if not named:
        return Explanation(note="the time is spread too thinly over the functions to name one")
    causes = [
        _as_cause(candidate, sources, base[candidate], head[candidate], profiles.loops, all_growth)
        for candidate in named
    ]
    note = _about_compiled_code(causes[0], changed)
    if causes[0].compiled == COMPILED_CODE and (edited := _edited_functions(sources, changed)):
        note += f". The change edited {some_of(edited)}"
    return Explanation(tuple(causes), note)


def _edited_functions(sources: Both[_SideCode], changed: Sequence[Path]) -> list[str]:
    """Return the functions that the change has edited, among which are any that numba compiles."""
    files = [str(path) for path in changed if path.suffix == ".py"]
    functions = [function for file in files for function in sources.head.functions_in(file)]
    edited = [f for f in functions if sources.head.code(f) != sources.base.code(f)]
    return list(dict.fromkeys(f"{function.name} ({function.file})" for function in edited))


def _about_compiled_code(cause: Cause, changed: Sequence[Path]) -> str:
    if cause.compiled or not cause.file:
        return "the time is in compiled code, which a profile cannot see into"
    is_as_before = not cause.touched and cause.base_calls == cause.head_calls
    if is_as_before and any(is_source(path) and path.suffix != ".py" for path in changed):
        return "the time is probably in compiled code that it calls, whose source has changed"
    return ""
