"""One message for two kinds of caller: the command line's flags, and Python's arguments.

Messages are written with flags. A public function rewrites those of its own arguments, and keeps
the original for the command line to print.
"""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FLAG = re.compile(r"(?<![\w'\"/-])(--[a-z][a-z0-9-]*|-k)(?![\w=])")
_COMMAND_WORDING = "command_wording"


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


def with_arguments(text: str, function: Callable[..., object], renamed: dict[str, str]) -> str:
    """Return a message with a function's arguments in place of their flags."""
    spellings = _spellings(function) | renamed
    return _FLAG.sub(lambda flag: spellings.get(flag[0], flag[0]), text)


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
            except ValueError as error:
                original = command_wording(error)
                reworded = with_arguments(original, function, renamed or {})
                if reworded != original:
                    setattr(error, _COMMAND_WORDING, original)
                    error.args = (reworded,)
                raise

        return call

    return decorate
