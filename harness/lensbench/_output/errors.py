"""Bad usage, told to two kinds of caller: by the command line's flags, or by Python's arguments.

Messages are written with flags. A public function rewrites those of its own arguments, and keeps
the original for the command line to print.
"""

import inspect
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FLAG = re.compile(r"(?<![\w'\"/-])(--[a-z][a-z0-9-]*|-k)(?![\w=])")
_FLAG_WITH_WORD = re.compile(r"(--flip|--ra-unit) (g1|g2|both|hour|rad|deg)\b")
_ADVICE = "add: "  # what follows is for a shell, and is ready to be copied
_COMMAND_WORDING = "command_wording"
_IS_FOR_A_COMMAND = ContextVar("is_for_a_command", default=False)


class UsageError(ValueError):
    """The user's mistake, in a message that names the cause and the remedy.

    Any other ValueError, such as one from NumPy, is shown as a fault of ours.
    """


def command_wording(error: Exception) -> str:
    """Return an error's message as the command line should print it."""
    return str(getattr(error, _COMMAND_WORDING, error))


def _spellings(function: Callable[..., object]) -> dict[str, str]:
    """Map the flag of each of a function's arguments to what a Python caller would write."""
    spellings = {}
    for name, parameter in inspect.signature(function).parameters.items():
        flag = name.replace("_", "-")
        if str(parameter.annotation) in (str(bool), "bool | None"):
            spellings[f"--{flag}"] = f"{name}=True"
            spellings[f"--no-{flag}"] = f"{name}=False"
        else:
            spellings[f"--{flag}"] = name
    return spellings


def _as_keywords(options: str, spellings: dict[str, str]) -> str:
    """Return options that are written for a shell as Python's keyword arguments."""
    keywords: list[str] = []
    for word in shlex.split(options):
        if word in spellings:
            keywords.append(spellings[word])
        else:
            keywords[-1] += f"={word!r}"
    return ", ".join(keywords)


def with_arguments(
    text: str, function: Callable[..., object], renamed: dict[str, str] | None = None
) -> str:
    """Return a message with a function's arguments in place of their flags."""
    spellings = _spellings(function) | (renamed or {})

    def spelt(flag: str) -> str:
        return spellings.get(flag, flag)

    advice = ""
    if ending := re.search(f"{_ADVICE}({'|'.join(spellings)})( .*)?$", text):
        text = text[: ending.start()]
        advice = ending[0].removeprefix(_ADVICE)
    text = _FLAG_WITH_WORD.sub(lambda found: f'{spelt(found[1])}="{found[2]}"', text)
    text = _FLAG.sub(lambda found: spelt(found[0]), text)
    if not advice:
        return text
    return f"{text}{_ADVICE}{_as_keywords(advice, spellings)}"


def _reword(error: Exception, function: Callable[..., object], renamed: dict[str, str]) -> None:
    original = command_wording(error)
    reworded = with_arguments(original, function, renamed)
    if reworded != original:
        setattr(error, _COMMAND_WORDING, original)
        error.args = (reworded,)


@contextmanager
def for_a_command() -> Iterator[None]:
    """Mark the caller as a command, so that messages keep their flags."""
    token = _IS_FOR_A_COMMAND.set(True)
    try:
        yield
    finally:
        _IS_FOR_A_COMMAND.reset(token)


@contextmanager
def wording_for_caller(
    function: Callable[..., object], renamed: dict[str, str] | None = None
) -> Iterator[Callable[[str], str]]:
    """Put errors in the caller's terms, and yield a function that does so for any message.

    Unlike `names_arguments`, this holds no reference to the function's data, which may be large.
    """
    if _IS_FOR_A_COMMAND.get():
        yield str
        return
    try:
        yield lambda text: with_arguments(text, function, renamed)
    except UsageError as error:
        _reword(error, function, renamed or {})
        raise


def names_arguments(
    renamed: dict[str, str] | None = None,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a public function's errors name its arguments, in place of flags.

    ``renamed`` has the flags whose argument goes by another name.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            try:
                return function(*arguments, **keywords)
            except UsageError as error:
                _reword(error, function, renamed or {})
                raise

        return call

    return decorate
