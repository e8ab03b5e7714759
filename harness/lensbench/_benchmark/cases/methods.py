"""Methods by name: the library's, the peers, anyone's ``package.module:factory``, and functions."""

import inspect
import pickle
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from importlib import import_module
from itertools import chain, count
from typing import TYPE_CHECKING, Any, Self, cast

from lensbench._output.errors import UsageError
from lensbench._timing.failures import NoSuchMethodError

from .built_in import (
    BENCHMARK_TRAITS,
    PEERS,
    BenchmarkTraits,
    built_in_names,
    declared_traits,
    installed,
)

if TYPE_CHECKING:  # a worker must not import the library before it is told which one
    from lensmass import Traits

Factory = Callable[..., Any]
Methods = str | Factory | Iterable[str | Factory] | Mapping[str, str | Factory]

_NAME = re.compile(r"[\w-]+|\w+(\.\w+)*:\w+(\.\w+)*")
_OPTION = re.compile(r"\w+=.+")
FUNCTION = "function"  # what a function's label stands for, and all that a file keeps of it
_HARNESS_KEYWORDS = {"spacing", "threads", "mask", "weights"}  # of a factory
_TRIAL_SHAPE = (8, 8)  # on which the library is asked whether it takes a method's options


class NamedLabel(str):
    """A user's own name for a method or a function, as it stands in `Settings`.

    It lets ``Settings(other.methods)`` keep what the names stand for. All other code works with
    the `Method` that `Method.of` or `method_in` makes of it.
    """

    stands_for: str
    factory: Factory | None

    def __new__(cls, name: str, stands_for: str = FUNCTION, factory: Factory | None = None) -> Self:
        label = super().__new__(cls, name)
        label.stands_for = stands_for
        label.factory = factory
        return label

    def pickled(self) -> bytes | None:
        """Serialise the function, by value if no worker could import it."""
        import cloudpickle

        try:
            return None if self.factory is None else bytes(cloudpickle.dumps(self.factory))
        except Exception as error:  # pickling runs the user's own code, which may raise anything
            raise UsageError(
                f"The function {self} cannot be sent to a worker ({error}). Make such objects "
                "inside it, or put it in a module."
            ) from None


@dataclass(frozen=True)
class Method:
    """A method: the ``label`` that its results are filed under, and what that label stands for.

    ``pickled`` is the function, if it was given as one.
    """

    label: str
    pickled: bytes | None = field(default=None, repr=False)
    stands_for: str | None = None

    def __post_init__(self) -> None:
        name, *options = self.text.split("@")
        if not _NAME.fullmatch(name) or not all(map(_OPTION.fullmatch, options)):
            raise UsageError(
                f"Cannot read the method {self.text!r}. Write a name such as dct, a name with "
                "options such as sor@order=2@tol=1e-4, or package.module:factory."
            )

    @classmethod
    def of(cls, label: str) -> Self:
        """Make a method from a label, which may stand for another or carry a function."""
        if isinstance(label, NamedLabel):
            return cls(str(label), label.pickled(), label.stands_for)
        return cls(label)

    @property
    def text(self) -> str:
        """A name, then any options, as in ``dct@order=2@threads=2``."""
        return self.label if self.stands_for is None else self.stands_for

    @property
    def name(self) -> str:
        return self.text.partition("@")[0]

    @property
    def options(self) -> dict[str, Any]:
        pairs = (option.partition("=") for option in self.text.split("@")[1:])
        return {key: _typed(value) for key, _, value in pairs}

    @property
    def is_factory(self) -> bool:
        """True for a user's own solver."""
        return ":" in self.name or self.pickled is not None

    @property
    def is_peer(self) -> bool:
        return self.name in PEERS

    @property
    def module(self) -> str:
        """The module whose code is timed."""
        if self.pickled is not None:
            return "__main__"
        if self.is_factory:
            return self.name.partition(":")[0]
        if self.is_peer:
            return f"{__package__}.peers"
        return "lensmass"

    @property
    def traits(self) -> "Traits":
        """A user's own solver declares nothing. It is offered a mask, and may decline it."""
        import lensmass

        if not self.is_factory and (declared := declared_traits(self.name)):
            return declared
        return lensmass.Traits(takes_masks=True)

    @property
    def benchmark_traits(self) -> BenchmarkTraits:
        return BENCHMARK_TRAITS.get(self.name, BenchmarkTraits())


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def split_methods(text: str) -> tuple[str, ...]:
    labels = [Method(label.strip()).label for label in text.split(",")]
    return tuple(dict.fromkeys(labels))


def can_be_loaded(label: str) -> bool:
    """A function from a Python session is not in a saved file. Only its name is."""
    method = Method.of(label)
    return method.is_factory or method.name in built_in_names()


def labels_of(methods: Methods) -> tuple[str, ...]:
    """Return a label for each method. A function has its own name, numbered if that is taken."""
    if isinstance(methods, Mapping):
        return tuple(_named(name, method) for name, method in methods.items())
    is_single = isinstance(methods, str) or not isinstance(methods, Iterable)
    given: list[Any] = [methods] if is_single else list(cast(Iterable[Any], methods))
    taken = {*built_in_names(), *(method for method in given if isinstance(method, str))}
    labels = []
    for method in given:
        label = method if isinstance(method, str) else _named(_free_name(method, taken), method)
        labels.append(label)
        taken.add(label)
    return tuple(labels)


def problem_label(problem: str | Factory) -> str:
    """Return the label of a problem function, which is named and loaded as a method is."""
    if callable(problem):
        return NamedLabel(_free_name(problem, set()), factory=problem)
    if not isinstance(problem, str):
        raise UsageError(
            f"problem is a {type(problem).__name__}. Give a function that takes the size and "
            "returns a Problem, or its name as module:function."
        )
    return problem


def require_problem(label: str) -> None:
    """Refuse a problem that is neither a function nor the name of one."""
    name = label.partition("@")[0]
    if not (isinstance(label, NamedLabel) or (":" in name and _NAME.fullmatch(name))):
        raise UsageError(
            f"Cannot read the problem {label!r}. Write module:function, such as mine:images for "
            "the function images in mine.py."
        )


def _named(name: Any, method: Any) -> str:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise UsageError(f"methods has the key {name!r}. Give a name on one line, such as 'Mine'.")
    if name == method:
        return name
    if name.partition("@")[0] in built_in_names():  # a saved run would pass it off as that method
        raise UsageError(f"{name!r} names a built-in method. Choose another, such as 'My {name}'.")
    if isinstance(method, str):
        return NamedLabel(name, method)
    if callable(method):
        return NamedLabel(name, factory=method)
    raise UsageError(f"methods has {method!r}. Give names such as 'dct', or functions.")


def _free_name(factory: Factory, taken: set[str]) -> str:
    while isinstance(factory, partial) and not hasattr(factory, "__name__"):
        factory = factory.func
    own = str(getattr(factory, "__name__", type(factory).__name__))
    name = re.sub(r"\W", "-", own).strip("-") or FUNCTION  # so that it is easy to type
    numbered = (f"{name}-{number}" for number in count(2))
    return next(candidate for candidate in chain([name], numbered) if candidate not in taken)


def require_known(labels: Sequence[str]) -> None:
    """Refuse unknown names. Factories are looked up by the worker, since importing runs them."""
    known = built_in_names()
    for method in map(Method.of, labels):
        if method.stands_for == FUNCTION and not method.is_factory:
            raise UsageError(f"{method.label} was a function in a Python session. Sweep it again.")
        if not method.is_factory and method.name not in known:
            raise UsageError(
                f"Unknown method {method.name!r}. Choose from {', '.join(known)}, "
                "or give package.module:factory."
            )
        if method.is_peer and not installed(method.name):
            package = PEERS[method.name].package
            raise UsageError(f"{method.name} is not installed. Run: pip install {package}")


def load_module(name: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the module is there, and it is one of its own imports that fails
        raise NoSuchMethodError(
            f"There is no module {name!r}. Check its name and its folder."
        ) from None


def _imported(method: Method) -> Factory:
    """Return a user's function or a peer's, as it was written."""
    if method.pickled is not None:
        found: Factory = pickle.loads(method.pickled)
        return found
    module = load_module(method.module)
    path = PEERS[method.name].factory if method.is_peer else method.name.partition(":")[2]
    try:
        function: Factory = reduce(getattr, path.split("."), module)
    except AttributeError:
        raise NoSuchMethodError(
            f"{method.module} has no {path!r}. Check the function's name."
        ) from None
    if not callable(function):
        raise NoSuchMethodError(f"{method.name} is not a function. Check its name.")
    return function


def load(method: Method) -> Factory:
    """Import a solver of the Neumann problem, and return its factory."""
    if method.is_factory or method.is_peer:
        factory = _imported(method)
        if list(_parameters(factory) or ())[:2] == ["u1", "u2"]:
            raise NoSuchMethodError(
                f"{method.label} takes (u1, u2), so it is a solver and not a factory. Give a "
                "function that takes the grid's shape, and returns the solver."
            )
        return _adapted(factory, method)
    library = load_module(method.module)
    if method.name not in library.methods():
        raise NoSuchMethodError(f"lensmass has no method {method.name!r}.")
    plan = partial(library.plan, method.name)
    if method.options:
        try:
            plan(_TRIAL_SHAPE, **method.options)
        except (TypeError, ValueError) as error:  # bad usage, and not a failed measurement
            raise NoSuchMethodError(f"Cannot use {method.label}. {error}") from None
    return plan


def load_function(method: Method) -> Factory:
    """Import a method for a plain `Problem`, and return a factory of the function to time."""
    function = _imported(method)
    if list(_parameters(function) or ())[:1] == ["shape"]:
        return _adapted(function, method)
    bound = with_options(method)
    return lambda shape, **keywords: bound


def with_options(method: Method) -> Factory:
    """Import a plain function, and give it the options that follow its name."""
    function = _imported(method)
    _require_options(function, method)
    return partial(function, **method.options) if method.options else function


def _parameters(function: Factory) -> Mapping[str, inspect.Parameter] | None:
    """Return a function's parameters, or None if it is compiled and does not tell."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None


def _takes_any_keyword(function: Factory) -> bool:
    parameters = _parameters(function)
    if parameters is None:
        return True
    return any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())


def _require_options(function: Factory, method: Method, ignored: Iterable[str] = ()) -> None:
    if _takes_any_keyword(function):
        return
    names = list(_parameters(function) or ())
    known = [name for name in names[1:] if name not in ("spacing", "mask", "weights")]
    for option in method.options.keys() - {*names, *ignored}:
        remedy = f"Choose from {', '.join(known)}" if known else "It takes none"
        raise NoSuchMethodError(f"{method.name} has no option {option!r}. {remedy}.")


def _adapted(factory: Factory, method: Method) -> Factory:
    """Wrap a factory so that it gets the harness's own keywords only if it has a use for them."""
    named = set(_parameters(factory) or ())
    unwanted = set() if _takes_any_keyword(factory) else _HARNESS_KEYWORDS - named
    _require_options(factory, method, unwanted)
    if isinstance(factory, partial) and "threads" in factory.keywords:
        unwanted.add("threads")  # the user's own choice comes before the run's

    def make(shape: Any, **keywords: Any) -> Any:
        for name in ("weights", "mask"):
            if name in unwanted and keywords.get(name) is not None:
                raise NotImplementedError(f"the factory takes no {name}")
        wanted = {name: value for name, value in keywords.items() if name not in unwanted}
        try:
            return factory(shape, **wanted)
        except TypeError as error:
            # A factory may pass all its keywords on, to a function that knows of no threads.
            if "'threads'" not in str(error) or "threads" in named or wanted.get("threads") != 1:
                raise
        unwanted.add("threads")
        return make(shape, **keywords)

    return make
