"""What a check is asked to do."""

from dataclasses import dataclass

from lensbench._benchmark.cases.methods import Method

from .decision import MOST_PAIRS


@dataclass(frozen=True)
class GateSettings:
    """With no methods and no suite, all the library's methods on either side.

    With no sizes and no field, each method has its usual cases. ``build`` is None to build only
    where source will not do. ``timeout`` is for any one step in a worker, in seconds.
    """

    methods: tuple[str, ...] = ()
    sizes: tuple[int, ...] = ()
    threshold: float = 0.05
    threads: int = 1
    field: str | None = None
    most_pairs: int = MOST_PAIRS
    pytest: tuple[str, ...] = ()
    keyword: str | None = None
    build: bool | None = None
    isolate: bool = False
    timeout: float = 120.0

    @property
    def modules(self) -> list[str]:
        return [Method(label).module for label in self.methods]
