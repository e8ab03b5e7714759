"""Methods by name: the library's, the peers, and anyone's ``package.module:factory``."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from importlib import import_module, util
from typing import Any

from lensbench._timing.failures import AbsentError

# Each peer's factory in `_peers`, the package that it needs, and whether it takes a mask.
PEERS = {
    "scipy": ("scipy_recipe", "scipy", False),
    "ducc0": ("ducc0_recipe", "ducc0", False),
    "pyamg": ("pyamg_cg", "pyamg", True),
    "cholmod": ("cholmod", "cvxopt", True),
    "splu": ("sparse_lu", "scipy", True),
    "floor": ("floor", "numpy", True),
}
# These solve on the field of the paper's mirror, which is a full rectangle.
PAPER_FIELD = ("dct-paper", "sor-plain")
_NAME = re.compile(r"[\w-]+|\w+(\.\w+)*:\w+(\.\w+)*")


@dataclass(frozen=True)
class Method:
    """``label`` is what was typed: a name, then any options, as in ``dct@order=2@threads=2``."""

    label: str

    def __post_init__(self) -> None:
        name, *options = self.label.split("@")
        if not _NAME.fullmatch(name) or not all(re.fullmatch(r"\w+=.+", each) for each in options):
            raise ValueError(
                f"Cannot read the method {self.label!r}. Write a name such as dct, a name with "
                "options such as dct@order=2, or package.module:factory."
            )

    @property
    def name(self) -> str:
        return self.label.partition("@")[0]

    @property
    def options(self) -> dict[str, Any]:
        pairs = (each.partition("=") for each in self.label.split("@")[1:])
        return {key: _typed(value) for key, _, value in pairs}

    @property
    def is_factory(self) -> bool:
        """True for a user's own solver."""
        return ":" in self.name

    @property
    def module(self) -> str:
        """The module whose code is timed."""
        if ":" in self.name:
            return self.name.partition(":")[0]
        return "lensbench._benchmark.cases.peers" if self.name in PEERS else "lensmass"

    @property
    def takes_masks(self) -> bool:
        return PEERS[self.name][2] if self.name in PEERS else self.name not in PAPER_FIELD


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def split_methods(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(Method(label.strip()).label for label in text.split(",")))


def installed(peer: str) -> bool:
    return util.find_spec(PEERS[peer][1]) is not None


def require_known(labels: Sequence[str]) -> None:
    """Refuse unknown names. Factories are looked up by the worker, since importing runs them."""
    import lensmass

    known = [*lensmass.methods(), *PEERS]
    for name in (Method(label).name for label in labels):
        if ":" not in name and name not in known:
            raise ValueError(
                f"Unknown method {name!r}. Choose from {', '.join(known)}, "
                "or give package.module:factory."
            )
        if name in PEERS and not installed(name):
            raise ValueError(f"{name} is not installed. Run: pip install {PEERS[name][1]}")


def load_module(name: str) -> Any:
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise AbsentError(f"There is no module {name!r}. Check its name and its folder.") from None


def load(method: Method) -> Callable[..., Any]:
    """Import a method, and return its factory."""
    module = load_module(method.module)
    if method.module == "lensmass" and ":" not in method.name:
        if method.name not in module.methods():
            raise AbsentError(f"lensmass has no method {method.name!r}.")
        return partial(module.plan, method.name)
    path = PEERS[method.name][0] if method.name in PEERS else method.name.partition(":")[2]
    try:
        factory: Any = reduce(getattr, path.split("."), module)
    except AttributeError:
        raise AbsentError(f"{method.module} has no {path!r}. Check the factory's name.") from None
    return partial(_with_known_keywords, factory)


def _with_known_keywords(factory: Callable[..., Any], shape: Any, **keywords: Any) -> Any:
    """A factory is not given the harness's own keywords unless it has a use for them."""
    parameters = inspect.signature(factory).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    optional = ["spacing", "threads"] + (["mask"] if keywords["mask"] is None else [])
    if "mask" not in (*parameters, *optional) and not takes_any:
        raise NotImplementedError("the factory takes no mask")
    for name in optional:
        if name not in parameters and not takes_any:
            keywords.pop(name, None)
    return factory(shape, **keywords)
