"""The functions that a source file defines, found from its tokens."""

import re
import tokenize
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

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
class Definition:
    """A function's place, with ``def`` at ``line``, and each statement with its indentation."""

    name: str
    first: int
    line: int
    last: int
    code: list[tuple[int, str]]


def _statements(file: Path) -> Iterator[_Statement]:
    """Yield the logical lines of a source file.

    From tokens, since the project's Python may have syntax that ours cannot parse.
    """
    tokens: list[tokenize.TokenInfo] = []
    with suppress(OSError, SyntaxError, ValueError, tokenize.TokenError), file.open("rb") as source:
        for token in tokenize.tokenize(source.readline):
            if token.type == tokenize.NEWLINE and tokens:
                first, indent = tokens[0].start
                code = " ".join(token.string for token in tokens)
                yield _Statement(first, token.start[0], indent, code)
                tokens = []
            elif token.type not in _LAYOUT:
                tokens.append(token)


def _definition(name: str, statements: Sequence[_Statement], rank: int) -> Definition:
    header = statements[rank]
    decorators = takewhile(lambda each: each.code.startswith("@"), reversed(statements[:rank]))
    body = takewhile(lambda each: each.indent > header.indent, statements[rank + 1 :])
    whole = [*reversed(list(decorators)), header, *body]
    indents = sorted({folder.indent for folder in whole})
    code = [(indents.index(folder.indent), folder.code) for folder in whole]
    return Definition(name, whole[0].first, header.first, whole[-1].last, code)


def definitions(file: Path) -> Iterator[Definition]:
    """Outer functions come before those that they hold."""
    statements = list(_statements(file))
    scopes: dict[int, str] = {}  # the classes and functions that are open, by their indentation
    for rank, statement in enumerate(statements):
        scopes = {indent: name for indent, name in scopes.items() if indent < statement.indent}
        if match := _DEFINING.match(statement.code):
            keyword, scopes[statement.indent] = match.groups()
            if keyword == "def":
                yield _definition(".".join(scopes.values()), statements, rank)
