"""Factories that are given as Python functions, such as those defined in a notebook."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

Factory = Callable[..., Any]


class FunctionLabel(str):
    """The label of a method that is a function. It carries that function to the workers."""

    factory: Factory

    def __new__(cls, label: str, factory: Factory) -> Self:
        made = super().__new__(cls, label)
        made.factory = factory
        return made

    def __getnewargs__(self) -> tuple[str, Factory]:  # type: ignore[override]
        return str(self), self.factory

    def pickled(self) -> bytes:
        """Serialise the function, by value if no worker could import it."""
        import cloudpickle

        try:
            data: bytes = cloudpickle.dumps(self.factory)
        except Exception as error:  # pickling runs the user's own code, which may raise anything
            raise ValueError(
                f"The function {self} cannot be sent to a worker ({error}). Make such objects "
                "inside it, or put it in a module."
            ) from None
        return data


def _name_of(factory: Factory) -> str:
    while isinstance(factory, partial) and not hasattr(factory, "__name__"):
        factory = factory.func
    name = str(getattr(factory, "__name__", type(factory).__name__))
    # A label has no spaces, and "@" and ":" have meanings of their own.
    plain = re.sub(r"\W", "-", name)
    return plain.strip("-") or "function"


def labelled(
    methods: str | Factory | Iterable[str | Factory], reserved: Iterable[str]
) -> tuple[str, ...]:
    """Return a label for each method. A function has its own name, numbered if that is taken.

    A ``reserved`` name would pass a function off as a built-in method in a saved run.
    """
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    given = list(methods)
    taken = {method for method in given if isinstance(method, str)}
    taken.update(reserved)
    labels: list[str] = []
    for method in given:
        if isinstance(method, str):
            labels.append(method)
        elif callable(method):
            labels.append(FunctionLabel(_free_name(_name_of(method), taken), method))
            taken.add(labels[-1])
        else:
            raise ValueError(f"methods has {method!r}. Give names such as 'dct', or functions.")
    return tuple(labels)


def _free_name(name: str, taken: set[str]) -> str:
    label = name
    number = 1
    while label in taken:
        number += 1
        label = f"{name}-{number}"
    return label
