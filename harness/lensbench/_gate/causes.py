"""Why a case is slower: the functions whose own time grew, from a profile of each side."""

import re
import tokenize
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from pathlib import Path

from lensbench._timing.guard import HARNESS
from lensbench._timing.tracing import FunctionTime

from .pairs import Profiles
from .sides.files import is_source
from .sides.roles import Both
from .verdicts import Cause, Explanation

_MOST_CAUSES = 3
_LEAST_SHARE = 0.15  # of all the growth, for a function to be named
_COMPILED_SHARE = 0.6  # of a function's growth, for a compiled function that it calls to be named
_LEAST_GROWTH = 0.02  # of base's whole profile: anything less is the profiler's noise
_COMPILED_NAME = re.compile(r"<(?:built-in (?:method|function) |method ')([\w.]+)")
_DEFINING = re.compile(r"(?:async )?(def|class) (\w+)")
_LAYOUT = (tokenize.COMMENT, tokenize.NL, tokenize.INDENT, tokenize.DEDENT, tokenize.ENCODING)


@dataclass(frozen=True)
class _Statement:
    """One logical line. ``code`` is without comments and layout."""

    first: int
    last: int
    indent: int
    code: str


@dataclass(frozen=True)
class _Definition:
    """``line`` is that of ``def``. ``code`` has each statement, with its depth of indentation."""

    name: str
    first: int
    line: int
    last: int
    code: list[tuple[int, str]]


@dataclass(frozen=True)
class _Identity:
    """Of a function. It is the same on both sides, even if it has moved within its file."""

    file: str
    name: str


@dataclass
class _OwnTime:
    """``seconds`` includes those of the ``compiled`` functions that it calls."""

    seconds: float = 0.0
    calls: int = 0
    line: int = 0
    compiled: dict[str, float] = field(default_factory=lambda: defaultdict(float))


def _statements(file: Path) -> Iterator[_Statement]:
    """From tokens, since the project's Python may have syntax that ours cannot parse."""
    tokens: list[tokenize.TokenInfo] = []
    with suppress(OSError, SyntaxError, ValueError, tokenize.TokenError), file.open("rb") as source:
        for token in tokenize.tokenize(source.readline):
            if token.type == tokenize.NEWLINE and tokens:
                first, indent = tokens[0].start
                code = " ".join(each.string for each in tokens)
                yield _Statement(first, token.start[0], indent, code)
                tokens = []
            elif token.type not in _LAYOUT:
                tokens.append(token)


def _definition(name: str, statements: Sequence[_Statement], rank: int) -> _Definition:
    header = statements[rank]
    decorators = takewhile(lambda each: each.code.startswith("@"), reversed(statements[:rank]))
    body = takewhile(lambda each: each.indent > header.indent, statements[rank + 1 :])
    whole = [*reversed(list(decorators)), header, *body]
    indents = sorted({each.indent for each in whole})
    code = [(indents.index(each.indent), each.code) for each in whole]
    return _Definition(name, whole[0].first, header.first, whole[-1].last, code)


def _definitions(file: Path) -> Iterator[_Definition]:
    """Outer functions come before those that they hold."""
    statements = list(_statements(file))
    scopes: dict[int, str] = {}  # the classes and functions that are open, by their indentation
    for rank, statement in enumerate(statements):
        scopes = {indent: name for indent, name in scopes.items() if indent < statement.indent}
        if match := _DEFINING.match(statement.code):
            keyword, scopes[statement.indent] = match.groups()
            if keyword == "def":
                yield _definition(".".join(scopes.values()), statements, rank)


class _SideCode:
    """One side's functions. ``tops`` are the folders that have its files."""

    def __init__(self, tops: Sequence[Path]) -> None:
        self._tops = tops
        self._definitions = cache(lambda file: list(_definitions(file)))

    def _inner_path(self, file: Path) -> Path | None:
        return next((file.relative_to(top) for top in self._tops if file.is_relative_to(top)), None)

    def _holder(self, file: Path, line: int) -> _Definition | None:
        """The innermost of the project's functions that has this line."""
        if self._inner_path(file) is None:
            return None
        holders = [each for each in self._definitions(file) if each.first <= line <= each.last]
        return holders[-1] if holders else None

    def code(self, function: _Identity) -> list[list[tuple[int, str]]]:
        """All that goes by that name, whether or not this side has called it."""
        files = [top / function.file for top in self._tops if (top / function.file).is_file()]
        definitions = self._definitions(files[0]) if files else []
        return [each.code for each in definitions if each.name == function.name]

    def costs(self, entries: list[FunctionTime]) -> dict[_Identity, _OwnTime]:
        """A comprehension or a lambda counts towards the function that it is written in."""
        costs: dict[_Identity, _OwnTime] = defaultdict(_OwnTime)
        for entry in entries:
            file = Path(entry.file)
            holder = self._holder(file, entry.line)
            shown = self._inner_path(file) or Path(*file.parts[-2:])
            if file.is_relative_to(HARNESS):  # our loop, which called a compiled function itself
                function = _Identity("", "the benchmarked call")
            else:
                function = _Identity(str(shown), entry.name if holder is None else holder.name)
            cost = costs[function]
            cost.seconds += entry.seconds
            cost.line = entry.line if holder is None else holder.line
            # The calls of "<listcomp>" or "<lambda>" are not calls of the function around it.
            if holder is None or not entry.name.startswith("<"):
                cost.calls += entry.calls
            if entry.compiled:
                cost.compiled[entry.compiled] += entry.seconds
        return costs


def _least_costs(source: _SideCode, rounds: list[list[FunctionTime]]) -> dict[_Identity, _OwnTime]:
    """Noise only adds time, so each function's fastest round is the best guide."""
    costs = [source.costs(entries) for entries in rounds]
    functions = {function: None for found in costs for function in found}
    return {
        function: min((found[function] for found in costs), key=lambda cost: cost.seconds)
        for function in functions
    }


def _as_cause(
    function: _Identity,
    sources: Both[_SideCode],
    base: _OwnTime,
    head: _OwnTime,
    loops: int,
    all_growth: float,
) -> Cause:
    growth = {name: seconds - base.compiled[name] for name, seconds in head.compiled.items()}
    compiled = max(growth, key=growth.__getitem__, default=None)
    if compiled is None or growth[compiled] < _COMPILED_SHARE * (head.seconds - base.seconds):
        compiled = None
    elif match := _COMPILED_NAME.match(compiled):
        compiled = match[1].removeprefix("builtins.")
    return Cause(
        function=function.name,
        file=function.file,
        line=head.line,
        share=(head.seconds - base.seconds) / all_growth,
        base_calls=base.calls / loops,
        head_calls=head.calls / loops,
        touched=sources.head.code(function) != sources.base.code(function),
        compiled=compiled,
    )


def explain(profiles: Profiles, sites: Both[Path | None], changed: Sequence[Path]) -> Explanation:
    """``sites`` are the sides' builds, and ``changed`` the files that differ between the sides."""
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
        _as_cause(each, sources, base[each], head[each], profiles.loops, all_growth)
        for each in named
    ]
    return Explanation(tuple(causes), _about_compiled_code(causes[0], changed))


def _about_compiled_code(cause: Cause, changed: Sequence[Path]) -> str:
    if cause.compiled or not cause.file:
        return "the time is in compiled code, which a profile cannot see into"
    is_as_before = not cause.touched and cause.base_calls == cause.head_calls
    if is_as_before and any(is_source(path) and path.suffix != ".py" for path in changed):
        return "the time is probably in compiled code that it calls, whose source has changed"
    return ""
